"""IP prefixes, and a table of them in which the longest match wins."""

from collections.abc import Mapping
from contextlib import suppress
from ipaddress import (
    IPv4Address,
    IPv4Network,
    IPv6Address,
    IPv6Network,
    ip_interface,
    ip_network,
)
from socket import AF_INET, AF_INET6, inet_pton
from typing import Generic, NamedTuple, Self, TypeVar

from consumers.core.errors import printable
from sketches.extension import IPV4_MAPPED

T = TypeVar("T")


class Prefix(NamedTuple):
    """IPv4 lies in ::ffff:0:0/96, as it does in columns. Prefixes sort outermost first."""

    first: int
    bits: int

    @classmethod
    def of(cls, network: IPv4Network | IPv6Network | IPv4Address | IPv6Address) -> Self:
        bits: int
        if isinstance(network, IPv4Address | IPv6Address):
            first, bits = int(network), network.max_prefixlen
        else:
            first, bits = int(network.network_address), network.prefixlen
        return cls(IPV4_MAPPED | first, 96 + bits) if network.version == 4 else cls(first, bits)

    @property
    def is_ipv4(self) -> bool:
        return self.first >> 32 == 0xFFFF

    @property
    def network(self) -> IPv4Network | IPv6Network:
        if self.is_ipv4:
            return IPv4Network((self.first - IPV4_MAPPED, self.bits - 96))
        return IPv6Network((self.first, self.bits))

    @property
    def is_host(self) -> bool:
        return self.bits == 128

    @property
    def words(self) -> tuple[int, int]:
        """The first address, as a column holds it."""
        return divmod(self.first, 2**64)

    def __str__(self) -> str:
        return str(self.network.network_address if self.is_host else self.network)

    def widened(self, bits: int) -> "Prefix":
        return Prefix(self.first >> 128 - bits << 128 - bits, bits)

    def covers(self, other: "Prefix") -> bool:
        """No IPv6 prefix covers an IPv4 one."""
        is_around = self.bits <= other.bits and other.widened(self.bits) == self
        return is_around and self.is_ipv4 == other.is_ipv4


class PrefixTable(Generic[T]):
    """For one look-up at a time. `events.address_map` looks up whole columns."""

    def __init__(self, values: Mapping[Prefix, T]) -> None:
        self.values = values
        self._lengths = sorted({prefix.bits for prefix in values}, reverse=True)

    def longest(self, wanted: Prefix) -> Prefix | None:
        """The longest of the table's prefixes that covers this one."""
        around = (wanted.widened(bits) for bits in self._lengths if bits <= wanted.bits)
        return next((p for p in around if p in self.values and p.covers(wanted)), None)

    def get(self, wanted: Prefix | None) -> T | None:
        found = wanted and self.longest(wanted)
        return None if found is None else self.values[found]


def parse_prefix(text: str) -> Prefix:
    """A prefix, or one address. Raises ValueError."""
    address, _, length = text.partition("/")
    family, start, skipped = (AF_INET6, 0, 0) if ":" in text else (AF_INET, IPV4_MAPPED, 96)
    with suppress(OSError, ValueError):  # For long lists: `ipaddress` takes ten times as long.
        first, bits = start | int.from_bytes(inet_pton(family, address)), skipped + int(length)
        if length.isdigit() and not first % (1 << 128 - bits):
            return Prefix(first, bits)
    try:
        return Prefix.of(ip_network(text))
    except ValueError:
        shown = printable(text, 60)
    try:
        meant = ip_interface(text).network
    except ValueError:
        raise ValueError(f'"{shown}" is no address or prefix such as "192.0.2.0/24"') from None
    raise ValueError(f'{shown} has host bits set. Did you mean "{meant}"?')


def as_prefix(value: object) -> Prefix | None:
    """An address or a network, or the text of one. None for anything else."""
    if isinstance(value, IPv4Address | IPv6Address | IPv4Network | IPv6Network):
        return Prefix.of(value)
    try:
        return Prefix.of(ip_network(value)) if isinstance(value, str) else None
    except ValueError:
        return None
