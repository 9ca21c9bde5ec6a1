"""Names for exporters and what is known of their interfaces, to look up for whole columns."""

from collections.abc import Iterator, Sequence
from ipaddress import IPv4Address, IPv6Address
from typing import NamedTuple

import numpy as np

from consumers.core.config.context import SnmpConfig
from consumers.core.prefixes import Prefix, PrefixTable, as_prefix
from consumers.events.address_map import AddressMap
from consumers.events.context import Address
from consumers.flows.inventory.interfaces import Interface
from consumers.flows.inventory.names import Names
from sketches.extension import INTEGER, Array, Column

# An interface's texts that are fields of a flow, and what errors call them.
TEXTS = {"name": "interface", "description": "description", "role": "role", "provider": "provider"}


class KnownRouter(NamedTuple):
    name: str
    addresses: tuple[Prefix, ...]
    interfaces: dict[int, Interface]

    @property
    def address(self) -> IPv4Address | IPv6Address:
        """Its first."""
        return self.addresses[0].network.network_address


class SnmpTargets(NamedTuple):
    """Who may be polled. Anyone can forge a flow's exporter address, so nobody else is."""

    listed: dict[str, SnmpConfig]  # By address.
    discoverable: PrefixTable[SnmpConfig]

    @property
    def exist(self) -> bool:
        return bool(self.listed or self.discoverable.values)

    def of(self, address: str) -> SnmpConfig | None:
        return self.listed.get(address) or self.discoverable.get(as_prefix(address))


class KnownRouters:
    def __init__(
        self, routers: Sequence[KnownRouter], snmp: SnmpTargets, warnings: tuple[str, ...] = ()
    ) -> None:
        self.snmp, self.warnings = snmp, warnings
        self._by_name = {router.name: router for router in routers}
        self._by_address = {address: router for router in routers for address in router.addresses}
        self.coded = Names("router", self._by_name)
        codes = self.coded.codes
        self.map = AddressMap.of_prefixes({a: codes[r.name] for a, r in self._by_address.items()})
        # Row 0 is for the interfaces that are not listed.
        ports = {0: Interface("", None, False)} | {
            codes[router.name] << 32 | index: interface
            for router in routers
            for index, interface in router.interfaces.items()
        }
        self.has_speeds = snmp.exist or any(interface.speed_bps for interface in ports.values())
        self._keys = np.array(sorted(ports), np.uint64)
        rows = [ports[key] for key in sorted(ports)]
        self.is_external = np.array([row.external for row in rows], np.uint64)
        self.texts: dict[str, tuple[Names, Array]] = {}  # With each row's code.
        for text, noun in TEXTS.items():
            names = Names(noun, filter(None, (getattr(port, text) for port in ports.values())))
            own = [names.codes.get(getattr(row, text), 0) for row in rows]
            self.texts[text] = names, np.array(own, np.uint64)

    def __iter__(self) -> Iterator[KnownRouter]:
        return iter(self._by_name.values())

    def __len__(self) -> int:
        return len(self._by_name)

    def find(self, router: Address) -> KnownRouter | None:
        """By its address or its name."""
        address = as_prefix(router)
        return (address and self._by_address.get(address)) or self._by_name.get(str(router))

    def rows(self, routers: Array, indexes: Column) -> Array:
        """For routers' codes and SNMP indexes, the rows of `texts` and `is_external`."""
        keys = routers.astype(np.uint64) << np.uint64(32) | indexes.low
        rows = self._keys.searchsorted(keys, "right") - 1
        is_listed = (self._keys[rows] == keys) & (indexes.tags == INTEGER) & (indexes.low < 2**32)
        found: Array = rows * is_listed
        return found
