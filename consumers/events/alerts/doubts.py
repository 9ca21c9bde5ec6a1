"""Rules that are accepted, but cannot mean what they say."""

from collections.abc import Iterator
from typing import Any

from consumers.core import rate_units
from consumers.core.config.alert import AlertConfig
from consumers.events.alerts.levels import judged_fields
from consumers.events.alerts.readings import MOST_KEYS
from consumers.events.monitor import WindowMonitor

_SINGLE_NUMBERS = ("distinct", "f2", "count", "sample")  # Kinds that list no keys.


def doubts(config: AlertConfig, monitor: WindowMonitor[Any]) -> Iterator[str]:
    """Each says what the rule does in fact, and what to change."""
    kind, name = monitor.config.kind, f'"{monitor.name}"'
    is_single = kind in _SINGLE_NUMBERS
    has_keys = bool(monitor.config.group_by if is_single else judged_fields(config, monitor))
    if config.share_above:
        yield from _of_share(config.share_above, monitor)
    is_traffic = config.rate_above and rate_units.parse_rate(config.rate_above)[1] != rate_units.ANY
    if is_traffic and not (monitor.sums_weights or config.total):
        yield (
            f"the number that {name} gives is no amount of traffic, so it has no rate. "
            'Use "above", or add total = true to judge the traffic'
        )
    if config.silent_for and not has_keys:
        yield (
            f"it never fires, because it finds no keys in {name} that could go missing. "
            'Give the monitor a "group_by", or watch the "stream" instead'
        )
    elif (config.allow or config.thresholds) and not has_keys:
        yield (
            f'"allow" and "thresholds" match nothing, because it judges one number of {name}. '
            'Leave traffic out with the monitor\'s "where"'
        )


def _of_share(share: float, monitor: WindowMonitor[Any]) -> Iterator[str]:
    kind, name = monitor.config.kind, f'"{monitor.name}"'
    if kind in ("count", "sample"):
        yield f'it always fires, because {name} gives only the whole total. Use "above"'
    elif not monitor.sums_weights:
        yield f'the number that {name} gives is no share of its total. Use "above" or "deviation"'
    elif kind == "majority" and share < 0.5:
        yield f'{name} finds only a key with over half of the total. Use the kind "heavy_hitters"'
    elif share < 1 / MOST_KEYS:
        yield (
            f"it can miss keys, because a rule sees only the {MOST_KEYS:,} largest. "
            f"Raise share_above to {1 / MOST_KEYS:g}"
        )
    elif kind == "heavy_hitters" and share < monitor.epsilon:
        yield (
            f"it can miss keys, because {name} may overlook a share of {monitor.epsilon:g}. "
            f'Lower the monitor\'s "epsilon" to under {share:g}'
        )
