"""A change in the state of an alert."""

from typing import Annotated, Literal

from msgspec import Struct

from consumers.core.messages.common import SCHEMA, Json, Number, doc
from consumers.core.messages.results import key_text


class Alert(Struct, kw_only=True):
    schema: int = SCHEMA
    kind: Literal["alert"] = "alert"
    alert: Annotated[str, doc("The rule's name")]
    monitor: str
    state: Literal["firing", "resolved"]
    severity: str
    condition: Annotated[str, doc("The rule's condition, or silence")]
    key: Annotated[Json, doc('Empty for one estimate; {"stream": name} for a silent stream')]
    since: Annotated[str, doc("When it began. It is the same when the alert resolves")]
    window_start: Annotated[str, doc("The window that changed the state, or the silence")]
    window_end: str
    final: Annotated[bool, doc("Whether that window had closed")]
    value: Number
    lower: Number
    upper: Number
    threshold: Number
    unit: Annotated[str, doc("A rate's unit, share (0 to 1), s, or empty for the monitor's own")]
    summary: str

    @property
    def message_key(self) -> str:
        return "/".join((self.alert, key_text(self.key), self.since, self.state))
