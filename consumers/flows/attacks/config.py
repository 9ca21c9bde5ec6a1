"""The keys of an `attacks` monitor, and the floors that they give each victim."""

import math
from ipaddress import ip_network
from typing import Annotated, Any, NamedTuple

from msgspec import Meta

from consumers.core.config.section import Section, check_choice, convert
from consumers.core.errors import ConfigError, printable, suggest
from consumers.core.monitor import MonitorConfig
from consumers.core.prefixes import Prefix, PrefixTable
from consumers.core.rate_units import parse_rate
from consumers.core.units import DAY, MINUTE, SECOND, Duration
from consumers.flows.attacks.shapes import NAMES
from consumers.flows.inventory.context import FlowContext


class AttacksConfig(MonitorConfig, frozen=True, kw_only=True):
    min_bps: str = "100 Mbps"
    min_pps: str = "40 kpps"
    min_sources: Annotated[int, Meta(ge=1, le=100)] = 16
    quiet_for: Duration = Duration(3 * MINUTE)
    ignore: str = ""
    page_surges_above: str | None = None
    networks: dict[str, Any] = {}  # noqa: RUF012 (msgspec copies it)
    keep_incidents: Duration = Duration(400 * DAY)
    incidents_per_day: Annotated[int, Meta(ge=1, le=10_000)] = 500

    def __post_init__(self) -> None:
        if self.quiet_for < SECOND:
            raise ValueError("quiet_for must be at least 1s")


class _NetworkConfig(Section, frozen=True, kw_only=True):
    min_bps: str | None = None
    min_pps: str | None = None
    exempt: bool | tuple[str, ...] = False


class Floor(NamedTuple):
    bps: float
    pps: float
    exempt: frozenset[str] = frozenset()  # Names of vectors.

    def times(self, bps: float, pps: float) -> float:
        """How many times these rates are the nearer of the two."""
        return max(bps / self.bps, pps / self.pps)


class Floors:
    """The longest prefix that has a table of its own decides."""

    def __init__(self, config: AttacksConfig, context: FlowContext) -> None:
        self._usual = Floor(_rate(config.min_bps, "bps"), _rate(config.min_pps, "pps"))
        own_floors: dict[Prefix, Floor] = {}
        for name, table in config.networks.items():
            place = f'networks."{printable(name)}"'
            own = convert(table, _NetworkConfig, place)
            try:
                exempt = NAMES if own.exempt is True else own.exempt or ()
                for vector in exempt:
                    check_choice("vector", vector, NAMES)
                bps = _rate(own.min_bps or config.min_bps, "bps")
                floor = Floor(bps, _rate(own.min_pps or config.min_pps, "pps"), frozenset(exempt))
                own_floors = dict.fromkeys(_prefixes(name, context), floor) | own_floors
            except ValueError as error:
                raise ConfigError(f"{place}: {error}") from None
        self._own, floors = PrefixTable(own_floors), [self._usual, *own_floors.values()]
        paging = config.page_surges_above
        self.paging_surge = _surge_floor(paging) if paging else Floor(math.inf, math.inf)
        self.lowest = Floor(min(f.bps for f in floors), min(f.pps for f in floors))

    def of(self, victim: Prefix) -> Floor:
        return self._own.get(victim) or self._usual

    def within(self, victim: Prefix) -> list[tuple[Prefix, Floor]]:
        """The parts of a prefix that have floors of their own, widest first."""
        parts = [pair for pair in self._own.values.items() if victim.covers(pair[0])]
        return sorted((pair for pair in parts if pair[0] != victim), key=lambda pair: pair[0].bits)


def _rate(text: str, symbol: str) -> float:
    try:
        rate, unit = parse_rate(text)
    except ValueError as error:
        raise ValueError(f'"min_{symbol}": {error}') from None
    if unit.symbol != symbol or rate < 1:
        example = "500 Mbps" if symbol == "bps" else "100 kpps"
        raise ValueError(f'"min_{symbol}": expected a rate such as "{example}", got "{text}"')
    return rate


def _surge_floor(text: str) -> Floor:
    try:
        rate, unit = parse_rate(text)
        if unit.symbol not in ("bps", "pps"):
            raise ValueError(
                f'expected a rate such as "5 Gbps" or "1 Mpps", got "{printable(text)}"'
            )
    except ValueError as error:
        raise ValueError(f'"page_surges_above": {error}') from None
    return Floor(rate, math.inf) if unit.symbol == "bps" else Floor(math.inf, rate)


def _prefixes(name: str, context: FlowContext) -> list[Prefix]:
    if name in context.networks:
        return list(map(Prefix.of, context.prefixes(name)))
    try:
        return [Prefix.of(ip_network(name))]
    except ValueError:
        # A merge worker with another config may lack the network.
        if not context.is_strict:
            return []
        hint = suggest(name, context.networks) if context.networks else ""
        raise ValueError(f"this is no address, prefix or name in [[networks]]. {hint}") from None
