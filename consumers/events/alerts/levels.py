"""Rules that fire when a key's value crosses a level: absolute, a share or a rate."""

import math
from abc import abstractmethod
from collections.abc import Container, Iterator
from typing import Any, NamedTuple

from consumers.core import rate_units
from consumers.core.config.alert import AlertConfig, Level
from consumers.core.errors import printable
from consumers.core.messages.results import Reading
from consumers.core.units import SECOND, iso_time, with_prefix
from consumers.events.alerts.combinations import Combinations
from consumers.events.alerts.rule import (
    MAX_KEYS,
    KeyState,
    Publish,
    Rule,
    RuleState,
    WindowView,
    identify,
)
from consumers.events.alerts.thresholds import ALLOWED, Thresholds
from consumers.events.monitor import WindowMonitor
from consumers.events.other_ends import named

_CLEAR_RATIO = 0.8
_SHARE_MIN_RECORDS = 1000
_RATE_OF_WEIGHT = {"bytes": (8, "bps"), "packets": (1, "pps")}


def judged_fields(config: AlertConfig, monitor: WindowMonitor[Any]) -> tuple[str, ...]:
    return (*monitor.config.group_by, *(() if config.total else monitor.config.key))


def thresholds_of(
    config: AlertConfig, monitor: WindowMonitor[Any], default: float, exceptions: dict[str, float]
) -> Thresholds:
    """With the rule's allow-list."""
    combinations = Combinations(judged_fields(config, monitor), monitor.source)
    exceptions = exceptions | dict.fromkeys(map(str, config.allow), ALLOWED)
    return Thresholds(default, exceptions, combinations, monitor.source.context)


def share_of(level: float) -> float:
    if level > 1:
        raise ValueError(f"a share is between 0 and 1, not {level:g}")
    return level


class Verdict(NamedTuple):
    """A reading in the rule's units, beside the levels that apply to it."""

    value: float
    lower: float
    upper: float
    threshold: float
    crossed: bool  # For certain, by its bound.
    cleared: bool
    remark: str = ""  # Why it cleared, if not by its value.


class LevelRule(Rule):
    """A key fires when its bound crosses the threshold, even in an open window.

    It resolves only on final windows, once it has been under the clearing threshold for `hold`.
    """

    unit = ""

    def __init__(self, config: AlertConfig, monitor: WindowMonitor[Any]) -> None:
        super().__init__(config, monitor.name)
        default = self.parse(getattr(config, config.condition))
        exceptions = {text: self.parse(level) for text, level in config.thresholds.items()}
        self.thresholds = thresholds_of(config, monitor, default, exceptions)
        self.context, self._window_ms = monitor.source.context, monitor.window_ms
        self._weight = monitor.config.weight or monitor.source.record_name
        self._reads_weights = monitor.sums_weights or config.total
        self.clear_ratio = _CLEAR_RATIO
        if config.clear_below is not None:
            if not 0 < self.parse(config.clear_below) <= default:
                raise ValueError(f"clear_below must be above 0 and at most {config.condition}")
            self.clear_ratio = self.parse(config.clear_below) / default

    def parse(self, level: Level) -> float:
        if isinstance(level, str) or not 0 <= level < math.inf:
            raise ValueError(
                f'a level of {self.config.condition} is a number, not "{printable(level)}"'
            )
        return float(level)

    def show(self, value: float) -> str:
        return with_prefix(value, self.unit) if self.unit else self.show_amount(value)

    def show_amount(self, amount: float) -> str:
        """One of the monitor's own numbers: traffic as a rate over the window."""
        if not self._reads_weights:
            return with_prefix(amount)
        if self._weight not in _RATE_OF_WEIGHT:
            return f"{with_prefix(amount)} {printable(self._weight)}"
        factor, unit = _RATE_OF_WEIGHT[self._weight]
        return with_prefix(amount * factor * SECOND / self._window_ms, unit)

    def behind(self, window: WindowView, reading: Reading) -> str:
        """What to add about the traffic of a key that fires, if anything."""
        return "" if self.config.total else window.other_end(reading)

    def absent(
        self, state: RuleState, window: WindowView, present: Container[str]
    ) -> Iterator[Reading]:
        """Readings for the keys that must be judged though the window does not list them."""
        for name, track in state.tracks.items():
            if name not in present:
                yield Reading(track.key, 0, 0, 0, window.total)

    @abstractmethod
    def judge(self, state: RuleState, window: WindowView, reading: Reading) -> Verdict | None:
        """None if the window says nothing about the key yet."""

    def matters(self, state: RuleState, window: WindowView, reading: Reading) -> bool:
        """False only if smaller readings can neither fire nor keep an alert firing."""
        return True

    def on_window(self, state: RuleState, window: WindowView, publish: Publish) -> None:
        found = window.readings(lambda reading: self.matters(state, window, reading))
        readings = {identify(reading.key): reading for reading in found}
        readings |= {identify(own.key): own for own in self.absent(state, window, readings)}
        for name, reading in readings.items():
            if verdict := self.judge(state, window, reading):
                self._step(state, name, reading, verdict, window, publish)
        if window.final:
            state.last_total = window.total
            self.learn(state, window, found)

    def learn(self, state: RuleState, window: WindowView, readings: list[Reading]) -> None: ...

    def _step(
        self,
        state: RuleState,
        name: str,
        reading: Reading,
        verdict: Verdict,
        window: WindowView,
        publish: Publish,
    ) -> None:
        track, (start_ms, end_ms) = state.tracks.get(name), window.span
        crossed = verdict.crossed and window.total >= self.config.min_total
        if crossed and (
            track is None or (not track.alert and end_ms - track.high_ms > window.step_ms)
        ):
            if track is None and len(state.tracks) >= MAX_KEYS:
                return
            track = state.tracks[name] = KeyState(reading.key, start_ms, end_ms)
        if track is None:
            return
        if crossed or (track.alert and not verdict.cleared):
            if end_ms >= track.high_ms:
                track.high_ms, track.records = end_ms, window.records or track.records
            lasted_ms = end_ms - (0 if window.final else window.step_ms) - track.since_ms
            if not track.alert and lasted_ms >= self.config.fire_after:
                self._tell(track, True, reading, verdict, window, publish)
        elif not window.final or end_ms <= track.since_ms:
            return
        elif not track.alert:
            if end_ms > track.high_ms:
                del state.tracks[name]
        elif end_ms - track.high_ms >= max(self.config.hold, 1) and self._is_over(
            state, track, reading, window
        ):
            self._tell(track, False, reading, verdict, window, publish)
            del state.tracks[name]

    def _is_over(
        self, state: RuleState, track: KeyState, reading: Reading, window: WindowView
    ) -> bool:
        """A window that lacks records, because they were lost or stopped coming, proves less."""
        if window.incomplete:
            return False
        if not window.stream_is_idle or window.records >= track.records:
            return True
        scale = track.records / max(window.records, 1)
        verdict = self.judge(state, window, Reading(reading.key, *(n * scale for n in reading[1:])))
        return verdict is not None and verdict.cleared

    def _tell(
        self,
        track: KeyState,
        firing: bool,
        reading: Reading,
        verdict: Verdict,
        window: WindowView,
        publish: Publish,
    ) -> None:
        value, lower, upper, threshold = verdict[:4]
        who = f"{named(track.key, self.context)} in {self.monitor}" if track.key else self.monitor
        notes = [self.show_amount(reading.estimate)] if self.unit == "share" else []
        if self.show(lower) != self.show(upper):
            notes.insert(0, f"{self.show(lower)} to {self.show(upper)}")
        bounds = f" ({'; '.join(notes)})" if notes else ""
        start, end = map(iso_time, window.span)
        limit = (
            "it is on the allow-list"
            if threshold == ALLOWED
            else f"the threshold is {self.show(threshold)}"
        )
        summary = f"{who} is {'at' if firing else 'back at'} {self.show(value)}{bounds}"
        summary += f"{'' if window.final else ' so far'} for {start} to {end}"
        if firing and (behind := self.behind(window, reading)):
            summary += f", {behind}"
        summary = f"{who} {verdict.remark}" if verdict.remark else f"{summary}; {limit}"
        numbers = {"value": value, "lower": lower, "upper": upper}
        numbers["threshold"] = self.thresholds.default if threshold == ALLOWED else threshold
        self.announce(
            track,
            firing,
            window.span,
            publish,
            final=window.final,
            **numbers,
            unit=self.unit,
            summary=summary,
        )


class AboveRule(LevelRule):
    """A fixed level. A negative estimate, such as a fall, counts by its size once it is final."""

    def scale(self, state: RuleState, window: WindowView, reading: Reading) -> float | None:
        return 1

    def matters(self, state: RuleState, window: WindowView, reading: Reading) -> bool:
        size = max(abs(reading.lower), abs(reading.upper)) * (
            self.scale(state, window, reading) or 0
        )
        return size >= self.thresholds.lowest * self.clear_ratio

    def judge(self, state: RuleState, window: WindowView, reading: Reading) -> Verdict | None:
        scale = self.scale(state, window, reading)
        if scale is None or (reading.estimate < 0 and not window.final):
            return None
        value, lower, upper = (number * scale for number in reading[1:4])
        threshold = self.thresholds.of(reading.key)
        crossed = max(lower, -upper) > threshold
        return Verdict(
            value, lower, upper, threshold, crossed, abs(value) <= threshold * self.clear_ratio
        )


class ShareRule(AboveRule):
    unit = "share"

    def parse(self, level: Level) -> float:
        return share_of(super().parse(level))

    def show(self, value: float) -> str:
        return f"{value:.1%}"

    def scale(self, state: RuleState, window: WindowView, reading: Reading) -> float | None:
        if min(reading.total, window.total) <= 0:
            return 0 if window.final else None
        if window.final:
            return 1 / reading.total
        # A window's first records have large shares of it, so an open window is taken to become
        # at least as large as the last one.
        if state.last_total is None:
            return 1 / reading.total if window.records >= _SHARE_MIN_RECORDS else None
        return window.total / max(state.last_total, window.total) / reading.total


class RateRule(AboveRule):
    def __init__(self, config: AlertConfig, monitor: WindowMonitor[Any]) -> None:
        self._unit = rate_units.parse_rate(config.rate_above)[1]
        self.unit, weight = self._unit.symbol, monitor.config.weight
        if monitor.source.usual_weights:
            fits = self._unit is rate_units.ANY or self._unit.weight == weight
        else:
            fits = self._unit is rate_units.ANY or bool(self._unit.weight) == bool(weight)
        if not fits:
            counts = f'weighs by "{weight}"' if weight else "has no weight"
            raise ValueError(
                f'{self.unit} does not fit the monitor "{monitor.name}", which {counts}'
            )
        self.reads_rates = monitor.rates is not None
        super().__init__(config, monitor)

    def parse(self, level: Level) -> float:
        amount, unit = rate_units.parse_rate(level)
        if unit.weight != self._unit.weight:
            raise ValueError(f'"{printable(level)}" cannot be compared with {self.unit}')
        return amount * self._unit.per_weight / unit.per_weight

    def scale(self, state: RuleState, window: WindowView, reading: Reading) -> float | None:
        return self._unit.per_weight * 1000 / (window.span[1] - window.span[0])
