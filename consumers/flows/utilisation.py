"""The rule that holds a rate against the speed of its interface."""

from collections.abc import Iterator
from typing import Any, cast

from consumers.core.config.alert import AlertConfig, Level
from consumers.core.errors import printable
from consumers.core.messages.results import Reading
from consumers.events.alerts.levels import AboveRule, judged_fields, share_of
from consumers.events.alerts.rule import RuleState, WindowView
from consumers.events.monitor import WindowMonitor
from consumers.events.other_ends import named
from consumers.flows.format import Flows

_ROUTERS = ("sampler_address", "router")
_INTERFACES = ("in_if", "out_if", "in_if_name", "out_if_name")
_OF_A_LINK = (*_ROUTERS, *_INTERFACES, "in_if_external", "out_if_external")


class UtilisationRule(AboveRule):
    """Traffic on an interface whose speed is not given never fires."""

    unit = "share"
    reads_rates = True

    def __init__(self, config: AlertConfig, monitor: WindowMonitor[Any]) -> None:
        source, fields = monitor.source, judged_fields(config, monitor)
        routers, interfaces = ([f for f in fields if f in own] for own in (_ROUTERS, _INTERFACES))
        is_one_way = len({name.partition("_")[0] for name in interfaces}) == 1
        has_rates = isinstance(source, Flows) and (config.total or monitor.rated_keys)
        if not (routers and is_one_way and has_rates and monitor.config.weight == "bytes"):
            raise ValueError(
                'utilisation_above needs a heavy_hitters monitor with weight = "bytes" and one '
                f"interface in its {'group_by' if config.total else 'key or group_by'}, "
                'such as ["sampler_address", "in_if"]'
            )
        self._context = cast(Flows, source).context
        if not self._context.has_speeds:
            raise ValueError(
                "utilisation_above needs a speed under [[routers]], such as "
                'interfaces = { 7 = { name = "transit-a", speed = "10 Gbps" } }'
            )
        self._router, self._interface = routers[0], interfaces[0]
        self._fields, self._group_by = fields, monitor.config.group_by
        super().__init__(config, monitor)

    def doubts(self) -> Iterator[str]:
        if parts := [field for field in self._fields if field not in _OF_A_LINK]:
            link = self._router, self._interface
            remedy = "Add total = true"
            if not {*link} <= {*self._group_by} <= {*_OF_A_LINK}:
                remedy = f'Give the monitor group_by = ["{link[0]}", "{link[1]}"]'
                remedy += "" if self.config.total else ", and the rule total = true"
            yield (
                f"it holds each {printable(' and '.join(parts))} against the speed of the whole "
                f"link, so it is silent when several fill the link together. {remedy}"
            )
        if self.thresholds.default == 1:
            yield "a link cannot carry more than its speed. Use a level such as 0.9"

    def behind(self, window: WindowView, reading: Reading) -> str:
        if not self.config.total:
            return super().behind(window, reading)
        if not (largest := window.largest(reading.key)):
            return ""
        rate = self.show_amount(largest.estimate)
        return f"of which the largest is {named(largest.key, self.context)} with {rate}"

    def parse(self, level: Level) -> float:
        return share_of(super().parse(level))

    def show(self, value: float) -> str:
        return f"{value:.1%}"

    def matters(self, state: RuleState, window: WindowView, reading: Reading) -> bool:
        return True  # A smaller reading may be of a slower interface.

    def scale(self, state: RuleState, window: WindowView, reading: Reading) -> float | None:
        router, index = reading.key.get(self._router), reading.key.get(self._interface)
        found = None if router is None or index is None else self._context.interface(router, index)
        if not (found and found.speed_bps):
            return 0
        return 8000 / (window.span[1] - window.span[0]) / found.speed_bps
