"""The answer to a search for attacks, running and ended."""

from typing import Annotated, Literal

from msgspec import Struct

from consumers.core.messages.attacks import AttackAlert
from consumers.core.messages.common import SCHEMA, doc


class IncidentList(Struct, kw_only=True):
    schema: int = SCHEMA
    kind: Literal["incidents"] = "incidents"
    incidents: Annotated[list[AttackAlert], doc("Each attack's last alert, the newest first")] = []
    next: Annotated[str | None, doc("If there are more: pass this as `after`")] = None
    kept_since: Annotated[str | None, doc("Attacks that ended earlier are not on record")] = None
    expired: Annotated[bool, doc("Part of the range is older than keep_incidents")] = False
    restoring: Annotated[bool, doc("Part of the range is being fetched; ask again soon")] = False
    incomplete: Annotated[bool, doc("Attacks of the range may be missing from the list")] = False
    warnings: Annotated[list[str], doc("What is missing, and why")] = []
