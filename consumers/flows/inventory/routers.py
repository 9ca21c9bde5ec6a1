"""[[routers]]: names for exporters, and their interfaces' names, speeds and boundaries."""

import math
import re
from collections.abc import Iterator, Sequence
from ipaddress import IPv4Address, IPv6Address, ip_address
from typing import Any, NamedTuple, Self

import numpy as np

from consumers.core.config.context import InterfaceConfig, RouterConfig
from consumers.core.config.section import convert
from consumers.core.errors import ConfigError, printable
from consumers.core.messages.common import Json
from consumers.core.prefixes import Prefix, as_prefix
from consumers.events.address_map import AddressMap
from consumers.events.context import Address
from consumers.flows.inventory.names import Names, checked_name
from sketches.extension import INTEGER, Array, Column

_SPEED = re.compile(r"([0-9]{1,15}(?:\.[0-9]{1,9})?) ?([kKmMgGtT]?)(?:bps|bit/s|b/s|bit|bE|E)?")


class Interface(NamedTuple):
    name: str
    speed_bps: float | None
    external: bool


class KnownRouter(NamedTuple):
    name: str
    addresses: tuple[Prefix, ...]
    interfaces: dict[int, Interface]

    @property
    def address(self) -> IPv4Address | IPv6Address:
        """Its first."""
        return self.addresses[0].network.network_address


class KnownRouters:
    def __init__(self, routers: Sequence[KnownRouter]) -> None:
        self._by_name = {router.name: router for router in routers}
        self._by_address = {address: router for router in routers for address in router.addresses}
        self.coded = Names("router", self._by_name)
        codes = self.coded.codes
        self.map = AddressMap.of_prefixes({a: codes[r.name] for a, r in self._by_address.items()})
        ports = {
            codes[router.name] << 32 | index: interface
            for router in routers
            for index, interface in router.interfaces.items()
        }
        self.has_speeds = any(interface.speed_bps for interface in ports.values())
        self.interface_names = Names("interface", (interface.name for interface in ports.values()))
        # Row 0 is for the interfaces that are not listed.
        rows = [(0, 0, 0)] + [
            (key, self.interface_names.codes[interface.name], interface.external)
            for key, interface in sorted(ports.items())
        ]
        self._keys, self.name_codes, self.is_external = np.array(rows, np.uint64).T.copy()

    def __iter__(self) -> Iterator[KnownRouter]:
        return iter(self._by_name.values())

    def __len__(self) -> int:
        return len(self._by_name)

    @classmethod
    def load(cls, tables: Sequence[Json]) -> Self:
        """Raises ConfigError."""
        routers: list[KnownRouter] = []
        taken: set[str | Prefix] = set()
        for number, table in enumerate(tables, 1):
            known_as = table.get("name", table.get("address"))
            place = f'router "{printable(known_as)}"' if known_as else f"router {number}"
            config = convert(table, RouterConfig, place)
            try:
                router = _router(config)
                if taken.intersection(router.addresses):
                    raise ValueError("another router has the same address")
                if router.name in taken:
                    raise ValueError('the name is used twice. "address" can be a list')
            except (ConfigError, ValueError) as error:
                raise ConfigError(f"{place}: {error}") from None
            taken.update((router.name, *router.addresses))
            routers.append(router)
        return cls(routers)

    def find(self, router: Address) -> KnownRouter | None:
        """By its address or its name."""
        address = as_prefix(router)
        return (address and self._by_address.get(address)) or self._by_name.get(str(router))

    def rows(self, routers: Array, indexes: Column) -> Array:
        """For routers' codes and SNMP indexes, the rows of `name_codes` and `is_external`."""
        keys = routers.astype(np.uint64) << np.uint64(32) | indexes.low
        rows = self._keys.searchsorted(keys, "right") - 1
        is_listed = (self._keys[rows] == keys) & (indexes.tags == INTEGER) & (indexes.low < 2**32)
        found: Array = rows * is_listed
        return found


def _router(config: RouterConfig) -> KnownRouter:
    texts = (config.address,) if isinstance(config.address, str) else config.address
    if not texts:
        raise ValueError('"address" is empty')
    addresses = []
    for text in texts:
        try:
            addresses.append(Prefix.of(ip_address(text)))
        except ValueError:
            raise ValueError(
                f'"{printable(text, 60)}" is no IP address. Use the "sampler_address" of its flows'
            ) from None
    interfaces = dict(_interface(*item) for item in config.interfaces.items())
    name = texts[0] if config.name is None else checked_name(config.name)
    return KnownRouter(name, tuple(addresses), interfaces)


def _interface(index: str, table: Any) -> tuple[int, Interface]:
    place = f"interface {printable(index, 60)}"
    if not re.fullmatch("0|[1-9][0-9]{0,9}", index) or int(index) >= 2**32:
        raise ValueError(f'{place}: the key is its SNMP index, as in 7 = {{ name = "transit" }}')
    config = convert({"name": table} if isinstance(table, str) else table, InterfaceConfig, place)
    try:
        name = index if config.name is None else checked_name(config.name)
        speed = None if config.speed is None else _speed_bps(config.speed)
    except ValueError as error:
        raise ValueError(f"{place}: {error}") from None
    return int(index), Interface(name, speed, config.external)


def _speed_bps(speed: str | float) -> float:
    if not isinstance(speed, str):
        bps = speed
    elif match := _SPEED.fullmatch(speed.strip()):
        bps = float(match[1]) * 1000 ** " kmgt".index(match[2].lower() or " ")
    else:
        bps = math.nan
    # A bare 1000 or 10000 is megabits, as SNMP gives them, and would make every link look full.
    if not (10**6 if not isinstance(speed, str) else 1) <= bps < math.inf:
        raise ValueError(f'expected a speed such as "10 Gbps", got {printable(repr(speed), 60)}')
    return bps
