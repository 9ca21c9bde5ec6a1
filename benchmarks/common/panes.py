"""Runs a monitor's own counting and merger on generated columns, with no decoding."""

import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from consumers.core.merger import MergerContext
from consumers.core.metrics import Metrics
from consumers.core.store import Pending, Store
from consumers.events.windows import partials
from consumers.events.windows.monitor import PaneMonitor
from consumers.flows.attacks.rows import scramble
from consumers.formats.batch import Batch
from consumers.runtime.plan import Plan
from consumers.service import loader, planning
from sketches.extension import Array


class _GeneratedBatch(Batch):
    def __init__(self, batch: Batch, first_id: int) -> None:
        super().__init__(batch.columns, batch.time_ms, batch.message)
        self._first_id = first_id

    def ids(self) -> Array:
        return scramble(scramble(np.arange(len(self), dtype=np.uint64) + np.uint64(self._first_id)))


class _NoTable:
    def get(self, key: bytes) -> None:
        return None

    def scan(self, start: bytes, stop: bytes) -> Iterator[tuple[bytes, bytes]]:
        return iter(())


def plan_of(config: str) -> Plan:
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder) / "sketchwatch.toml").write_text(config)
        return planning.build(loader.load(path))


class PaneRun:
    """Each pane is sent and closed, as `replay` would."""

    def __init__(self, monitor: PaneMonitor, seed: int = 0) -> None:
        self.alerts: list[Any] = []
        self.partial_bytes, self.records = 0, 0
        self._monitor, self._first_id = monitor, seed << 40
        self.pending = Pending(_NoTable())
        self._context = MergerContext(
            Store(self.pending, b"f"),
            0,
            1,
            lambda output: self.alerts.append(output.message),
            Metrics(),
            lambda *_: iter(()),
            Path(),
        )
        self.merger: Any = monitor.merger(self._context, None)

    def restart(self) -> None:
        self.merger = self._monitor.merger(self._context, self.merger.save())

    def close(self, start_ms: int, batches: Sequence[Batch]) -> None:
        """`batches` has the pane's records on each partition."""
        bodies, count, end_ms = [], len(batches), start_ms + self._monitor.pane_ms
        for partition, batch in enumerate(batches):
            if len(batch):
                summary = self._monitor.new_summary()
                self._monitor.add(summary, _GeneratedBatch(batch, self._first_id + self.records))
                self.records += summary.records
                content = 1, summary.records, summary.to_bytes()
                bodies.append(partials.Partial(partition, start_ms, *content, False))
        progress = [partials.Progress(n, count, end_ms, None, 0, []) for n in range(count)]
        self.partial_bytes += sum(len(body.summary) for body in bodies)
        self.merger.apply([partials.encode(body) for body in (*bodies, *progress)], end_ms)
