"""What one worker knows of the present. Workers of different releases exchange it as JSON."""

import threading
from collections.abc import Collection
from typing import Any

import msgspec

from consumers.board import Board
from consumers.monitors.base import Monitor
from consumers.monitors.windowed import WindowMonitor
from consumers.stages.merger import Json, View
from consumers.units import epoch_ms
from consumers.web.archive import Archive
from consumers.web.health import Health, Meter
from consumers.web.refusal import Refusal
from consumers.web.screen import Point

_TREND_WINDOWS = 60


class Part(msgspec.Struct):
    """One monitor on one shard."""

    monitor: str
    id: str
    shard: int
    alerts: list[Json] = []
    latest: Json | None = None
    current: Json | None = None
    recent: list[Json] = []
    watermark_ms: int | None = None
    grace_ms: int = 0
    failure: str | None = None
    trend: list[Point] = []


class Report(msgspec.Struct):
    health: Health
    parts: list[Part]


def point(result: Json) -> Point:
    """A window's one estimate or, where it has many, its exact total."""
    names = ("estimate", "lower", "upper") if "estimate" in result else ("total",) * 3
    estimate, lower, upper = (float(result[name]) for name in names)
    return epoch_ms(result["window_end"]), estimate, lower, upper


class Reporter:
    def __init__(self, board: Board, meter: Meter) -> None:
        self._board, self._meter = board, meter
        self._trends: dict[bytes, list[Point]] = {}  # Final results never change.
        self._trends_lock = threading.Lock()

    def report(self, names: Collection[str]) -> Report:
        """Blocks while shards are busy. A shard that is not held here has no parts."""
        board, parts = self._board, []
        for monitor in board.plan.by_id.values():
            for number in board.shards_of(monitor) if monitor.name in names else ():
                if part := self._part(monitor, number):
                    parts.append(part)
        return Report(self._meter.health(), parts)

    def _part(self, monitor: Monitor, number: int) -> Part | None:
        if not (shard := self._board.shards.get(number)):
            return None
        view = shard.view(monitor) or View()
        part = Part(monitor.name, monitor.id.hex(), number, view.alerts, view.latest, view.current)
        part.recent, part.watermark_ms, part.grace_ms = (
            view.recent,
            view.watermark_ms,
            view.grace_ms,
        )
        part.failure = shard.failure(monitor)
        if part.latest and isinstance(monitor, WindowMonitor):
            try:
                part.trend = self._trend(monitor, epoch_ms(part.latest["window_end"]))
            except Refusal:
                return None
        # A shard that was closed meanwhile would pass for one with no results and no alerts.
        return part if self._board.shards.get(number) is shard else None

    def _trend(self, monitor: WindowMonitor[Any], last_ms: int) -> list[Point]:
        """The windows that end in the last few steps up to `last_ms`."""
        first_ms = last_ms - (_TREND_WINDOWS - 1) * monitor.pane_ms
        with self._trends_lock:
            trend = [p for p in self._trends.get(monitor.id, ()) if first_ms <= p[0] <= last_ms]
            new_ms = trend[-1][0] + 1 if trend else first_ms
            starts = new_ms - monitor.window_ms, last_ms - monitor.window_ms + 1
            trend += map(point, Archive(self._board, monitor).each_result(*starts))
            self._trends[monitor.id] = trend
            return trend
