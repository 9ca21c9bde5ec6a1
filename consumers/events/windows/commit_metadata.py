"""What a window reader stores in Kafka's commit metadata, as JSON."""

import hashlib
from collections.abc import Iterable

import msgspec

from consumers.core.reader import Checkpoint
from consumers.core.versions import require_known
from consumers.events.windows.clock import ClockState
from consumers.events.windows.partials import NEVER, Span

VERSION = 1  # Fields may be added, with defaults, if a reader that ignores them stays safe.
_LISTED = 100  # Monitors. Brokers refuse metadata of more than 4 kB.


class _Versioned(msgspec.Struct, omit_defaults=True):
    version: int


class CommitMetadata(_Versioned):
    """The reader's state at `position`, apart from the open panes."""

    position: int = 0
    clock: ClockState = msgspec.field(default_factory=ClockState)
    whole_from_ms: int = NEVER  # Every record dated from here on lies past the committed offset.
    monitors: dict[str, int] = {}  # For each id, the time before which it lacks records, or 0.
    gaps: list[Span] = []
    gap_from_ms: int | None = None  # The start of a gap whose end is not known yet.
    grace_ms: int | None = None  # Stands in after a restart, until the format is recognised again.
    roster: tuple[str, int] | None = None  # For many `monitors`: their digest and latest time.
    truncations: int = 0  # How often the log has been cut back.

    def encode(self) -> str:
        notes = self
        if len(self.monitors) > _LISTED:
            roster = _digest(self.monitors), max(self.monitors.values())
            notes = msgspec.structs.replace(self, monitors={}, roster=roster)
        return msgspec.json.encode(notes).decode()

    def enrol(self, ids: dict[str, str]) -> None:
        """Go on with these monitors. One that the last owner did not run has missed records.

        Each is listed by its lineage. The value is its id, by which earlier releases list it.
        """
        unseen_ms = max(min(self.whole_from_ms, self.clock.newest_ms + 1), 0)
        if self.roster:
            digest, since_ms = self.roster
            is_same = digest in (_digest(ids), _digest(ids.values()))
            unseen_ms = since_ms if is_same else max(since_ms, unseen_ms)
        last = self.monitors
        self.monitors = {name: last.get(name, last.get(ids[name], unseen_ms)) for name in ids}
        self.roster = None

    @staticmethod
    def of(saved: Checkpoint) -> "CommitMetadata":
        try:
            version = msgspec.json.decode(saved.metadata, type=_Versioned).version
            require_known(version, VERSION, "ingest's committed offset")
            return msgspec.json.decode(saved.metadata, type=CommitMetadata)
        except msgspec.DecodeError:
            # A new group, or offsets that were reset by hand: what came before is unknown.
            return CommitMetadata(
                VERSION, saved.offset, gap_from_ms=NEVER if saved.offset else None
            )


def _digest(ids: Iterable[str]) -> str:
    return hashlib.blake2b("".join(sorted(set(ids))).encode(), digest_size=8).hexdigest()
