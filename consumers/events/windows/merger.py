"""Merge for windowed monitors: partials into panes, and panes into results."""

import logging
from collections.abc import Iterator

import msgspec

from consumers.core.logs import Throttle
from consumers.core.merger import Merger, MergerContext, View
from consumers.core.messages.results import WindowResult
from consumers.core.units import MINUTE
from consumers.events.windows.monitor import Windowed
from consumers.events.windows.panes import Panes, merge_all
from consumers.events.windows.partials import FOREVER, NEVER, Partial, Span, decode
from consumers.events.windows.summary import Summary
from consumers.events.windows.watcher import WatcherFactory
from consumers.events.windows.watermarks import Watermarks
from consumers.flows.rates.pane_rates import Rates
from consumers.flows.rates.store import RatePanes

log = logging.getLogger(__name__)
_throttle = Throttle(log)


_WATCH_EVERY_MS = 250
_WATCHED_PANES = 16
_USUAL_TIMEOUT_MS = MINUTE
_LONGEST_FLUSH_MS = 16 * MINUTE  # Anything longer is taken for a long flow.
_CLOSE_AT_ONCE = 512  # Bounds the work and memory between two checkpoints.


class _State(msgspec.Struct, array_like=True):
    watermarks: Watermarks = msgspec.field(default_factory=Watermarks)
    closed_ms: int = NEVER  # Panes and windows that end at or before this are final.
    last_pane_ms: int = NEVER  # The start of the last closed pane that has records.
    latest_ms: int = NEVER  # The start of the last published window.
    expired_ms: int = NEVER
    newest_ms: int = NEVER  # The start of the newest pane that has begun by the wall clock.
    grown: list[int] = []  # The open panes that have changed since alert rules last looked.
    watched_ms: int = NEVER
    watcher: bytes | None = None
    missed: bool = False


class WindowMerger(Merger):
    def __init__(
        self,
        monitor: Windowed,
        context: MergerContext,
        saved: bytes | None,
        watcher: WatcherFactory | None = None,
    ) -> None:
        super().__init__(context, saved)
        self._monitor = monitor
        self._state = msgspec.msgpack.decode(saved, type=_State) if saved else _State()
        self._panes = Panes(context.store, monitor.load_summary)
        self._rates = RatePanes(context.store, monitor.pane_ms) if monitor.has_rates else None
        self._watcher = watcher and watcher(self._state.watcher, context.publish)
        self._view: View | None = None

    def apply(self, bodies: list[bytes], sent_ms: int) -> None:
        state = self._state
        for body in map(decode, bodies):
            if not state.watermarks.follow(body.topic_id, sent_ms):
                continue
            if isinstance(body, Partial):
                self._take(body, sent_ms)
            else:
                state.watermarks.hear(body, sent_ms)
        if state.missed:
            # The lost partials were sent before this one, so their records are no newer than it.
            state.watermarks.add_gap((state.closed_ms, sent_ms))
            state.missed = False
        self._close_windows()
        if state.grown and abs(sent_ms - state.watched_ms) >= _WATCH_EVERY_MS:
            state.watched_ms = sent_ms
            self._watch_open_windows()
        if self._watcher:
            self._watcher.on_heartbeat(sent_ms, state.watermarks)

    def missed(self) -> None:
        self._state.missed = True

    def finish(self) -> None:
        while not self._close_windows():
            pass

    def save(self) -> bytes:
        if self._watcher:
            self._state.watcher = self._watcher.save()
        return msgspec.msgpack.encode(self._state)

    def view(self) -> View:
        state = self._state
        if self._view is None:
            latest = next(self._panes.results(state.latest_ms, FOREVER), None)
            if latest:
                latest.graph = None  # Too large for the live page. Stored results have it.
            is_open = self._monitor.publishes and state.newest_ms >= state.closed_ms
            current = self._result(self._span_ending(state.newest_ms)) if is_open else None
            self._view = View(latest, current)
        self._view.alerts = self._watcher.firing() if self._watcher else []
        self._view.watermark_ms = (
            state.closed_ms if NEVER < state.closed_ms < FOREVER // 2 else None
        )
        self._view.grace_ms = state.watermarks.grace_ms
        return self._view

    def results(self, start_ms: int, end_ms: int) -> Iterator[WindowResult]:
        """The stored final results of the windows that start in this range, oldest first."""
        return self._panes.results(max(start_ms, self._state.expired_ms), end_ms)

    def stored(self, start_ms: int, end_ms: int) -> Iterator[bytes]:
        """The summaries, as bytes, that together cover the panes that start in this range."""
        start_ms = max(start_ms, self._state.expired_ms)
        return self._panes.summaries(start_ms, self._state.closed_ms, end_ms)

    def rates(self, start_ms: int, end_ms: int) -> Rates | None:
        """The rates of the panes in this range, for `Summary.rates`. `Rates.combine` joins them."""
        state = self._state
        if self._rates is None:
            return None
        is_filling = state.closed_ms < end_ms == state.newest_ms + self._monitor.pane_ms
        read = self._rates.expected if is_filling else self._rates.known
        span = max(start_ms, state.expired_ms), end_ms
        return read(span, state.closed_ms, state.watermarks.grace_ms)

    @property
    def settled(self) -> Span:
        """The range that is final and not yet expired."""
        return self._state.expired_ms, self._state.closed_ms

    def has_gap(self, start_ms: int, end_ms: int) -> bool:
        return self._state.watermarks.has_gap(start_ms, end_ms)

    def _take(self, partial: Partial, sent_ms: int) -> None:
        state = self._state
        partial.partition = state.watermarks.slot(partial.partition)
        if partial.pane_ms >= state.closed_ms:
            state.watermarks.resumed(max(partial.pane_ms, state.newest_ms) + self._monitor.pane_ms)
        if partial.pane_ms < state.closed_ms:
            # Its partition was idle or unknown when the others closed the pane.
            late = self._panes.count_late(partial)
            if not late:
                return
            if self._monitor.publishes:
                self.context.metrics.late.labels(self._monitor.name).inc(late)
        elif self._panes.store(partial):
            self._view = None
            if self._rates:
                self._rates.store(partial)
            if partial.rates and partial.records:
                shortest_ms = Rates.shortest_in(partial.rates)
                state.watermarks.flush_ms = (
                    int(shortest_ms) if shortest_ms < _LONGEST_FLUSH_MS else 0
                )
            if self._watcher and partial.live:
                state.grown = sorted({*state.grown, partial.pane_ms})[-_WATCHED_PANES:]
            if partial.pane_ms <= sent_ms:
                state.newest_ms = max(state.newest_ms, partial.pane_ms)
        else:
            return
        if self._watcher:
            self._watcher.on_records(sent_ms)

    def _close_windows(self) -> bool:
        """Publish the windows that all partitions have passed. False if more are left."""
        state, pane_ms, window_ms = self._state, self._monitor.pane_ms, self._monitor.window_ms
        watermarks = state.watermarks
        watermark_ms = watermarks.watermark_ms
        if watermarks.lost and watermarks.is_idle and state.newest_ms > NEVER:
            # The topic was replaced by an empty one, whose readers know of no window to close.
            passed_ms = min(state.newest_ms + window_ms, watermarks.heard_ms - watermarks.grace_ms)
            watermark_ms = max(watermark_ms, passed_ms)
        target_ms = watermark_ms // pane_ms * pane_ms
        if target_ms <= state.closed_ms:
            return True
        self._view = None
        for _ in range(_CLOSE_AT_ONCE):
            # The next window with records still holds a closed pane, or ends with an open one.
            sliding = (
                state.last_pane_ms > NEVER and state.closed_ms < state.last_pane_ms + window_ms
            ) or (self._rates is not None and self._rates.carries(state.closed_ms))
            start_ms = state.closed_ms if sliding else self._panes.first_open(state.closed_ms)
            if start_ms is None or start_ms >= target_ms:
                state.closed_ms = target_ms
                break
            pane = self._panes.close(start_ms)
            if self._rates:
                self._rates.close(start_ms)
            if pane is not None:
                state.last_pane_ms = start_ms
            state.closed_ms = start_ms + pane_ms
            self._publish(self._span_ending(start_ms), pane if pane_ms == window_ms else None)
        self._expire()
        return state.closed_ms == target_ms

    def _publish(self, span: Span, merged: Summary | None) -> None:
        summary, previous = self._window(span, merged)
        if summary is None and self._monitor.rates_are_watched:
            summary = self._monitor.new_summary()
            summary.is_stand_in = True
        if summary is None:
            return
        summary.rates = self.rates(*span)
        summary.rates_incomplete = self.has_gap(span[0] - _USUAL_TIMEOUT_MS, span[1])
        if self._monitor.publishes and not summary.is_stand_in:
            result = self._monitor.result(summary, previous, span, final=True)
            if result.error:
                name = self._monitor.name
                self.context.metrics.monitor_errors.labels(name).inc()
                _throttle.warn(
                    name, 'the monitor "%s" cannot make a result: %s', name, result.error
                )
            self._panes.store_result(span[0], result)
            self._state.latest_ms = span[0]
            key = f"{self._monitor.name}/{result.window_start}"
            for output in self._monitor.outputs(key, result):
                self.context.publish(output)
        if self._watcher:
            idle = self._state.watermarks.is_idle
            self._watcher.on_window(summary, previous, span, final=True, idle=idle)

    def _watch_open_windows(self) -> None:
        state = self._state
        for pane_ms in state.grown:
            if self._watcher and pane_ms >= state.closed_ms:
                span = self._span_ending(pane_ms)
                summary, previous = self._window(span)
                if summary is not None:
                    if self._rates and self._monitor.rates_are_watched:
                        grace_ms = state.watermarks.grace_ms
                        summary.rates = self._rates.known(span, state.closed_ms, grace_ms)
                    self._watcher.on_window(summary, previous, span, final=False, idle=False)
        state.grown = []

    def _expire(self) -> None:
        state = self._state
        # Counted from the last records, so that a stream that falls silent keeps its history.
        newest_ms = min(state.closed_ms, state.last_pane_ms + self._monitor.window_ms)
        before_ms = newest_ms - self._monitor.retention_ms
        if state.last_pane_ms > NEVER and before_ms > state.expired_ms:
            self._panes.expire(before_ms)
            if self._rates:
                self._rates.expire(before_ms)
            state.watermarks.forget_before(before_ms)
            state.expired_ms = before_ms

    def _span_ending(self, pane_ms: int) -> Span:
        end_ms = pane_ms + self._monitor.pane_ms
        return end_ms - self._monitor.window_ms, end_ms

    def _window(
        self, span: Span, merged: Summary | None = None
    ) -> tuple[Summary | None, Summary | None]:
        """The window's summary and, if the monitor compares them, that of the one before it."""
        load, before = self._monitor.load_summary, (2 * span[0] - span[1], span[0])
        summary = merged or merge_all(map(load, self.stored(*span)))
        previous = None
        if summary is not None:
            summary.incomplete = self.has_gap(*span)
            if self._monitor.uses_previous:
                previous = merge_all(map(load, self.stored(*before)))
                summary.incomplete |= previous is not None and self.has_gap(*before)
        return summary, previous

    def _result(self, span: Span) -> WindowResult | None:
        summary, previous = self._window(span)
        if summary is None:
            return None
        summary.rates = self.rates(*span)
        return self._monitor.result(summary, previous, span, final=False)
