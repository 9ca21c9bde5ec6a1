"""Addresses cut down to their networks."""

from typing import Any

import numpy as np

from sketches._cells import ADDRESS, NETWORK, Column
from sketches._native import Array, kernel, u64


def networks(column: Column, ipv4_bits: int | None, ipv6_bits: int | None) -> Column:
    """Each address as its network of so many bits; with None, as it is. Other cells are kept."""
    ipv4, ipv6 = _rule(None if ipv4_bits is None else 96 + ipv4_bits), _rule(ipv6_bits)
    return Column(*_mask(column.tags, column.high, column.low, *ipv4, *ipv6), column.data)


def is_ipv4(column: Column) -> Array:
    """For a column of addresses, which are IPv4."""
    found: Array = (column.high == 0) & (column.low >> u64(32) == 0xFFFF)
    return found


def _rule(bits: int | None) -> tuple[int, Any, Any]:
    """The tag, and the masks of the two words."""
    mask = 2**128 - 2 ** (0 if bits is None else 128 - bits)
    return ADDRESS if bits is None else NETWORK + bits, u64(mask >> 64), u64(mask & (2**64 - 1))


@kernel
def _mask(
    tags: Array,
    high: Array,
    low: Array,
    tag4: int,
    high4: Any,
    low4: Any,
    tag6: int,
    high6: Any,
    low6: Any,
) -> tuple[Array, Array, Array]:
    size = len(tags)
    new_tags, new_high, new_low = np.empty(size, np.uint8), np.empty(size, u64), np.empty(size, u64)
    for row in range(size):
        other = tags[row] != ADDRESS
        ipv4 = (high[row] == 0) & (low[row] >> u64(32) == u64(0xFFFF))
        kept = ~u64(0) if other else u64(0)
        new_tags[row] = tags[row] if other else tag4 if ipv4 else tag6
        new_high[row] = high[row] & (kept | (high4 if ipv4 else high6))
        new_low[row] = low[row] & (kept | (low4 if ipv4 else low6))
    return new_tags, new_high, new_low
