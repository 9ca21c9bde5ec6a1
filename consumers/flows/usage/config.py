"""The keys of a usage monitor's table."""

from typing import Annotated

from msgspec import Meta

from consumers.core.monitor import MonitorConfig
from consumers.core.rate_units import parse_rate
from consumers.core.units import DAY, Duration


class UsageConfig(MonitorConfig, frozen=True, kw_only=True):
    full_above: Annotated[float, Meta(gt=0, le=1)] = 0.8
    min_unusual: str = "1 Mbps"
    networks_where: str = ""
    max_series: Annotated[int, Meta(ge=2, le=100_000)] = 4000
    retention: Duration = Duration(400 * DAY)

    def __post_init__(self) -> None:
        if self.retention < DAY:
            raise ValueError('"retention" must be at least 1d')
        _ = self.min_unusual_bps

    @property
    def max_keys(self) -> int:
        """A link or a network has a series for each direction."""
        return self.max_series // 2

    @property
    def min_unusual_bps(self) -> float:
        try:
            amount, unit = parse_rate(self.min_unusual)
            if unit.weight != "bytes" or not amount:
                raise ValueError('expected a rate of bits or bytes above 0, such as "1 Mbps"')
        except ValueError as error:
            raise ValueError(f'"min_unusual": {error}') from None
        return 8 * amount / unit.per_weight
