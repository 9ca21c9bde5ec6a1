"""The inventory as a stream of flows uses it: names to show, and fields to derive.

None of it is part of a monitor's id or spec. Flows are labelled as they are read, and the labels
are stored as text, so a new customer or this week's database costs no history. It also means that
a merge worker needs no prefixes to merge partials: it names keys from its own config, if it can.
"""

from collections.abc import Mapping
from typing import Any

from consumers.core.errors import ConfigError, printable
from consumers.events.context import Address, Context, Network
from consumers.flows.inventory.geo import COUNTRIES
from consumers.flows.inventory.interfaces import Interface
from consumers.flows.inventory.inventory import DIRECTIONS, Inventory
from consumers.flows.inventory.routers import TEXTS
from sketches.extension import Array, Column

_NETWORK_FIELDS = ("src_network", "dst_network", "direction")
_ROUTER_FIELDS = (
    "router",
    *(f"{way}_if_{part}" for way in ("in", "out") for part in (*TEXTS, "external")),
)


class FlowContext(Context):
    """A look-up gives None for what is unknown, and for an argument that is no address."""

    def __init__(self, inventory: Inventory, *, strict: bool) -> None:
        """Without `strict`, for a monitor from another worker's config, any name is accepted."""
        self._networks, self._routers, self._geo = inventory
        derived = inventory.geo_fields("src") | inventory.geo_fields("dst")
        if self._networks.names or not strict:
            derived |= inventory.network_fields()
        if self._routers or self._routers.snmp.exist or not strict:
            derived |= inventory.router_fields()
        super().__init__(derived)
        self._names_of = {name: field.names for name, field in derived.items()}
        self.is_strict, self.networks = strict, self._networks.names
        self.fields = tuple(name for name in derived if not name.endswith("_as"))
        self.routers, self.network_codes = tuple(self._routers), self._networks.coded.codes
        self.has_speeds = self._routers.has_speeds
        self.nbytes = self._networks.nbytes + self._geo.nbytes

    def network_codes_of(self, addresses: Column) -> Array:
        """Each one's value in `network_codes`, or 0."""
        return self._networks.map.find(addresses)

    def prefixes(self, network: str) -> list[Network]:
        return self._networks.prefixes(network)

    def network_of(self, address: Address | Network) -> str | None:
        return self._networks.name_of(address)

    def router_name(self, address: Address) -> str | None:
        router = self._routers.find(address)
        return router.name if router else None

    def interface(self, router: Address, index: int | str) -> Interface | None:
        """By the router's address or name, and the interface's index or name."""
        found = self._routers.find(router)
        if found is None:
            return None
        if isinstance(index, str):
            return next((port for port in found.interfaces.values() if port.name == index), None)
        return found.interfaces.get(index)

    def as_name(self, number: int) -> str | None:
        return self._geo.as_names.get(number)

    def names(self, key: Mapping[str, Any]) -> dict[str, str]:
        router, names = key.get("sampler_address") or key.get("router"), {}
        for field, value in key.items():
            name = None
            if field.startswith(("src_addr", "dst_addr")):
                name = self.network_of(value)
            elif field in ("src_as", "dst_as", "next_hop_as"):
                name = self.as_name(value)
            elif field == "sampler_address":
                name = self.router_name(value)
            elif field in ("in_if", "out_if") and router:
                interface = self.interface(router, value)
                name = interface.name if interface else None
            if name and name != str(value):
                names[field] = name
        return names

    def check_field(self, name: str) -> None:
        """Raise ConfigError for a field that needs a section which the config lacks."""
        for fields, section in ((_NETWORK_FIELDS, "[[networks]]"), (_ROUTER_FIELDS, "[[routers]]")):
            if name in fields and name not in self.fields:
                raise ConfigError(f'the field "{name}" needs {section} in the config')

    def parse(self, field: str, value: Any) -> Any:
        """As `RecordFormat.parse`, for one of `fields`."""
        names, shown = self._names_of[field], printable(repr(value), 60)
        if names is None:
            truth = {"true": True, "false": False}.get(str(value).lower())
            if truth is None:
                raise ValueError(f"{shown} is neither true nor false")
            return truth
        if names is COUNTRIES and str(value).upper() not in names.codes:
            raise ValueError(f'{shown} is no country code of two letters, such as "DE"')
        if not isinstance(value, str):
            raise ValueError(f"{shown} is not a name in quotes")
        try:
            return names.spelled(value) if self.is_strict or names is DIRECTIONS else value
        except ValueError:
            # A router may not have answered yet, and a new description must not void the config.
            if field in _ROUTER_FIELDS and self._routers.snmp.exist:
                return value
            raise
