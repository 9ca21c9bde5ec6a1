"""Runs a monitor's rules inside its merger."""

from collections.abc import Callable, Sequence
from typing import Any

import msgspec

from consumers.core.messages.alerts import Alert
from consumers.core.messages.results import Reading, WindowResult
from consumers.events.alerts.rule import Publish, Rule, RuleState, WindowView, as_output
from consumers.events.monitor import WindowMonitor
from consumers.events.windows.partials import Span
from consumers.events.windows.summary import Summary
from consumers.events.windows.watermarks import Watermarks

_DEPTHS = (16, 128, 1000)  # How many keys to ask a monitor for, until rules have seen enough.


class RuleWatcher:
    def __init__(
        self,
        monitor: WindowMonitor[Any],
        rules: Sequence[Rule],
        saved: bytes | None,
        publish: Publish,
    ) -> None:
        self._monitor, self._publish = monitor, publish
        stored = msgspec.json.decode(saved, type=dict[str, RuleState]) if saved else {}
        self._rules: list[tuple[Rule, RuleState]] = []
        for rule in rules:
            name, condition = rule.config.name, rule.config.condition
            fits = name in stored and stored[name].condition == condition
            self._rules.append((rule, stored.pop(name) if fits else RuleState(condition)))
        self._orphans = stored

    def on_window(
        self, summary: Summary, previous: Summary | None, span: Span, *, final: bool, idle: bool
    ) -> None:
        reports: dict[int, list[Reading]] = {}

        def read(matters: Callable[[Reading], bool]) -> list[Reading]:
            for depth in _DEPTHS:
                if depth not in reports:
                    result = self._monitor.result(
                        summary, previous, span, final=final, top=depth, all_groups=True
                    )
                    reports[depth] = _readings(result)
                if sum(map(matters, reports[depth])) < depth:
                    break
            return reports[depth]

        counts = summary.records, summary.total, summary.incomplete
        window = WindowView(span, self._monitor.pane_ms, final, *counts, idle, read)
        for rule, state in self._rules:
            rule.on_window(state, window, self._publish)

    def on_records(self, now_ms: int) -> None:
        for rule, state in self._rules:
            rule.on_records(state, now_ms, self._publish)

    def on_heartbeat(self, now_ms: int, watermarks: Watermarks) -> None:
        while self._orphans:
            for alert in _firing(self._orphans.popitem()[1]):
                ending = {"state": "resolved", "summary": "the rule was removed or changed"}
                self._publish(as_output(msgspec.structs.replace(alert, **ending)))
        for rule, state in self._rules:
            rule.on_heartbeat(state, now_ms, watermarks, self._publish)

    def firing(self) -> list[Alert]:
        return [alert for _, state in self._rules for alert in _firing(state)]

    def save(self) -> bytes:
        states = {rule.config.name: state for rule, state in self._rules}
        # JSON, because a key or a total may be too large for MessagePack's integers.
        return msgspec.json.encode(self._orphans | states)


def _firing(state: RuleState) -> list[Alert]:
    return [track.alert for track in state.tracks.values() if track.alert]


def _readings(result: WindowResult) -> list[Reading]:
    if result.error:
        raise RuntimeError(result.error)  # No readings would pass for a window with no keys.
    total = result.total  # A sample estimates nothing, but has its exact total.
    return [Reading({}, *[total] * 4)] if result.samples is not None else list(result.readings())
