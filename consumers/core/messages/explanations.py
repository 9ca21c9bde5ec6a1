"""What changed between two ranges."""

from typing import Annotated, Literal

from msgspec import Struct

from consumers.core.messages.common import SCHEMA, Number, doc
from consumers.core.messages.results import Interval


class ChangeCause(Struct, kw_only=True):
    filter: Annotated[str, doc("Selects the traffic that changed")]
    change: Annotated[
        Literal["rise", "fall", "move"], doc("A move is a fall, and then its rises, on other links")
    ]
    before: Annotated[Interval, doc("The filter's rate, in the measure a second")]
    after: Interval
    before_bps: Annotated[Number | None, doc("If the measure is bytes")] = None
    after_bps: Number | None = None
    text: Annotated[str, doc("The filter's own terms, with names")]
    mostly: Annotated[str, doc("What else nearly all of the change has in common")]
    summary: Annotated[str, doc("One sentence. The sides of a move share it")]


class Explanation(Struct, kw_only=True):
    schema: int = SCHEMA
    kind: Literal["explanation"] = "explanation"
    measure: str
    window_start: str
    window_end: str
    against_start: Annotated[str, doc("Of the range that it is compared with")]
    against_end: str
    before: Annotated[Interval, doc("The rate of all that `where` selects")]
    after: Interval
    causes: Annotated[
        list[ChangeCause], doc("Largest change first. Empty if none is more than chance")
    ]
    summary: str
    monitor: str
    where: str
    warnings: list[str]
    incomplete: Annotated[bool, doc("Records of either range are known to be missing")]
