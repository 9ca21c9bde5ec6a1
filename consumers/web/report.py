"""What one worker knows of the present. Workers of different releases exchange it as JSON."""

import threading
from collections.abc import Collection
from typing import Any

import msgspec

from consumers.core.merger import View
from consumers.core.messages import parse_message
from consumers.core.messages.results import WindowResult
from consumers.core.monitor import Monitor
from consumers.core.screen import Point
from consumers.events.monitor import WindowMonitor
from consumers.runtime.worker_state import WorkerState
from consumers.web.errors import HttpError
from consumers.web.health import Health, Meter
from consumers.web.history import WindowHistory
from consumers.web.wording import rate_unit, scale_of

_TREND_WINDOWS = 60


class Part(msgspec.Struct):
    """One monitor on one shard."""

    monitor: str
    id: str
    shard: int
    alerts: list[Any] = []
    latest: Any = None
    current: Any = None
    recent: list[Any] = []
    watermark_ms: int | None = None
    grace_ms: int = 0
    failure: str | None = None
    trend: list[Point] = []

    def __post_init__(self) -> None:
        """Messages from another worker arrive as plain JSON."""
        self.alerts, self.recent = (list(map(parse_message, m)) for m in (self.alerts, self.recent))
        self.latest, self.current = (m and parse_message(m) for m in (self.latest, self.current))


class WorkerReport(msgspec.Struct):
    health: Health
    parts: list[Part]


def point(monitor: WindowMonitor[Any], result: WindowResult) -> Point:
    """A window's one estimate or, where it has many, its total; at the true rate, if it has one."""
    (start_ms, end_ms), sampling = result.span, result.total_sampling
    if sampling and monitor.sums_weights:
        values = [sampling.estimate, sampling.lower, sampling.upper]
    elif result.estimate is not None:
        values = list(next(result.readings())[1:4])
    else:
        values = [result.total] * 3
    if unit := rate_unit(monitor, result):
        amount = getattr(result, unit) / scale_of(monitor, end_ms - start_ms).factor
        values = [amount * value / values[0] if values[0] else amount for value in values]
    return end_ms, float(values[0]), float(values[1]), float(values[2])


class Reporter:
    def __init__(self, worker_state: WorkerState, meter: Meter) -> None:
        self._worker_state, self._meter = worker_state, meter
        self._trends: dict[bytes, list[Point]] = {}  # Final results never change.
        self._trends_lock = threading.Lock()

    def report(self, names: Collection[str]) -> WorkerReport:
        """Blocks while shards are busy. A shard that is not held here has no parts."""
        worker_state, parts = self._worker_state, []
        for monitor in worker_state.plan.by_id.values():
            for number in worker_state.shards_of(monitor) if monitor.name in names else ():
                if part := self._part(monitor, number):
                    parts.append(part)
        return WorkerReport(self._meter.health(), parts)

    def _part(self, monitor: Monitor, number: int) -> Part | None:
        if not (shard := self._worker_state.shards.get(number)):
            return None
        view = shard.view(monitor) or View()
        part = Part(monitor.name, monitor.id.hex(), number, view.alerts, view.latest, view.current)
        part.recent, part.watermark_ms, part.grace_ms = (
            view.recent,
            view.watermark_ms,
            view.grace_ms,
        )
        part.failure = shard.failure(monitor)
        if part.latest and (windowed := self._worker_state.plan.windowed.get(monitor.name)):
            try:
                part.trend = self._trend(windowed, part.latest.span[1])
            except HttpError:
                return None
        # A shard that was closed meanwhile would pass for one with no results and no alerts.
        return part if self._worker_state.shards.get(number) is shard else None

    def _trend(self, monitor: WindowMonitor[Any], last_ms: int) -> list[Point]:
        """The windows that end in the last few steps up to `last_ms`."""
        first_ms = last_ms - (_TREND_WINDOWS - 1) * monitor.pane_ms
        with self._trends_lock:
            trend = [p for p in self._trends.get(monitor.id, ()) if first_ms <= p[0] <= last_ms]
            new_ms = trend[-1][0] + 1 if trend else first_ms
            starts = new_ms - monitor.window_ms, last_ms - monitor.window_ms + 1
            results = WindowHistory(self._worker_state, monitor).each_result(*starts)
            trend += (point(monitor, result) for result in results)
            self._trends[monitor.id] = trend
            return trend
