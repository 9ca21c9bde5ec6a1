"""The rule that learns what is usual for each key."""

import math
import statistics
from collections.abc import Container, Iterator
from typing import Any

import msgspec

from consumers.core.config.alert import AlertConfig
from consumers.core.messages.results import Reading
from consumers.events.alerts.levels import LevelRule, Verdict
from consumers.events.alerts.rule import MAX_KEYS, Baseline, RuleState, WindowView, identify
from consumers.events.alerts.thresholds import ALLOWED
from consumers.events.monitor import WindowMonitor

_MIN_SPREAD = 0.1  # Of the logarithm: a steady series must not fire on a few percent.
_HUGE = 10  # A new key is at least so many times the usual newcomer.
_GONE_AFTER = 10  # Times `learn` windows. A key that is missing for so long is gone for good.


class DeviationRule(LevelRule):
    """So many standard deviations from a moving baseline, on a logarithmic scale."""

    def __init__(self, config: AlertConfig, monitor: WindowMonitor[Any]) -> None:
        super().__init__(config, monitor)
        # Sliding windows overlap, so it takes more of them to see as much.
        self._memory = config.learn * monitor.window_ms // monitor.pane_ms
        self._warm_up = max(self._memory // 3, 2)

    def absent(
        self, state: RuleState, window: WindowView, present: Container[str]
    ) -> Iterator[Reading]:
        """A steady key that vanishes has fallen, unless it may merely be unlisted."""
        if not self._watches_low(window):
            yield from super().absent(state, window, present)
            return
        steady = (name for name, own in state.baselines.items() if self._is_steady(own))
        for name in dict.fromkeys((*state.tracks, *steady)):
            if name in present:
                continue
            key, baseline = msgspec.json.decode(name), state.baselines.get(name)
            # When the stream stops, its last window lacks the keys that were yet to come.
            most = None if window.stream_is_idle else window.unlisted(key)
            if most is not None or not self._could_fall(baseline):
                yield Reading(key, 0, 0, most or 0, window.total)

    def judge(self, state: RuleState, window: WindowView, reading: Reading) -> Verdict | None:
        baseline = state.baselines.get(identify(reading.key))
        if self.thresholds.of(reading.key) == ALLOWED:
            return Verdict(*reading[1:4], ALLOWED, False, True)
        if baseline is None or not self._is_learnt(baseline):
            return self._judge_newcomer(state, baseline, reading)
        low, high = self._band(baseline, self.thresholds.default)
        if self._is_gone(baseline) and not reading.estimate:
            remark = "has been missing for so long that it is taken to be gone for good"
            return Verdict(*reading[1:4], low, False, True, remark)
        clear_low, clear_high = self._band(baseline, self.thresholds.default * self.clear_ratio)
        watch_low = self._watches_low(window)
        watch_high = self.config.direction != "down"
        is_low = watch_low and reading.estimate < clear_low
        is_high = watch_high and reading.estimate > clear_high
        crossed = (watch_low and reading.upper < low) or (watch_high and reading.lower > high)
        threshold = low if is_low or not watch_high else high
        return Verdict(*reading[1:4], threshold, crossed, not (is_low or is_high))

    def _judge_newcomer(
        self, state: RuleState, own: Baseline | None, reading: Reading
    ) -> Verdict | None:
        """A key with too short a past is held against the keys that were new before it."""
        usual, deviations = state.newcomers, self.thresholds.default
        if not (usual and self._is_learnt(usual)) or self.config.direction == "down":
            return None
        high = max(
            max(self._band(past, deviations)[1], _HUGE * math.expm1(past.mean))
            for past in (usual, own or usual)
        )
        cleared = reading.estimate <= high * self.clear_ratio
        return Verdict(*reading[1:4], high, reading.lower > high, cleared)

    def learn(self, state: RuleState, window: WindowView, readings: list[Reading]) -> None:
        if window.incomplete or window.stream_is_idle:
            return
        named = {identify(reading.key): reading for reading in readings}
        self._learn_newcomers(state, {name: r for name, r in named.items() if r.key})
        self._note_presence(state, named)
        for name, reading in named.items():
            baseline, track = state.baselines.get(name), state.tracks.get(name)
            if track and not (baseline and self._is_learnt(baseline)):
                # A flood at a new key must not be all that it learns from, unless that lasts.
                if window.span[1] - track.since_ms < self._memory * window.step_ms:
                    continue
                if baseline is None:
                    self._make_room(state)
            if baseline:
                self._move(baseline, reading.estimate)
            elif len(state.baselines) < MAX_KEYS:
                # A key's first window is often only part of one, so it is passed over.
                state.baselines[name] = Baseline()

    def _note_presence(self, state: RuleState, present: Container[str]) -> None:
        if self.config.direction == "up":
            return
        for name, baseline in state.baselines.items():
            if name in present:
                baseline.streak, baseline.absent = 1 if baseline.absent else baseline.streak + 1, 0
            else:
                baseline.absent += 1

    def _learn_newcomers(self, state: RuleState, readings: dict[str, Reading]) -> None:
        if not readings:
            return
        if state.newcomers is None:
            state.newcomers = Baseline()  # In the first window, all keys are new.
            return
        sizes = {name: abs(reading.estimate) for name, reading in readings.items()}
        new = (size for name, size in sizes.items() if name not in state.baselines)
        # Where the keys seldom change, an ordinary one stands in.
        self._move(state.newcomers, max(statistics.median_low(sizes.values()), *new, 0))

    def _make_room(self, state: RuleState) -> None:
        calm = [name for name in state.baselines if name not in state.tracks]
        if calm and len(state.baselines) >= MAX_KEYS:
            del state.baselines[min(calm, key=lambda name: state.baselines[name].mean)]

    def _watches_low(self, window: WindowView) -> bool:
        """An open window is still small, so only a final one can be too low."""
        return self.config.direction != "up" and window.final and not window.incomplete

    def _is_steady(self, baseline: Baseline) -> bool:
        """It was in every window that is remembered. For other keys, a gap is nothing new."""
        is_unbroken = baseline.streak >= min(baseline.windows, self._memory)
        return is_unbroken and self._could_fall(baseline)

    def _could_fall(self, baseline: Baseline | None) -> bool:
        """Whether a value of 0 would be too low."""
        if baseline is None or not self._is_learnt(baseline) or self._is_gone(baseline):
            return False
        return self._band(baseline, self.thresholds.default)[0] > 0

    def _is_gone(self, baseline: Baseline) -> bool:
        return baseline.absent >= _GONE_AFTER * self._memory

    def _is_learnt(self, baseline: Baseline) -> bool:
        return baseline.windows > self._warm_up

    def _move(self, baseline: Baseline, value: float) -> None:
        gap = math.log1p(abs(value)) - baseline.mean
        baseline.windows += 1
        weight = 1 / min(baseline.windows, self._memory)
        reach = self.thresholds.default * self._spread(baseline)
        if self._is_learnt(baseline) and abs(gap) > reach:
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
