"""Runs the `attacks` monitor's own sampling and merger on generated records, with no decoding."""

import tempfile
from collections.abc import Iterator
from itertools import pairwise
from pathlib import Path

import numpy as np

from consumers.core.merger import MergerContext
from consumers.core.messages.attacks import AttackAlert
from consumers.core.metrics import Metrics
from consumers.core.store import Pending, Store
from consumers.demo.packets.tables import (
    Table,
    select,
    to_batch,
)
from consumers.events.windows import partials
from consumers.flows.attacks.monitor import AttacksMonitor
from consumers.flows.attacks.rows import scramble
from consumers.formats.batch import Batch
from consumers.service import loader, planning
from sketches.extension import Array

CONFIG = '[[monitors]]\nname = "attacks"\nkind = "attacks"\n'


class _GeneratedBatch(Batch):
    def __init__(self, records: Table, first_id: int) -> None:
        batch = to_batch(records)
        super().__init__(batch.columns, batch.time_ms, batch.message)
        self._first_id = first_id

    def ids(self) -> Array:
        return scramble(scramble(np.arange(len(self), dtype=np.uint64) + np.uint64(self._first_id)))


class _NoTable:
    def get(self, key: bytes) -> None:
        return None

    def scan(self, start: bytes, stop: bytes) -> Iterator[tuple[bytes, bytes]]:
        return iter(())


def monitor(config: str = CONFIG) -> AttacksMonitor:
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder) / "sketchwatch.toml").write_text(config)
        found = planning.build(loader.load(path)).monitors["attacks"]
    assert isinstance(found, AttacksMonitor)
    return found


class DetectorRun:
    """Each pane is split among the partitions, sent and closed, as `replay` would."""

    def __init__(self, attacks_monitor: AttacksMonitor, partitions: int = 1, seed: int = 0) -> None:
        self.alerts: list[AttackAlert] = []
        self.partial_bytes, self.records = 0, 0
        self._monitor, self._partitions, self._first_id = attacks_monitor, partitions, seed << 40
        self.pending = Pending(_NoTable())
        self._context = MergerContext(
            Store(self.pending, b"f"),
            0,
            1,
            lambda output: self.alerts.append(output.message),  # type: ignore[arg-type]
            Metrics(),
            lambda *_: iter(()),
            Path(),
        )
        self.merger = attacks_monitor.merger(self._context, None)

    @property
    def attacks(self) -> list[AttackAlert]:
        return [alert for alert in self.alerts if alert.alert == "attack"]

    def restart(self) -> None:
        self.merger = self._monitor.merger(self._context, self.merger.save())

    def feed(self, records: Table) -> None:
        """Whole panes, in order of time."""
        pane_ms, count = self._monitor.pane_ms, self._partitions
        starts = records["time_ms"] // pane_ms * pane_ms
        for first, stop in pairwise([*np.flatnonzero(np.diff(starts, prepend=0)), len(starts)]):
            start_ms, bodies = int(starts[first]), []
            for partition in range(count):
                own = select(records, slice(first + partition, stop, count))
                if len(own["bytes"]):
                    summary = self._monitor.new_summary()
                    self._monitor.add(summary, _GeneratedBatch(own, self._first_id + self.records))
                    self.records += summary.records
                    content = 1, summary.records, summary.to_bytes()
                    bodies.append(partials.Partial(partition, start_ms, *content, False))
            end_ms = start_ms + pane_ms
            progress = [partials.Progress(n, count, end_ms, None, 0, []) for n in range(count)]
            self.partial_bytes += sum(len(body.summary) for body in bodies)
            self.merger.apply([partials.encode(body) for body in (*bodies, *progress)], end_ms)
