"""The rule that holds a rate against the speed of its interface."""

from typing import Any, cast

from consumers.core.config.alert import AlertConfig, Level
from consumers.core.messages.results import Reading
from consumers.events.alerts.levels import AboveRule, judged_fields, share_of
from consumers.events.alerts.rule import RuleState, WindowView
from consumers.events.monitor import WindowMonitor
from consumers.flows.format import Flows

_ROUTERS = ("sampler_address", "router")
_INTERFACES = ("in_if", "out_if", "in_if_name", "out_if_name")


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
        super().__init__(config, monitor)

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
