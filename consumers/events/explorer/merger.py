"""Merge for the explorer: minutes close as any pane does, and whole hours are rolled up."""

from collections.abc import Iterator

import msgspec

from consumers.core.merger import MergerContext
from consumers.core.units import HOUR, MINUTE
from consumers.core.versions import Packing
from consumers.events.explorer.block import Block
from consumers.events.history.store import HistoryStore, Marks
from consumers.events.windows.monitor import PaneMonitor
from consumers.events.windows.pane_merger import PaneMerger
from consumers.events.windows.partials import FOREVER, NEVER

_RECENT_MS = 3 * MINUTE
_PACKING = Packing("an explorer's state", 1)
_saved = msgspec.msgpack.Decoder(tuple[bytes | None, Marks])


class ExplorerMerger(PaneMerger):
    def __init__(
        self,
        monitor: PaneMonitor,
        kept_ms: tuple[int, int, int],
        context: MergerContext,
        saved: bytes | None,
    ) -> None:
        windows, marks = _PACKING.unpack(saved, _saved) if saved else (None, Marks())
        super().__init__(monitor, context, windows)
        self.history, self._kept_ms = HistoryStore(Block, context.store, marks), kept_ms
        self._heard_ms = NEVER

    def save(self) -> bytes:
        return _PACKING.pack((super().save(), self.history.marks))

    def recent(self, start_ms: int, end_ms: int) -> Iterator[Block]:
        """The minutes that are not rolled up yet. An open one has a block for each partition."""
        for data in self.stored(start_ms // MINUTE * MINUTE, end_ms):
            yield from self._monitor.load_summary(data).sketch.blocks

    def first_ms(self) -> int | None:
        """The start of the first minute that had records, even if that has expired."""
        if self.history.marks.first_ms is not None:
            return self.history.marks.first_ms
        return next((block.header.start_ms for block in self.recent(NEVER, FOREVER)), None)

    def progress(self) -> tuple[int, int]:
        """The time that the merged records reach, and that up to which no more are expected.

        A flow is exported when it ends, so the second lags by the length of the recent ones.
        """
        state, watermarks = self._state, self._state.watermarks
        newest_ms = max(state.newest_ms, state.last_pane_ms)
        headers = [block.header for block in self.recent(newest_ms, newest_ms + MINUTE)]
        from_ms, closed_ms = newest_ms - _RECENT_MS, state.closed_ms
        lengths_ms = [block.header.longest_ms for block in self.recent(from_ms, newest_ms)]
        lengths_ms += (e.longest_ms for e in self.history.reaching_back(from_ms, FOREVER, FOREVER))
        if watermarks.partitions and watermarks.is_idle:
            closed_ms = max(closed_ms, self._heard_ms - watermarks.grace_ms)
        longest_ms = max([0, *lengths_ms, *(header.longest_ms for header in headers)])
        return max([closed_ms, *(header.last_ms + 1 for header in headers)]), closed_ms - longest_ms

    def _on_envelope(self, grown: list[int], sent_ms: int) -> None:
        self._heard_ms = sent_ms

    def _on_watermark(self) -> None:
        state, history = self._state, self.history
        until_ms = state.closed_ms // HOUR * HOUR
        if until_ms <= history.marks.hours_ms:
            return
        history.roll_up(self.recent(history.marks.hours_ms, until_ms), until_ms)
        self._panes.expire(until_ms)
        state.expired_ms = until_ms
        # Counted from the last records, so that a stream that falls silent keeps its history. Only
        # from those rolled up: which later minutes have closed by now depends on timing.
        if history.marks.last_ms is not None:
            history.expire(history.marks.last_ms, self._kept_ms)
            state.watermarks.forget_before(history.marks.kept_ms[-1])
