"""A number for every IP address, held as sorted ranges and looked up a column at a time."""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple, Self

import numpy as np

from consumers.core.prefixes import Prefix
from consumers.events.columns import last_up_to
from sketches.extension import (
    ADDRESS,
    IPV4_MAPPED,
    Array,
    Column,
    helper,
    i64,
    kernel,
    prefetch,
    u64,
)

_INDEX_BITS, _WINDOW, _AHEAD = 20, 8, 16
_WORD = 2**32 - 1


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
    """Values are below 2**32 - 1, and 0 is none. No IPv6 range holds an IPv4 address."""

    def __init__(self, ipv4: Ranges, ipv6: Ranges) -> None:
        ipv4, ipv6 = ipv4.joined(), ipv6.joined()
        # A start and its value share a word, and an index leads to within a few words of it, so
        # that a look-up in a million ranges touches two cache lines.
        words = ipv4.low << u64(32) | ipv4.values.astype(np.uint64)
        self._ipv4 = np.append(words, np.full(_WINDOW, u64(2**64 - 1)))
        self._shift = 32 - min(len(words).bit_length() + 1, _INDEX_BITS)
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
        return not (self._ipv4[:-_WINDOW].any() or self._ipv6[2].any())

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
    """Branches on addresses cannot be predicted, so there are almost none."""
    tags, high, low = cells
    found, rows6, count6 = np.empty(len(tags), np.uint32), np.empty(len(tags) + 1, np.uint32), 0
    # Each pass does one step for all the rows, so that their cache misses overlap.
    for row in range(len(tags)):
        found[row] = index[(low[row] & u64(_WORD)) >> u64(shift)]
    for row in range(len(tags)):
        prefetch(ipv4, i64(found[min(row + _AHEAD, len(tags) - 1)]))
        at, wanted, passed = u64(found[row]), low[row] << u64(32) | u64(_WORD), u64(0)
        for step in range(1, _WINDOW + 1):
            passed += u64(ipv4[at + u64(step)] < wanted)
        if passed == _WINDOW:
            stop = u64(index[(wanted >> u64(32 + shift)) + u64(1)]) + u64(1)
            passed = last_up_to(ipv4[at:stop], wanted)
        is_address = tags[row] == ADDRESS
        is_ipv4 = (high[row] == 0) & (low[row] >> u64(32) == u64(0xFFFF))
        found[row] = ipv4[at + passed] * u64(is_address)
        rows6[count6] = row
        count6 += is_address & (not is_ipv4)
    _find_ipv6(high, low, rows6[:count6], ipv6, found)
    return found


@helper
def _find_ipv6(high: Array, low: Array, rows: Array, ranges: Any, found: Array) -> None:
    first_high, first_low, values = ranges
    wanted, places, size = np.empty(len(rows), u64), np.zeros(len(rows), u64), u64(len(values))
    for n in range(len(rows)):
        wanted[n] = high[rows[n]]
    while size > 1:
        half = size >> u64(1)
        for n in range(len(rows)):
            places[n] += half * u64(first_high[places[n] + half] <= wanted[n])
        size -= half
    for n in range(len(rows)):
        at, own_low = places[n], low[rows[n]]
        if first_low[at] > own_low and first_high[at] == wanted[n]:  # Ranges within one /64.
            start = u64(0)
            if wanted[n]:
                start = last_up_to(first_high, wanted[n] - u64(1)) + u64(1)
            at = start + last_up_to(first_low[start : at + u64(1)], own_low)
            at -= u64(first_low[at] > own_low)
        found[rows[n]] = values[at]
