"""One partition of the partials topic: its mergers, its facts and its checkpoint."""

import logging
import shutil
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import msgspec

from consumers.errors import ConfigError
from consumers.metrics import Metrics
from consumers.monitors.base import Monitor
from consumers.plan import Plan, monitor_from_spec
from consumers.stages.envelope import Envelope
from consumers.stages.merger import Merger, MergerContext, Output, Reread
from consumers.stages.versions import NewerFormatError, Packing
from consumers.state.facts import Facts, Pending, Table, after, ordered
from consumers.state.rocks import Write
from consumers.units import HOUR

log = logging.getLogger(__name__)

_PACKING = Packing("the stored state", 1)
_CHECKPOINT, _FACT = b"c", b"f"
# A monitor that is out of the config keeps its state this long, in case the change is rolled back.
_RETIRE_AFTER_MS = HOUR


class _Saved(msgspec.Struct, array_like=True):
    spec: bytes
    heard_ms: int
    state: bytes | None = None


class _Checkpoint(msgspec.Struct, array_like=True):
    next_offset: int
    monitors: dict[bytes, _Saved]
    deletes: list[bytes]  # Repeated after a restart, since the crash may have come before them.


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


class Shard:
    """Applies envelopes in order. The driver delivers the outputs, then commits."""

    def __init__(self, number: int, table: Table, setup: ShardSetup) -> None:
        self.number = number
        self._setup = setup
        self._lock = threading.RLock()  # Views and queries come from other threads.
        self._pending = Pending(table)
        self._outputs: list[Output] = []
        self._saved: dict[bytes, _Saved] = {}
        self._mergers: dict[bytes, Merger] = {}
        self._closed = False
        # Each checkpoint has its own key and the highest wins, so a stale one cannot replace it.
        checkpoints = list(table.scan(_CHECKPOINT, after(_CHECKPOINT)))
        self._old_checkpoints = [key for key, _ in checkpoints]
        if checkpoints:
            self._restore(checkpoints[-1][1])
        self.committed_offset = self.next_offset

    @property
    def next_offset(self) -> int:
        return self._pending.offset

    @property
    def pending_bytes(self) -> int:
        return self._pending.nbytes

    def apply(self, envelope: Envelope | None) -> list[Output]:
        """Apply the message at `next_offset`; None stands for one that could not be read."""
        with self._lock:
            if envelope is not None:
                saved = self._saved.setdefault(envelope.monitor_id, _Saved(envelope.spec, 0))
                saved.heard_ms = max(saved.heard_ms, envelope.sent_ms)
                self._merger(envelope.monitor_id).apply(envelope.bodies, envelope.sent_ms)
                self._retire(envelope.sent_ms)
            self._pending.offset += 1
            return self._take_outputs()

    def skip_to(self, offset: int) -> None:
        """The messages before `offset` were deleted before they were read."""
        with self._lock:
            for merger in map(self._merger, self._saved):
                merger.missed()
            self._pending.offset = offset

    def finish(self) -> list[Output]:
        with self._lock:
            for merger in self._mergers.values():
                merger.finish()
            return self._take_outputs()

    def prepare(self) -> Commit:
        """The writes that make the state so far durable. Apply nothing until `committed`."""
        with self._lock:
            for monitor_id, merger in self._mergers.items():
                self._saved[monitor_id].state = merger.save()
            key = _CHECKPOINT + ordered(self.next_offset)
            deletes = sorted(self._pending.deletes)
            value = _PACKING.pack(_Checkpoint(self.next_offset, self._saved, deletes))
            deletes += [old for old in self._old_checkpoints if old != key]
            return Commit(
                list(self._pending.puts.items()),
                [(key, value)],
                [(stale, None) for stale in deletes],
            )

    def committed(self) -> None:
        with self._lock:
            self._pending.puts.clear()
            self._pending.deletes.clear()
            self._pending.nbytes = 0
            self.committed_offset = self.next_offset
            self._old_checkpoints = [_CHECKPOINT + ordered(self.next_offset)]

    @contextmanager
    def reading(self, monitor: Monitor) -> Iterator[Merger | None]:
        """Hold the shard still while its merger for `monitor`, if it has one, is read."""
        with self._lock:
            known = monitor.id in self._saved and not self._closed
            yield self._merger(monitor.id) if known else None

    def close(self) -> None:
        with self._lock:
            self._closed = True
            for merger in self._mergers.values():
                merger.close()
            # RocksDB unlocks its directory only when the last reference to it is gone.
            self._mergers.clear()
            del self._pending.table

    def _restore(self, value: bytes) -> None:
        checkpoint = _PACKING.unpack(value, msgspec.msgpack.Decoder(_Checkpoint))
        self._pending.offset = checkpoint.next_offset
        self._pending.deletes.update(checkpoint.deletes)
        self._saved = checkpoint.monitors

    def _merger(self, monitor_id: bytes) -> Merger:
        if monitor_id not in self._mergers:
            setup, saved = self._setup, self._saved[monitor_id]
            try:
                monitor = setup.plan.by_id.get(monitor_id) or monitor_from_spec(saved.spec)
            except ConfigError as error:
                raise NewerFormatError(f"a partial is for an unknown monitor ({error})") from None
            context = MergerContext(
                Facts(self._pending, _FACT + monitor_id),
                self.number,
                setup.shards,
                self._outputs.append,
                setup.metrics,
                setup.reread,
                self._scratch(monitor_id),
            )
            self._mergers[monitor_id] = monitor.merger(context, saved.state)
        return self._mergers[monitor_id]

    def _scratch(self, monitor_id: bytes) -> Path:
        return self._setup.scratch / f"{monitor_id.hex()}-{self.number}"

    def _retire(self, now_ms: int) -> None:
        for monitor_id, saved in list(self._saved.items()):
            configured = monitor_id in self._setup.plan.by_id
            if not configured and now_ms - saved.heard_ms > _RETIRE_AFTER_MS:
                log.info("dropping the state of a monitor that is gone: %s", saved.spec.decode())
                if merger := self._mergers.pop(monitor_id, None):
                    merger.close()
                Facts(self._pending, _FACT + monitor_id).clear(b"")
                shutil.rmtree(self._scratch(monitor_id), ignore_errors=True)
                del self._saved[monitor_id]

    def _take_outputs(self) -> list[Output]:
        outputs = self._outputs.copy()
        self._outputs.clear()
        return outputs
