"""What the config knows about flows that their records do not say. This base knows nothing."""

from collections.abc import Callable, Mapping, Sequence
from ipaddress import IPv4Address, IPv4Network, IPv6Address, IPv6Network
from typing import Any, NamedTuple

from consumers.core.errors import ConfigError
from consumers.core.input import Messages, Reject
from consumers.formats.batch import Batch

Decoder = Callable[[Messages], tuple[Batch, list[Reject]]]
Address = IPv4Address | IPv6Address | str
Network = IPv4Network | IPv6Network

NETWORK_FIELDS = ("src_network", "dst_network", "direction")
ROUTER_FIELDS = ("router", "in_if_name", "out_if_name", "in_if_external", "out_if_external")


class Interface(NamedTuple):
    name: str
    speed_bps: float | None
    external: bool


class Context:
    """A look-up gives None for what is unknown, and for an argument that is no address."""

    networks: tuple[str, ...] = ()  # Their names.
    fields: tuple[str, ...] = ()  # Those that it adds to each flow.
    has_speeds = False  # Whether any interface states one.
    is_strict = True  # False for another worker's monitor, which may use names unknown here.
    nbytes = 0

    def prefixes(self, network: str) -> list[Network]:
        return []

    def network_of(self, address: Address | Network) -> str | None:
        """The name of the longest prefix that holds an address, or the whole of a prefix."""
        return None

    def router_name(self, address: Address) -> str | None:
        return None

    def interface(self, router: Address, index: int | str) -> Interface | None:
        """By the router's address or name, and the interface's index or name."""
        return None

    def as_name(self, number: int) -> str | None:
        return None

    def names(self, key: Mapping[str, Any]) -> dict[str, str]:
        """What to show beside the values of a result's key, such as {"dst_addr": "acme"}."""
        return {}

    def check_field(self, name: str) -> None:
        """Raise ConfigError for a field that needs a section which the config lacks."""
        for fields, section in ((NETWORK_FIELDS, "[[networks]]"), (ROUTER_FIELDS, "[[routers]]")):
            if name in fields and name not in self.fields:
                raise ConfigError(f'the field "{name}" needs {section} in the config')

    def parse(self, field: str, value: Any) -> Any:
        """As `RecordFormat.parse`, for one of `fields`."""
        return value

    def decoder(self, fields: Sequence[str], plain: Callable[[Sequence[str]], Decoder]) -> Decoder:
        """A decoder that adds to what a `plain` one reads from the records themselves."""
        return plain(fields)
