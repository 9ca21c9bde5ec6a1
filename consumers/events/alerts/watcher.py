"""Runs a monitor's rules inside its merger."""

from collections.abc import Sequence
from typing import Any

import msgspec

from consumers.core.messages.alerts import Alert
from consumers.events.alerts.readings import Readings
from consumers.events.alerts.rule import Publish, Rule, RuleState, as_output
from consumers.events.monitor import WindowMonitor
from consumers.events.windows.partials import Span
from consumers.events.windows.summary import Summary
from consumers.events.windows.watermarks import Watermarks


class RuleWatcher:
    def __init__(
        self,
        monitor: WindowMonitor[Any],
        rules: Sequence[Rule],
        saved: bytes | None,
        publish: Publish,
    ) -> None:
        self._monitor, self._publish = monitor, publish
        self.reads_rates = any(rule.reads_rates for rule in rules)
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
        readings = Readings(self._monitor, summary, previous, span, final=final, idle=idle)
        for rule, state in self._rules:
            if window := readings.view(rule):
                rule.on_window(state, window, self._publish)

    def on_records(self, now_ms: int) -> None:
        for rule, state in self._rules:
            rule.on_records(state, now_ms, self._publish)

    def on_heartbeat(self, now_ms: int, watermarks: Watermarks) -> None:
        self._resolve_orphans()
        for rule, state in self._rules:
            rule.on_heartbeat(state, now_ms, watermarks, self._publish)

    def resolve_all(self) -> None:
        self._resolve_orphans()
        self._orphans, self._rules = {rule.config.name: state for rule, state in self._rules}, []
        self._resolve_orphans()

    def firing(self) -> list[Alert]:
        return [alert for _, state in self._rules for alert in _firing(state)]

    def save(self) -> bytes:
        states = {rule.config.name: state for rule, state in self._rules}
        # JSON, because a key or a total may be too large for MessagePack's integers.
        return msgspec.json.encode(self._orphans | states)

    def _resolve_orphans(self) -> None:
        while self._orphans:
            for alert in _firing(self._orphans.popitem()[1]):
                ending = {"state": "resolved", "summary": "the rule was removed or changed"}
                self._publish(as_output(msgspec.structs.replace(alert, **ending)))


def _firing(state: RuleState) -> list[Alert]:
    return [track.alert for track in state.tracks.values() if track.alert]
