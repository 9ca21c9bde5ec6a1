"""A number for every IP address, held as sorted ranges and looked up a column at a time."""

from collections.abc import Iterable, Mapping
from ipaddress import (
    IPv4Address,
    IPv4Network,
    IPv6Address,
    IPv6Network,
    ip_interface,
    ip_network,
)
from typing import Any, NamedTuple, Self

import numpy as np

from consumers.core.errors import printable
from sketches.extension import ADDRESS, IPV4_MAPPED, Array, Column, kernel, prefetch, u64

_INDEX_BITS = 18


class Prefix(NamedTuple):
    """IPv4 lies in ::ffff:0:0/96, as it does in columns. Prefixes sort outermost first."""

    first: int
    bits: int

    @classmethod
    def of(cls, network: IPv4Network | IPv6Network | IPv4Address | IPv6Address) -> Self:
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


def parse_prefix(text: str) -> Prefix:
    """A prefix, or one address. Raises ValueError."""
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


class Ranges(NamedTuple):
    """Each range's first address, as two words, and its value. They ascend from address 0."""

    high: Array
    low: Array
    values: Array

    def joined(self) -> "Ranges":
        """Neighbours of equal value as one range."""
        differs = np.append(True, self.values[1:] != self.values[:-1])
        return Ranges(*(part[differs] for part in self))


class AddressMap:
    """Values have 32 bits, and 0 stands for none. No IPv6 range holds an IPv4 address."""

    def __init__(self, ipv4: Ranges, ipv6: Ranges) -> None:
        ipv4, ipv6 = ipv4.joined(), ipv6.joined()
        # A start and its value share a word, and an index leads to within a few words of it, so
        # that a look-up in a million ranges touches two cache lines.
        self._ipv4 = ipv4.low << u64(32) | ipv4.values.astype(np.uint64)
        self._shift = 32 - min(len(ipv4.low).bit_length(), _INDEX_BITS)
        blocks = np.arange(0, 2**32 + 1, 2**self._shift, dtype=np.uint64)
        self._index = (np.searchsorted(ipv4.low, blocks, "right") - 1).astype(np.uint32)
        self._ipv6 = ipv6.high, ipv6.low, ipv6.values.astype(np.uint32)

    @classmethod
    def of_prefixes(cls, values: Mapping[Prefix, int]) -> Self:
        """An address gets the value of the longest prefix that holds it."""
        items = sorted(values.items())
        ipv4 = ((p.first - IPV4_MAPPED, p.bits, value) for p, value in items if p.is_ipv4)
        ipv6 = ((p.first, p.bits, value) for p, value in items if not p.is_ipv4)
        return cls(_flatten(ipv4, 2**32), _flatten(ipv6, 2**128))

    @property
    def nbytes(self) -> int:
        return sum(part.nbytes for part in (self._ipv4, self._index, *self._ipv6))

    @property
    def is_empty(self) -> bool:
        return not (self._ipv4.any() or self._ipv6[2].any())

    def find(self, column: Column) -> Array:
        """The value of each cell; 0 for one that is no address."""
        cells = column.tags, column.high, column.low
        return _find(cells, self._ipv4, self._index, self._shift, self._ipv6)


def _flatten(prefixes: Iterable[tuple[int, int, int]], size: int) -> Ranges:
    """Sorted prefixes, which may nest, as ranges that do not."""
    starts, around = {0: 0}, [(size + 1, 0)]  # The end and value of each prefix that is still open.
    for first, bits, value in (*prefixes, (size, 128, 0)):
        while around[-1][0] <= first:
            end, _ = around.pop()
            starts[end] = around[-1][1]
        starts[first] = value
        around.append((first + (1 << 128 - bits), value))
    del starts[size]
    return Ranges(
        np.array([start >> 64 for start in starts], np.uint64),
        np.array([start & 2**64 - 1 for start in starts], np.uint64),
        np.array(list(starts.values()), np.uint32),
    )


@kernel
def _find(cells: Any, ipv4: Array, index: Array, shift: int, ipv6: Any) -> Array:
    (tags, high, low), (high6, low6, values6) = cells, ipv6
    found = np.zeros(len(tags), np.uint32)
    rows6, count6, word = np.empty(len(tags), np.uint64), 0, u64(0xFFFFFFFF)
    # Each pass does one step for all the rows, so that their cache misses overlap.
    for row in range(len(tags)):
        prefetch(ipv4, np.int64(index[(low[row] & word) >> u64(shift)]))
        prefetch(index, np.int64((low[min(row + 16, len(tags) - 1)] & word) >> u64(shift)))
    for row in range(len(tags)):
        if tags[row] != ADDRESS:
            continue
        if high[row] != 0 or low[row] >> u64(32) != u64(0xFFFF):
            rows6[count6], count6 = row, count6 + 1
            continue
        block, wanted = (low[row] & word) >> u64(shift), low[row] << u64(32) | word
        at = u64(index[block])
        size = u64(index[block + u64(1)]) - at + u64(1)
        while size > 1:
            half = size >> u64(1)
            at += half * u64(ipv4[at + half] <= wanted)
            size -= half
        found[row] = ipv4[at] & word
    places, size = np.zeros(count6, np.uint64), u64(len(high6))
    while size > 1:
        half = size >> u64(1)
        for n in range(count6):
            own, probe = rows6[n], places[n] + half
            is_before = high6[probe] < high[own]
            if high6[probe] == high[own]:
                is_before = low6[probe] <= low[own]
            places[n] += half * u64(is_before)
        size -= half
    for n in range(count6):
        found[rows6[n]] = values6[places[n]]
    return found
