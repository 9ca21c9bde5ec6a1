"""Merge for the explorer: minutes close as any window does, and whole hours are rolled up."""

from collections.abc import Iterator
from typing import Any

import msgspec

from consumers.core.merger import MergerContext, View
from consumers.core.units import HOUR, MINUTE
from consumers.core.versions import Packing
from consumers.events.explorer.block import Block
from consumers.events.explorer.tiers import Marks, Tiers
from consumers.events.windows.merger import WindowMerger
from consumers.events.windows.monitor import Windowed
from consumers.events.windows.partials import FOREVER, NEVER, Span

_PACKING = Packing("an explorer's state", 1)
_saved = msgspec.msgpack.Decoder(tuple[bytes | None, Marks])


class ExplorerMerger(WindowMerger):
    def __init__(
        self,
        monitor: Windowed,
        kept_ms: tuple[int, int, int],
        context: MergerContext,
        saved: bytes | None,
    ) -> None:
        windows, marks = _PACKING.unpack(saved, _saved) if saved else (None, Marks())
        super().__init__(monitor, context, windows)
        self.tiers, self._kept_ms = Tiers(context.store, marks), kept_ms

    def save(self) -> bytes:
        return _PACKING.pack((super().save(), self.tiers.marks))

    def view(self) -> View:
        state = self._state
        watermark_ms = state.closed_ms if NEVER < state.closed_ms < FOREVER // 2 else None
        return View(watermark_ms=watermark_ms, grace_ms=state.watermarks.grace_ms)

    def recent(self, start_ms: int, end_ms: int) -> Iterator[Block]:
        """The minutes that are not rolled up yet. An open one has a block for each partition."""
        for data in self.stored(start_ms // MINUTE * MINUTE, end_ms):
            yield from self._monitor.load_summary(data).sketch.blocks

    def first_ms(self) -> int | None:
        """The start of the first minute that had records, even if that has expired."""
        if self.tiers.marks.first_ms is not None:
            return self.tiers.marks.first_ms
        return next((block.header.start_ms for block in self.recent(NEVER, FOREVER)), None)

    def _publish(self, span: Span, *_: Any, **__: Any) -> None:
        """A minute has no result."""

    def _expire(self) -> None:
        state, tiers = self._state, self.tiers
        until_ms = state.closed_ms // HOUR * HOUR
        if until_ms <= tiers.marks.hours_ms:
            return
        tiers.roll_up(self.recent(tiers.marks.hours_ms, until_ms), until_ms)
        self._panes.expire(until_ms)
        state.expired_ms = until_ms
        # Counted from the last records, so that a stream that falls silent keeps its history. Only
        # from those rolled up: which later minutes have closed by now depends on timing.
        if tiers.marks.last_ms is not None:
            tiers.expire(tiers.marks.last_ms, self._kept_ms)
            state.watermarks.forget_before(tiers.marks.kept_ms[-1])
