"""Turns [[alerts]] tables into rules on a plan's monitors."""

from functools import partial
from typing import Any

import msgspec

from consumers.core.config.alert import AlertConfig
from consumers.core.errors import ConfigError, printable, suggest
from consumers.core.units import SECOND, Duration
from consumers.events.alerts.deviation import DeviationRule
from consumers.events.alerts.levels import AboveRule, LevelRule, RateRule, ShareRule
from consumers.events.alerts.rule import Rule
from consumers.events.alerts.silence import KeySilenceRule, StreamSilenceRule
from consumers.events.alerts.watcher import RuleWatcher
from consumers.events.monitor import WindowMonitor
from consumers.events.windows.merger import WindowMerger
from consumers.flows.utilisation import UtilisationRule
from consumers.runtime.plan import Plan, Stream

_LEVEL_RULES: dict[str, type[LevelRule]] = {
    "above": AboveRule,
    "share_above": ShareRule,
    "rate_above": RateRule,
    "utilisation_above": UtilisationRule,
    "deviation": DeviationRule,
}


class RuleWiring:
    def __init__(self, plan: Plan) -> None:
        self._plan = plan
        self._rules: dict[WindowMonitor[Any], list[Rule]] = {}
        self._guarded: set[str] = set()  # Streams that have a silence rule.

    def add(self, config: AlertConfig) -> None:
        if config.monitor is None:
            self._add_silence(config, self._plan.stream(config.stream))
            return
        monitor = self._plan.monitors.get(config.monitor)
        if monitor is None:
            hint = suggest(config.monitor, self._plan.monitors)
            raise ConfigError(f'no monitor "{printable(config.monitor)}". {hint}')
        if not isinstance(monitor, WindowMonitor):
            raise ConfigError(f'"{monitor.name}" has no windows for a rule to watch')
        if config.silent_for:
            self._attach(monitor, KeySilenceRule(config, monitor))
            return
        is_rate = config.rate_above or config.utilisation_above
        if is_rate and monitor.source.is_flows and monitor.config.weight:
            monitor = self._prorated(monitor)
        self._attach(monitor, _LEVEL_RULES[config.condition](config, monitor))

    def finish(self) -> None:
        """Rules cannot resolve on a silent stream, so every stream with rules gets one for that."""
        for name in dict.fromkeys(monitor.config.stream for monitor in self._rules):
            if name not in self._guarded:
                config = AlertConfig(name=f"{name}-silent", silent_for=Duration(30 * SECOND))
                self._add_silence(config, self._plan.streams[name], graces=3)

    def _add_silence(self, config: AlertConfig, stream: Stream, graces: int = 0) -> None:
        # Always the first that can have rules, so that adding one does not move this state.
        monitor = next((m for m in stream.monitors if isinstance(m, WindowMonitor)), None)
        if monitor is None:
            raise ConfigError(f'the stream "{stream.name}" has no windowed monitor')
        self._guarded.add(stream.name)
        self._attach(monitor, StreamSilenceRule(config, monitor.name, stream.name, graces))

    def _attach(self, monitor: WindowMonitor[Any], rule: Rule) -> None:
        rules = self._rules.setdefault(monitor, [])
        rules.append(rule)
        monitor.urgent = True
        monitor.rates_are_watched |= rule.reads_rates
        watcher = partial(RuleWatcher, monitor, rules)
        self._plan.mergers[monitor.id] = partial(WindowMerger, monitor, watcher=watcher)
        self._plan.alerts.append(rule.config)

    def _prorated(self, monitor: WindowMonitor[Any]) -> WindowMonitor[Any]:
        """A twin that keeps the rates of lighter keys too, and publishes no results of its own."""
        if monitor.config.prorate:
            return monitor
        config = msgspec.structs.replace(monitor.config, prorate=True)
        twin = type(monitor)(config, monitor.source)
        twin.hide()
        monitors = self._plan.streams[monitor.config.stream].monitors
        for existing in monitors:
            if existing.id == twin.id and isinstance(existing, WindowMonitor):
                return existing
        monitors.append(twin)
        return twin
