"""The past of one windowed monitor, read from this worker's shard. Every call blocks.

A shard stands still while it is read, so stored bytes are copied in small pieces and merged once
the lock is released.
"""

import time
from collections.abc import Callable, Iterator
from itertools import islice
from typing import Any, TypeVar, cast

import msgspec

from consumers.core.messages.api import ResultsPage
from consumers.core.messages.results import WindowResult
from consumers.core.units import iso_time, now_ms
from consumers.events.monitor import WindowMonitor
from consumers.events.windows.merger import WindowMerger
from consumers.events.windows.panes import merge_all
from consumers.events.windows.partials import NEVER, Span
from consumers.events.windows.summary import Summary
from consumers.runtime.worker_state import WorkerState
from consumers.web.errors import HttpError
from consumers.web.time_range import TimeRange

T = TypeVar("T")
_PIECE_BYTES, _PIECE_PANES, _PIECE_RESULTS = 1 << 20, 64, 16
_PAGE_BYTES, _PAGE_RESULTS = 4 << 20, 100


class WindowHistory:
    def __init__(self, worker_state: WorkerState, monitor: WindowMonitor[Any]) -> None:
        self._worker_state, self._monitor = worker_state, monitor
        self._timeout = worker_state.plan.settings.http.query_timeout
        self._deadline_s = time.monotonic() + self._timeout / 1000

    def range(self, question: TimeRange) -> WindowResult:
        """One result for all the panes that the range touches, as far as they are kept."""
        monitor = self._monitor
        if question.top and not hasattr(monitor.config, "top"):
            raise HttpError(400, f'"top" does not apply to the kind {monitor.config.kind}')
        wanted_ms = question.start_ms // monitor.pane_ms * monitor.pane_ms
        expired_ms, closed_ms = self._settled()
        start_ms = max(wanted_ms, self._round_up(expired_ms))
        # Rates are worked out from the range, so it must not reach far into the future.
        end_ms = self._round_up(min(question.end_ms, max(closed_ms, now_ms())))
        if start_ms > wanted_ms and start_ms >= end_ms:
            kept = f'"{monitor.name}" keeps nothing before {iso_time(start_ms)}'
            raise HttpError(410, f"that range has expired: {kept}")
        if start_ms >= end_ms:
            raise HttpError(400, f"that range is in the future: it is now {iso_time(now_ms())}")
        summary = self._merged((start_ms, end_ms)) or monitor.new_summary()
        spans, previous = [(start_ms, end_ms)], None
        if monitor.uses_previous:
            before = 2 * start_ms - end_ms, start_ms
            if before[0] >= expired_ms and (previous := self._merged(before)):
                spans.append(before)
        summary.incomplete |= self._read(lambda m: any(m.has_gap(*s) for s in spans), False)
        if monitor.rates:
            summary.rates = monitor.rates.combine(self._rates(start_ms, end_ms))
        final = end_ms <= closed_ms
        result = monitor.result(summary, previous, spans[0], final=final, top=question.top)
        result.incomplete, result.expired = bool(result.incomplete), start_ms > wanted_ms
        return result

    def results(self, question: TimeRange) -> ResultsPage:
        """A page of the final results of the windows that start in the range."""
        page: list[WindowResult] = []
        size, following = 0, None
        for result in self.each_result(question.start_ms, question.end_ms):
            if len(page) == (question.limit or _PAGE_RESULTS) or size > _PAGE_BYTES:
                following = result.window_start
                break
            page.append(result)
            size += len(msgspec.json.encode(result))
        expired = question.start_ms < self._settled()[0]
        return ResultsPage(page, following, expired)

    def each_result(self, start_ms: int, end_ms: int) -> Iterator[WindowResult]:
        def copy_piece(merger: WindowMerger) -> list[WindowResult]:
            return list(islice(merger.results(start_ms, end_ms), _PIECE_RESULTS))

        while start_ms < end_ms and (piece := self._read(copy_piece, list[WindowResult]())):
            yield from piece
            start_ms = piece[-1].span[0] + 1

    def _merged(self, span: Span) -> Summary | None:
        return merge_all(map(self._monitor.load_summary, self._stored(*span)))

    def _stored(self, start_ms: int, end_ms: int) -> Iterator[bytes]:
        def copy_piece(merger: WindowMerger) -> list[bytes]:
            if start_ms < merger.settled[0]:
                raise HttpError(503, "the start of the range expired while it was read; ask again")
            return list(merger.stored(start_ms, min(start_ms + step_ms, end_ms)))

        panes = min(max(_PIECE_BYTES // max(self._monitor.cost().nbytes, 1), 1), _PIECE_PANES)
        step_ms = panes * self._monitor.pane_ms
        while start_ms < end_ms:
            yield from self._read(copy_piece, list[bytes]())
            start_ms += step_ms

    def _rates(self, start_ms: int, end_ms: int) -> Iterator[Any]:
        def read_piece(merger: WindowMerger) -> Any:
            return merger.rates(start_ms, min(start_ms + step_ms, end_ms))

        step_ms = _PIECE_PANES * self._monitor.pane_ms
        while start_ms < end_ms:
            if piece := self._read(read_piece, None):
                yield piece
            start_ms += step_ms

    def _settled(self) -> Span:
        return self._read(lambda merger: merger.settled, (NEVER, NEVER))

    def _read(self, look: Callable[[WindowMerger], T], nothing: T) -> T:
        """Look at the merger under its shard's lock. It exists once ingest has been heard from."""
        if time.monotonic() > self._deadline_s:
            raise HttpError(
                504,
                f"the query took more than {self._timeout}. "
                "Ask for a shorter range, or raise [http] query_timeout",
            )
        (number,) = self._worker_state.shards_of(self._monitor)
        if shard := self._worker_state.shards.get(number):
            with shard.reading(self._monitor) as merger:
                if merger:
                    return look(cast(WindowMerger, merger))
            # A shard that has just been closed has no merger either.
            if self._worker_state.shards.get(number) is shard:
                return nothing
        raise HttpError(503, f"shard {number} is recovering, or moving to another worker")

    def _round_up(self, time_ms: int) -> int:
        return -(-time_ms // self._monitor.pane_ms) * self._monitor.pane_ms
