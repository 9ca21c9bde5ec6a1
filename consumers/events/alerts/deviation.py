"""The rule that learns what is usual for each key."""

import math
from typing import Any

from consumers.core.config.alert import AlertConfig
from consumers.core.messages.results import Reading
from consumers.events.alerts.levels import LevelRule, Verdict
from consumers.events.alerts.rule import MAX_KEYS, Baseline, RuleState, WindowView, identify
from consumers.events.alerts.thresholds import ALLOWED
from consumers.events.monitor import WindowMonitor

_MIN_SPREAD = 0.1  # Of the logarithm: a steady series must not fire on a few percent.


class DeviationRule(LevelRule):
    """So many standard deviations from a moving baseline, on a logarithmic scale."""

    def __init__(self, config: AlertConfig, monitor: WindowMonitor[Any]) -> None:
        super().__init__(config, monitor)
        # Sliding windows overlap, so it takes more of them to see as much.
        self._memory = config.learn * monitor.window_ms // monitor.pane_ms
        self._warm_up = max(self._memory // 3, 2)

    def judge(self, state: RuleState, window: WindowView, reading: Reading) -> Verdict | None:
        baseline = state.baselines.get(identify(reading.key))
        if baseline is None or baseline.windows <= self._warm_up:
            return None
        if self.thresholds.of(reading.key) == ALLOWED:
            return Verdict(*reading[1:4], ALLOWED, False, True)
        low, high = self._band(baseline, self.thresholds.default)
        clear_low, clear_high = self._band(baseline, self.thresholds.default * self.clear_ratio)
        # An open window is still small, so only a final one can be too low.
        watch_low = self.config.direction != "up" and window.final and not window.incomplete
        watch_high = self.config.direction != "down"
        is_low = watch_low and reading.estimate < clear_low
        is_high = watch_high and reading.estimate > clear_high
        crossed = (watch_low and reading.upper < low) or (watch_high and reading.lower > high)
        threshold = low if is_low or not watch_high else high
        return Verdict(*reading[1:4], threshold, crossed, not (is_low or is_high))

    def learn(self, state: RuleState, window: WindowView, readings: list[Reading]) -> None:
        if window.incomplete or window.stream_is_idle:
            return
        for reading in readings:
            name = identify(reading.key)
            if name not in state.baselines:
                # A key's first window is often only part of one, so it is passed over.
                if len(state.baselines) < MAX_KEYS:
                    state.baselines[name] = Baseline()
                continue
            baseline = state.baselines[name]
            gap = math.log1p(abs(reading.estimate)) - baseline.mean
            baseline.windows += 1
            weight = 1 / min(baseline.windows, self._memory)
            reach = self.thresholds.default * self._spread(baseline)
            if baseline.windows > self._warm_up and abs(gap) > reach:
                # An incident must not become normal quickly, but a lasting change must in the end.
                baseline.mean += weight * math.copysign(self._spread(baseline), gap)
            else:
                baseline.mean += weight * gap
                baseline.variance = (1 - weight) * (baseline.variance + weight * gap**2)

    def _spread(self, baseline: Baseline) -> float:
        # Small counts scatter like a Poisson variable, however steady they have been so far.
        return max(math.sqrt(baseline.variance), _MIN_SPREAD, math.exp(-baseline.mean / 2))

    def _band(self, baseline: Baseline, deviations: float) -> tuple[float, float]:
        reach = deviations * self._spread(baseline)
        return math.expm1(baseline.mean - reach), math.expm1(min(baseline.mean + reach, 700))
