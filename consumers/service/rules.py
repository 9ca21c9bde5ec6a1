"""Turns [[alerts]] tables into rules, each with the monitor that it watches."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import msgspec

from consumers.core.config.alert import AlertConfig
from consumers.core.errors import ConfigError, printable, suggest
from consumers.core.monitor import Monitor
from consumers.core.units import SECOND, Duration
from consumers.events.alerts.deviation import DeviationRule
from consumers.events.alerts.doubts import doubts
from consumers.events.alerts.levels import AboveRule, LevelRule, RateRule, ShareRule
from consumers.events.alerts.rule import Rule
from consumers.events.alerts.silence import KeySilenceRule, StreamSilenceRule
from consumers.events.alerts.watcher import RuleWatcher
from consumers.events.monitor import WindowMonitor
from consumers.events.other_ends import OtherEnds
from consumers.events.windows.merger import WindowMerger
from consumers.flows.format import Flows
from consumers.flows.other_end import other_end
from consumers.flows.utilisation import UtilisationRule
from consumers.runtime.plan import MergerFactory, stream_named

_LEVEL_RULES: dict[str, type[LevelRule]] = {
    "above": AboveRule,
    "share_above": ShareRule,
    "rate_above": RateRule,
    "utilisation_above": UtilisationRule,
    "deviation": DeviationRule,
}

_GUARD_SILENCE = Duration(30 * SECOND)
_GUARD_GRACES = 3


class BoundRule(NamedTuple):
    monitor: WindowMonitor[Any]  # In whose merger it runs.
    rule: Rule


def bind(
    config: AlertConfig, monitors: Mapping[str, Monitor], streams: Collection[str]
) -> BoundRule:
    if config.monitor is None:
        return _stream_silence(config, stream_named(config.stream, streams), monitors)
    monitor = monitors.get(config.monitor)
    if monitor is None:
        hint = suggest(config.monitor, monitors)
        raise ConfigError(f'no monitor "{printable(config.monitor)}". {hint}')
    if not isinstance(monitor, WindowMonitor):
        raise ConfigError(f'"{monitor.name}" has no windows for a rule to watch')
    if config.silent_for:
        return BoundRule(monitor, KeySilenceRule(config, monitor))
    is_rate = config.rate_above or config.utilisation_above
    if is_rate and monitor.source.duration_field and monitor.config.weight:
        monitor = _prorated(monitor)
    return BoundRule(monitor, _LEVEL_RULES[config.condition](config, monitor))


def silence_guards(rules: Sequence[BoundRule], monitors: Mapping[str, Monitor]) -> list[BoundRule]:
    """Rules cannot resolve on a silent stream, so every stream with rules gets one for that."""
    guarded = {each.monitor.config.stream for each in rules if each.rule.config.monitor is None}
    return [
        _stream_silence(
            AlertConfig(name=f"{name}-silent", silent_for=_GUARD_SILENCE),
            name,
            monitors,
            _GUARD_GRACES,
        )
        for name in dict.fromkeys(each.monitor.config.stream for each in rules)
        if name not in guarded
    ]


def rules_by_monitor(rules: Sequence[BoundRule]) -> dict[WindowMonitor[Any], list[Rule]]:
    """Rules that each made a prorated copy of one monitor share the first copy."""
    first = {each.monitor.id: each.monitor for each in reversed(rules)}
    return {
        first[own]: [each.rule for each in rules if each.monitor.id == own]
        for own in dict.fromkeys(each.monitor.id for each in rules)
    }


def sample_other_ends(monitor: WindowMonitor[Any], rules: Sequence[Rule]) -> None:
    """Have ingest sample where heavy hitters' flows go, if a rule can fire for one of them."""
    config, source = monitor.config, monitor.source
    fields = *config.group_by, *config.key
    judges_keys = any(isinstance(rule, LevelRule) and not rule.config.total for rule in rules)
    is_wanted = judges_keys and config.kind == "heavy_hitters" and isinstance(source, Flows)
    if is_wanted and (end := other_end(fields)):
        monitor.other_ends = OtherEnds(end, fields, monitor.selection, source.context)


def warnings_of(rules: Sequence[BoundRule]) -> Iterator[str]:
    """Of rules that are accepted, but cannot mean what they say."""
    for monitor, rule in rules:
        found = list(doubts(rule.config, monitor)) if rule.config.monitor else []
        if isinstance(rule, UtilisationRule):
            found += rule.doubts()
        yield from (f'alert "{rule.config.name}": {text}' for text in found)


def merger_with(monitor: WindowMonitor[Any], rules: Sequence[Rule]) -> MergerFactory:
    return partial(WindowMerger, monitor, watcher=partial(RuleWatcher, monitor, rules))


def _stream_silence(
    config: AlertConfig, stream: str, monitors: Mapping[str, Monitor], graces: int = 0
) -> BoundRule:
    # Always the first that can have rules, so that adding one does not move this state.
    for monitor in monitors.values():
        if isinstance(monitor, WindowMonitor) and monitor.config.stream == stream:
            return BoundRule(monitor, StreamSilenceRule(config, monitor.name, stream, graces))
    raise ConfigError(f'the stream "{stream}" has no windowed monitor')


def _prorated(monitor: WindowMonitor[Any]) -> WindowMonitor[Any]:
    """A copy that keeps the rates of lighter keys too, and publishes no results of its own."""
    if monitor.config.prorate:
        return monitor
    config = msgspec.structs.replace(monitor.config, prorate=True)
    return type(monitor)(config, monitor.source).hidden()
