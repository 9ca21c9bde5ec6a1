"""One partition of the partials topic: its mergers, its facts and its checkpoint."""

import logging
import shutil
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import NamedTuple

from consumers.core.envelope import Envelope
from consumers.core.envelope import decode as decode_envelope
from consumers.core.errors import ConfigError
from consumers.core.merger import Merger, MergerContext, Output, Reread, View
from consumers.core.metrics import Metrics
from consumers.core.monitor import Monitor
from consumers.core.rocks import Write
from consumers.core.store import (
    Pending,
    Store,
    Table,
    after,
    number_at,
    ordered,
)
from consumers.core.units import HOUR
from consumers.core.versions import NewerFormatError
from consumers.runtime.pieces import EnvelopePiece, Message, PartialsLost
from consumers.runtime.plan import Plan
from consumers.runtime.state import assembly, checkpoint
from consumers.runtime.state.archive import Archive, ArchivedParts
from consumers.runtime.state.checkpoint import SavedMonitor, ShardCheckpoint
from consumers.runtime.state.chunks import ChunkedTable
from consumers.runtime.state.lineages import Lineages
from consumers.runtime.state.supervisor import Supervisor

log = logging.getLogger(__name__)

_CHECKPOINT, _FACT, _LATER_FACT, _PIECE = b"c", b"f", b"g", b"p"
# A monitor that is out of the config gives back its memory after this long.
_CLOSE_AFTER_MS = HOUR
# A monitor whose first envelope comes this soon after a loss of partials may have lost some too.
_LOSS_WINDOW_MS = HOUR
# Stored offsets must only grow, so those of a recreated partials topic start at the next multiple
# of this.
_EPOCH = 1 << 48


class Commit(NamedTuple):
    """Writes in three steps. Each must be durable before the next starts."""

    facts: list[Write]
    checkpoint: list[Write]
    deletes: list[Write]


@dataclass(frozen=True)
class ShardSetup:
    """What all shards of a worker share."""

    plan: Plan
    shards: int
    metrics: Metrics
    reread: Reread
    scratch: Path
    partials_id: str = ""
    changelog_id: str = ""
    archive: Path | None = None


class ShardClosed(Exception):
    pass


class Shard:
    """Applies envelopes in order. The driver delivers the outputs, then commits."""

    def __init__(self, number: int, table: Table, setup: ShardSetup) -> None:
        self.number = number
        self._setup = setup
        self._lock = threading.RLock()  # Views and queries come from other threads.
        self._table = ChunkedTable(table, setup.plan.settings.kafka.value_bytes)
        self._pending = Pending(self._table)
        # Without an archive, archived values stay in the table.
        self.archive = Archive(setup.archive / str(number)) if setup.archive else None
        # True until missing files are fetched from the history topic.
        self.is_restoring = bool(self.archive)
        if self.archive:
            self._pending.moved = self.archive.read
        self._pieces = Store(self._pending, _PIECE)
        self._outputs: list[Output] = []
        self._supervisors: dict[bytes, Supervisor] = {}
        self._unchunked: list[bytes] = []
        self._closed = False
        self._old_checkpoints = [key for key, _ in table.scan(_CHECKPOINT, after(_CHECKPOINT))]
        self._state = self._last_checkpoint()
        self._lineages = Lineages(setup.plan, self._state.monitors)
        self._pending.offset = self._state.next_offset
        self._pending.deletes.update(self._state.deletes)
        self.committed_offset = self.next_offset
        if self._state.partials_id not in ("", setup.partials_id):
            self.start_over()

    @property
    def next_offset(self) -> int:
        return self._pending.offset % _EPOCH

    @property
    def pending_bytes(self) -> int:
        return self._pending.nbytes

    def apply(self, message: Message | None) -> list[Output]:
        """Apply the message at `next_offset`; None stands for one that could not be read."""
        with self._lock:
            if isinstance(message, EnvelopePiece):
                message = self._assemble(message)
            if isinstance(message, Envelope):
                self._apply(message)
            elif isinstance(message, PartialsLost):
                self._note_loss()
            self._pending.offset += 1
            return self._take_outputs()

    def skip_to(self, offset: int) -> None:
        """The messages before `offset` were deleted before they were read."""
        with self._lock:
            self._note_loss()
            self._pending.offset += offset - self.next_offset

    def start_over(self) -> None:
        """The partials topic was made again. Keep the state, and go on from its offset 0."""
        message = "shard %d: the partials topic was made again; open windows will be incomplete"
        log.error(message, self.number)
        with self._lock:
            pending = self._pending
            # Delete the facts of an unfinished checkpoint: the messages that would rewrite them are
            # gone.
            for key, stamped in self._table.scan(_FACT, after(_PIECE)):
                if not pending.is_visible(key, stamped):
                    pending.deletes.add(key)
            pending.offset += _EPOCH - self.next_offset
            self.committed_offset = 0
            self._note_loss()

    def follow(self, setup: ShardSetup) -> list[Output]:
        """Go on with a new plan. Each merger is opened again, as it would be after a restart."""
        with self._lock:
            old, new = self._setup.plan, setup.plan
            with_rules = {new.by_id[own].lineage for own in new.mergers}
            for monitor in (old.by_id[own] for own in old.mergers):
                if monitor.lineage not in with_rules and (supervisor := self._running(monitor)):
                    supervisor.drop_rules()
            for supervisor in self._supervisors.values():
                supervisor.save()
                supervisor.close()
            self._supervisors.clear()
            self._setup, self._lineages.plan = setup, new
            return self._take_outputs()

    def finish(self) -> list[Output]:
        with self._lock:
            for supervisor in self._supervisors.values():
                supervisor.finish()
            return self._take_outputs()

    def prepare(self) -> Commit:
        """The writes that make the state so far durable. Apply nothing until `committed`."""
        with self._lock:
            for supervisor in self._supervisors.values():
                supervisor.save()
            state, pending, table = self._state, self._pending, self._table
            facts = [
                write
                for key, stamped in pending.puts.items()
                for write in table.put(key, stamped, number_at(stamped, 0))
            ]
            state.next_offset, state.deletes = pending.offset, sorted(pending.deletes)
            state.partials_id, state.changelog_id = (
                self._setup.partials_id,
                self._setup.changelog_id,
            )
            key = _CHECKPOINT + ordered(pending.offset)
            packing = checkpoint.EXTENDED if self._is_extended() else checkpoint.PLAIN
            *chunks, last = table.put(key, packing.pack(state), pending.offset)
            deletes = state.deletes + [old for old in self._old_checkpoints if old != key]
            self._unchunked = table.garbage(deletes, pending.offset)
            deletes += table.chunks_of(self._unchunked)
            return Commit(facts + chunks, [last], [(stale, None) for stale in deletes])

    def committed(self) -> None:
        with self._lock:
            self._pending.puts.clear()
            self._pending.deletes.clear()
            self._pending.nbytes = 0
            self._table.forget(self._unchunked)
            self.committed_offset = self.next_offset
            self._old_checkpoints = [_CHECKPOINT + ordered(self._pending.offset)]

    def view(self, monitor: Monitor) -> View | None:
        """A copy of what the monitor shows. None if it has nothing here, or fails to show it."""
        with self._lock:
            return own.view() if (own := self._running(monitor)) else None

    def failure(self, monitor: Monitor) -> str | None:
        """What went wrong inside the monitor, for an hour after it did."""
        with self._lock:
            return own.failure if (own := self._running(monitor)) else None

    @contextmanager
    def reading(self, monitor: Monitor) -> Iterator[Merger | None]:
        """Lock the shard and yield its merger for `monitor`, or None if it has none."""
        with self._lock:
            yield own.merger() if (own := self._running(monitor)) else None

    @property
    def last_sent_ms(self) -> int:
        """When the last envelope was sent."""
        with self._lock:
            return max((saved.last_sent_ms for saved in self._state.monitors.values()), default=0)

    @contextmanager
    def archived(self) -> Iterator[ArchivedParts]:
        """Lock the shard and yield its archived values. Raises ShardClosed."""
        with self._lock:
            if self._closed:
                raise ShardClosed
            monitors = self._state.monitors.items()
            yield ArchivedParts(self._pending, [_prefix(own, s.generation) for own, s in monitors])

    def close(self) -> None:
        with self._lock:
            self._closed = True
            for supervisor in self._supervisors.values():
                supervisor.close()
            # RocksDB unlocks its directory only when the last reference to it is gone.
            self._supervisors.clear()
            del self._pending.table, self._table

    def _running(self, monitor: Monitor) -> Supervisor | None:
        stored_id = self._lineages.find(monitor)
        return self._supervisor(stored_id) if stored_id and not self._closed else None

    def _last_checkpoint(self) -> ShardCheckpoint:
        # Each checkpoint has its own key and the highest wins, so a stale one cannot replace it.
        for key in reversed(self._old_checkpoints):
            if value := self._table.get(key):
                found = checkpoint.decode(value)
                # Skip a checkpoint written for a changelog that was since deleted: its facts are
                # gone.
                if found.changelog_id in ("", self._setup.changelog_id):
                    return found
        return ShardCheckpoint(0, {}, [])

    def _is_extended(self) -> bool:
        state = self._state
        has_failed = any(s.generation or s.unsaved or s.missed for s in state.monitors.values())
        in_parts = self._table.in_use or bool(state.pieces.unfinished)
        return has_failed or in_parts or state.next_offset >= _EPOCH

    def _apply(self, envelope: Envelope) -> None:
        state, sent_ms = self._state, envelope.sent_ms
        self._setup.plan.statuses.hear(envelope.monitor_id, envelope.status)
        if state.lost_ms == 0:
            state.lost_ms = sent_ms
        elif state.lost_ms and sent_ms - state.lost_ms > _LOSS_WINDOW_MS:
            state.lost_ms = None
        new = SavedMonitor(envelope.spec, 0, missed=state.lost_ms is not None)
        stored_id = self._lineages.place(envelope.monitor_id, envelope.spec)
        saved = state.monitors.setdefault(stored_id, new)
        saved.spec, saved.last_sent_ms = envelope.spec, max(saved.last_sent_ms, sent_ms)
        self._supervisor(stored_id).apply(envelope.bodies, sent_ms)
        self._retire(sent_ms)
        assembly.expire(sent_ms, state.pieces, self._pieces)

    def _assemble(self, piece: EnvelopePiece) -> Envelope | None:
        try:
            whole = assembly.add(piece, self._state.pieces, self._pieces)
            return None if whole is None else decode_envelope(whole)
        except (assembly.PiecesLost, ValueError):
            log.error("shard %d: a partial lacks pieces; results will be incomplete", self.number)
            self._setup.metrics.lost.labels(self._setup.plan.settings.kafka.topic("partials")).inc()
            if saved := self._state.monitors.get(self._lineages.stored_id(piece.monitor_id)):
                saved.missed = True
            else:
                self._state.lost_ms = 0
            return None

    def _note_loss(self) -> None:
        self._state.lost_ms = 0
        for saved in self._state.monitors.values():
            saved.missed = True

    def _supervisor(self, monitor_id: bytes) -> Supervisor:
        if monitor_id not in self._supervisors:
            setup, saved = self._setup, self._state.monitors[monitor_id]
            try:
                monitor = self._lineages.configured(monitor_id) or setup.plan.rebuild(saved.spec)
            except ConfigError as error:
                raise NewerFormatError(f"a partial is for an unknown monitor ({error})") from None
            facts = partial(_facts, self._pending, monitor_id)
            context = MergerContext(
                facts(saved.generation),
                self.number,
                setup.shards,
                self._outputs.append,
                setup.metrics,
                setup.reread,
                self._scratch(monitor_id),
            )
            self._supervisors[monitor_id] = Supervisor(
                monitor.name, partial(setup.plan.merger, monitor), saved, context, facts
            )
        return self._supervisors[monitor_id]

    def _scratch(self, monitor_id: bytes) -> Path:
        return self._setup.scratch / f"{monitor_id.hex()}-{self.number}"

    def _retire(self, now_ms: int) -> None:
        for monitor_id, saved in list(self._state.monitors.items()):
            unused_ms = now_ms - saved.last_sent_ms
            if unused_ms <= _CLOSE_AFTER_MS or self._lineages.configured(monitor_id):
                continue
            if supervisor := self._supervisors.pop(monitor_id, None):
                supervisor.save()
                supervisor.close()
            if unused_ms > self._lineages.kept_ms(saved.spec):
                log.info("dropping the state of a monitor that is gone: %s", saved.spec.decode())
                self._lineages.forget(monitor_id)
                _facts(self._pending, monitor_id, saved.generation).clear(b"")
                shutil.rmtree(self._scratch(monitor_id), ignore_errors=True)
                del self._state.monitors[monitor_id]

    def _take_outputs(self) -> list[Output]:
        outputs = self._outputs.copy()
        self._outputs.clear()
        return outputs


def _prefix(monitor_id: bytes, generation: int) -> bytes:
    return (_LATER_FACT + ordered(generation) if generation else _FACT) + monitor_id


def _facts(pending: Pending, monitor_id: bytes, generation: int) -> Store:
    return Store(pending, _prefix(monitor_id, generation))
