"""The keys of an `attacks` monitor, and the floors that they give each victim."""

from ipaddress import ip_network
from typing import Annotated, Any, NamedTuple

from msgspec import Meta

from consumers.core.config.section import Section, check_choice, convert
from consumers.core.errors import ConfigError, printable, suggest
from consumers.core.monitor import MonitorConfig
from consumers.core.rate_units import parse_rate
from consumers.core.units import MINUTE, SECOND, Duration
from consumers.flows.attacks.rows import VictimPrefix
from consumers.flows.attacks.shapes import NAMES
from consumers.flows.inventory.context import FlowContext


class AttacksConfig(MonitorConfig, frozen=True, kw_only=True):
    min_bps: str = "100 Mbps"
    min_pps: str = "40 kpps"
    min_sources: Annotated[int, Meta(ge=1, le=100)] = 16
    quiet_for: Duration = Duration(3 * MINUTE)
    ignore: str = ""
    networks: dict[str, Any] = {}  # noqa: RUF012 (msgspec copies it)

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


class Floors:
    """The longest prefix that has a table of its own decides."""

    def __init__(self, config: AttacksConfig, context: FlowContext) -> None:
        self._usual = Floor(_rate(config.min_bps, "bps"), _rate(config.min_pps, "pps"))
        self._own: list[tuple[VictimPrefix, Floor]] = []
        for name, table in config.networks.items():
            place = f'networks."{printable(name)}"'
            own = convert(table, _NetworkConfig, place)
            try:
                exempt = NAMES if own.exempt is True else own.exempt or ()
                for vector in exempt:
                    check_choice("vector", vector, NAMES)
                bps = _rate(own.min_bps or config.min_bps, "bps")
                floor = Floor(bps, _rate(own.min_pps or config.min_pps, "pps"), frozenset(exempt))
                self._own += [(prefix, floor) for prefix in _prefixes(name, context)]
            except ValueError as error:
                raise ConfigError(f"{place}: {error}") from None
        self._own.sort(key=lambda pair: -pair[0].bits)
        floors = [self._usual, *(floor for _, floor in self._own)]
        self.lowest = Floor(min(f.bps for f in floors), min(f.pps for f in floors))

    def of(self, victim: VictimPrefix) -> Floor:
        return next((floor for prefix, floor in self._own if prefix.covers(victim)), self._usual)

    def within(self, victim: VictimPrefix) -> list[tuple[VictimPrefix, Floor]]:
        """The parts of a prefix that have floors of their own, widest first."""
        return [pair for pair in self._own[::-1] if victim != pair[0] and victim.covers(pair[0])]


def _rate(text: str, symbol: str) -> float:
    try:
        rate, unit = parse_rate(text)
    except ValueError as error:
        raise ValueError(f'"min_{symbol}": {error}') from None
    if unit.symbol != symbol or rate < 1:
        example = "500 Mbps" if symbol == "bps" else "100 kpps"
        raise ValueError(f'"min_{symbol}": expected a rate such as "{example}", got "{text}"')
    return rate


def _prefixes(name: str, context: FlowContext) -> list[VictimPrefix]:
    if name in context.networks:
        return list(map(VictimPrefix.of, context.prefixes(name)))
    try:
        return [VictimPrefix.of(ip_network(name))]
    except ValueError:
        # A merge worker with another config may lack the network.
        if not context.is_strict:
            return []
        hint = suggest(name, context.networks) if context.networks else ""
        raise ValueError(f"this is no address, prefix or name in [[networks]]. {hint}") from None
