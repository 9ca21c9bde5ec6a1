"""What a window reader stores in Kafka's commit metadata, as JSON."""

import msgspec

from consumers.stages.reader import Checkpoint
from consumers.stages.versions import require_known
from consumers.windows.bodies import NEVER, Span
from consumers.windows.clock import ClockState

VERSION = 1


class _Versioned(msgspec.Struct, omit_defaults=True):
    version: int


class Notes(_Versioned):
    """The reader's state at `position`, apart from the open panes."""

    position: int = 0
    clock: ClockState = msgspec.field(default_factory=ClockState)
    whole_from_ms: int = NEVER  # Every record dated from here on lies past the committed offset.
    monitors: dict[str, int] = {}  # For each id, the time before which it lacks records, or 0.
    gaps: list[Span] = []
    gap_from_ms: int | None = None  # The start of a gap whose end is not known yet.
    grace_ms: int | None = None  # Stands in after a restart, until the format is recognised again.

    @staticmethod
    def of(saved: Checkpoint) -> "Notes":
        try:
            version = msgspec.json.decode(saved.metadata, type=_Versioned).version
            require_known(version, VERSION, "ingest's committed offset")
            return msgspec.json.decode(saved.metadata, type=Notes)
        except msgspec.DecodeError:
            # A new group, or offsets that were reset by hand: what came before is unknown.
            return Notes(VERSION, saved.offset, gap_from_ms=NEVER if saved.offset else None)
