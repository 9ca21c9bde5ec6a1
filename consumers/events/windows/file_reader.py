"""Ingest for files, which are finite: no record is late, whatever the order of the rows."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple, TypeVar

import numpy as np

from consumers.core.cores import ThreadPool
from consumers.core.input import Messages, Reject
from consumers.core.reader import Checkpoint, ReaderContext
from consumers.core.units import MINUTE, SECOND
from consumers.events.windows.clock import Timing
from consumers.events.windows.holding import HeldPartials
from consumers.events.windows.monitor import PaneMonitor
from consumers.events.windows.partials import FOREVER, NEVER, Partial, Progress
from consumers.events.windows.reader import WindowReader
from consumers.events.windows.sorting import Dated, TimeSorter
from consumers.formats.batch import Batch
from sketches.extension import Array

_LIVE_AFTER_MS, _LIVE_AGE_MS = 10 * SECOND, 15 * MINUTE
_WORTH_SHARING = 2000  # Records of a pane. With fewer, the time goes to Python, which has one core.

T = TypeVar("T")


class ReplayResources(NamedTuple):
    """Between the readers of all the files."""

    held: HeldPartials
    spare_partitions: Iterator[int]
    folder: Path
    pool: ThreadPool


class FileReader(WindowReader):
    """Sets aside the records whose panes are sealed, and later counts them in time order.

    They count as a further partition, so a file that is in order is read once and never sorted.
    """

    def __init__(self, context: ReaderContext, shared: ReplayResources, now_ms: int) -> None:
        super().__init__(context, Checkpoint(0), now_ms)
        self._shared = shared
        self._out_of_order = TimeSorter(shared.folder)
        self._header: bytes | None = None  # That of the rows that wait out of order.
        self._is_in_order = True
        self._started_ms, self._oldest_ms = now_ms, FOREVER
        self._live = False

    def present_ms(self, now_ms: int) -> int | None:
        """The watermark, if the records are being made while they are read, as in a live pipe."""
        is_recent = self._oldest_ms > self._started_ms - _LIVE_AGE_MS
        has_lasted = now_ms - self._started_ms > _LIVE_AFTER_MS
        is_live = is_recent and has_lasted and self._watermark_ms > self._started_ms
        return self._watermark_ms if is_live else None

    def count_out_of_order(self, now_ms: int) -> None:
        if self._header is None:
            return
        header, self._header, partition = self._header, None, self.context.partition
        context = replace(self.context, partition=next(self._shared.spare_partitions))
        sweep = FileReader(context, self._shared, now_ms)
        for data, starts, ends, labels in self._out_of_order.drain():
            messages = Messages(data, starts, ends, labels[:, 1].copy(), header)
            batch = self._decoding(messages, partition).batch
            if len(batch) > len(messages):  # Each copy of a message stands for one of its records.
                firsts = np.searchsorted(batch.message, np.arange(len(messages)))
                batch = batch.take(firsts + labels[:, 2])
            for reject in sweep._add(batch, messages, 0, now_ms):
                context.outbox.reject(partition, messages, reject)
        sweep.finish(now_ms)

    def failed(self) -> None:
        if not self._is_in_order:  # What is missing may be of any date.
            self._metadata.gap_from_ms = NEVER
        super().failed()

    def finish(self, now_ms: int) -> None:
        super().finish(now_ms)
        self.flush(now_ms)
        self.count_out_of_order(now_ms)

    def _count(
        self, batch: Batch, messages: Messages, timing: Timing, replayed: int, now_ms: int
    ) -> list[Reject]:
        oldest_ms = int(batch.time_ms.min())
        self._oldest_ms = min(self._oldest_ms, oldest_ms)
        if oldest_ms < self._watermark_ms and (late := batch.time_ms < timing.watermarks_ms).any():
            self._set_aside(batch, messages, np.flatnonzero(late), now_ms)
            rows = np.flatnonzero(~late)
            batch, timing = batch.take(rows), Timing(*(column[rows] for column in timing))
        return super()._count(batch, messages, timing, replayed, now_ms) if len(batch) else []

    def _for_each_monitor(self, work: Callable[[PaneMonitor], T], pane_records: int) -> list[T]:
        if pane_records < _WORTH_SHARING:
            return super()._for_each_monitor(work, pane_records)
        return self._shared.pool.map(work, self._monitors)

    def _set_aside(self, batch: Batch, messages: Messages, rows: Array, now_ms: int) -> None:
        if messages.header != self._header:
            self.count_out_of_order(now_ms)
        self._header, self._is_in_order = messages.header, False
        which = batch.message[rows]
        within = rows - np.searchsorted(batch.message, which)
        labels = np.column_stack((batch.time_ms[rows], messages.offsets[which], within))
        late = messages.take(which)
        self._out_of_order.add(Dated(late.data, late.starts, late.ends, labels))

    def _post(self, monitor: PaneMonitor, body: Partial | Progress) -> None:
        self._shared.held.post(monitor, body)
