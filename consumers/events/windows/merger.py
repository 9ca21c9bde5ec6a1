"""Merge for monitors that publish a result for each window, and for their alert rules."""

import functools
import logging
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from consumers.core.logs import Throttle
from consumers.core.merger import MergerContext, View
from consumers.core.messages.results import WindowResult
from consumers.core.units import MINUTE
from consumers.events.windows.end_samples import EndSamples
from consumers.events.windows.monitor import ResultMonitor
from consumers.events.windows.pane_merger import PaneMerger
from consumers.events.windows.panes import merge_all
from consumers.events.windows.partials import FOREVER, NEVER, Partial, Span
from consumers.events.windows.summary import Summary
from consumers.events.windows.watcher import WatcherFactory

log = logging.getLogger(__name__)
_throttle = Throttle(log)

_USUAL_TIMEOUT_MS = MINUTE
_LONGEST_FLUSH_MS = 16 * MINUTE  # Anything longer is taken for one long record.


class WindowMerger(PaneMerger):
    _monitor: ResultMonitor

    def __init__(
        self,
        monitor: ResultMonitor,
        context: MergerContext,
        saved: bytes | None,
        watcher: WatcherFactory | None = None,
    ) -> None:
        super().__init__(monitor, context, saved)
        self._rates = monitor.rates.store(context.store) if monitor.rates else None
        self._ends = EndSamples(context.store)
        self._watcher = watcher and watcher(self._state.watcher, context.publish)
        self._rates_are_watched = bool(self._watcher and self._watcher.reads_rates)
        self._shown: tuple[WindowResult | None, WindowResult | None] | None = None

    def save(self) -> bytes:
        if self._watcher:
            self._state.watcher = self._watcher.save()
        return super().save()

    def drop_rules(self) -> None:
        if self._watcher:
            self._watcher.resolve_all()
        self._watcher = self._state.watcher = None

    def view(self) -> View:
        state = self._state
        if self._shown is None:
            latest = next(self._panes.results(state.latest_ms, FOREVER), None)
            if latest:
                latest.graph = None  # Too large for the live page. Stored results have it.
            is_open = self._monitor.publishes and state.newest_ms >= state.closed_ms
            current = self._result(self._span_ending(state.newest_ms)) if is_open else None
            self._shown = latest, current
        alerts = self._watcher.firing() if self._watcher else []
        return replace(super().view(), latest=self._shown[0], current=self._shown[1], alerts=alerts)

    def results(self, start_ms: int, end_ms: int) -> Iterator[WindowResult]:
        """The stored final results of the windows that start in this range, oldest first."""
        return self._panes.results(max(start_ms, self._state.expired_ms), end_ms)

    def rates(self, start_ms: int, end_ms: int) -> Any:
        """The rates of the panes in this range, for `Summary.rates`."""
        state = self._state
        if self._rates is None:
            return None
        is_filling = state.closed_ms < end_ms == state.newest_ms + self._monitor.pane_ms
        read = self._rates.expected if is_filling else self._rates.known
        span = max(start_ms, state.expired_ms), end_ms
        return read(span, state.closed_ms, state.watermarks.grace_ms)

    def _on_partial(self, partial: Partial, sent_ms: int) -> None:
        if partial.pane_ms >= self._state.closed_ms:
            self._shown = None
            self._ends.store(partial)
            if self._rates:
                self._rates.store(
                    partial.pane_ms, partial.partition, partial.version, partial.rates
                )
            if self._rates and partial.rates and partial.records:
                shortest_ms = self._rates.shortest_ms(partial.rates)
                is_flush = shortest_ms < _LONGEST_FLUSH_MS
                self._state.watermarks.flush_ms = int(shortest_ms) if is_flush else 0
        if self._watcher:
            self._watcher.on_records(sent_ms)

    def _is_reached(self, start_ms: int) -> bool:
        """By a sliding window that still holds a closed pane, or by the rates of earlier ones."""
        last_ms = self._state.last_pane_ms
        slides = last_ms > NEVER and start_ms < last_ms + self._monitor.window_ms
        return slides or (self._rates is not None and self._rates.carries(start_ms))

    def _on_close(self, start_ms: int, pane: Summary | None) -> None:
        self._shown = None
        if self._rates:
            self._rates.close(start_ms)
        is_window = self._monitor.pane_ms == self._monitor.window_ms
        span = self._span_ending(start_ms)
        self._publish(span, pane if is_window else None)
        self._ends.close(start_ms, span[0] + self._monitor.pane_ms)

    def _on_watermark(self) -> None:
        self._shown = None
        if self._expire_panes() and self._rates:
            self._rates.expire(self._state.expired_ms)

    def _on_envelope(self, grown: list[int], sent_ms: int) -> None:
        if not self._watcher:
            return
        state = self._state
        for span in map(self._span_ending, grown):
            summary, previous = self._window(span)
            if summary is not None:
                if self._rates and self._rates_are_watched:
                    grace_ms = state.watermarks.grace_ms
                    summary.rates = self._rates.known(span, state.closed_ms, grace_ms)
                summary.load_ends = functools.partial(self._ends.of, span, state.closed_ms)
                self._watcher.on_window(summary, previous, span, final=False, idle=False)
        self._watcher.on_heartbeat(sent_ms, state.watermarks)

    def _publish(self, span: Span, merged: Summary | None) -> None:
        summary, previous = self._window(span, merged)
        if summary is None and self._rates_are_watched:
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
            idle, last_ms = self._state.watermarks.is_idle, span[1] - self._monitor.pane_ms
            summary.load_ends = functools.partial(self._ends.of, span, last_ms)
            self._watcher.on_window(summary, previous, span, final=True, idle=idle)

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
