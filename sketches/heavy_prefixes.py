"""Hierarchical heavy hitters over IPv4 and IPv6 (after Mitzenmacher, Steinke and Thaler)."""

from collections.abc import Iterable
from ipaddress import IPv4Network, IPv6Network, ip_address
from typing import Any, Self

import numpy as np

from sketches._cells import ADDRESS, Column
from sketches._codec import Reader, Writer
from sketches._keys import Keys, KeysLike, WeightsLike, weighted_keys
from sketches._prefixes import is_ipv4, networks
from sketches.base import Item, Sketch, check_count, check_fraction, plain
from sketches.heavy_hitters import HeavyHitters

IPV4_LENGTHS, IPV6_LENGTHS = (32, 24, 16, 8), (128, 64, 48, 32)


class HeavyPrefixes(Sketch):
    """Finds the networks that are heavy in their own right, at the given prefix lengths.

    A network's own weight is its weight less that of the heavy networks inside it. So a flood
    spread thinly over a /24 shows as that /24, and not as its /16 and /8 as well. No network with
    an own weight of at least `share` of the total is missed, and the bounds always hold. Each
    length has a `HeavyHitters(epsilon)`.

    >>> victims = HeavyPrefixes()
    >>> victims.update(f"192.0.2.{host}" for host in range(256))
    >>> victims.top()
    [Item(key=IPv4Network('192.0.2.0/24'), estimate=256, lower=256, upper=256)]
    """

    _KIND = "heavy-prefixes"

    def __init__(
        self,
        epsilon: float = 0.001,
        *,
        ipv4: Iterable[int] = IPV4_LENGTHS,
        ipv6: Iterable[int] = IPV6_LENGTHS,
    ) -> None:
        self._ipv4, self._ipv6 = _lengths("ipv4", ipv4, 32), _lengths("ipv6", ipv6, 128)
        # The two families share a summary at each depth, longest prefixes first.
        depth = max(len(self._ipv4), len(self._ipv6))
        self._levels = [HeavyHitters(epsilon) for _ in range(depth)]

    @property
    def total(self) -> float:
        """The sum of all weights."""
        return self._levels[0].total

    @property
    def nbytes(self) -> int:
        return sum(level.nbytes for level in self._levels)

    def update(self, addresses: KeysLike, weights: WeightsLike = None) -> None:
        """Addresses are `ipaddress` objects, or whatever `ipaddress.ip_address` takes."""
        batch, amounts = weighted_keys(addresses, weights)
        if not len(batch):
            return
        column = batch.columns[0]
        if batch.width > 1 or (column.tags != ADDRESS).any():
            column = Column.of(ip_address(batch.value(row)) for row in range(len(batch)))
        for depth, level in enumerate(self._levels):
            bits = [own[depth] if depth < len(own) else None for own in (self._ipv4, self._ipv6)]
            counted = amounts * (is_ipv4(column) == (bits[1] is None)) if None in bits else amounts
            level.update(Keys([networks(column, *bits)]), counted)

    def top(self, count: int | None = 10, *, share: float = 0.02) -> list[Item]:
        """The networks whose own weight may reach `share` of the total, largest first."""
        threshold = check_fraction("share", share) * self.total
        if any(level.max_error >= threshold > 0 for level in self._levels):
            raise ValueError(f"share ({share}) must be larger than epsilon")
        wholes = (whole for level in self._levels for whole in level.above(threshold))
        return heavy_in_own_right(wholes, threshold)[: check_count(count)]

    def estimate(self, network: IPv4Network | IPv6Network) -> Item:
        """Bounds on the whole weight of a network of one of the sketch's lengths."""
        lengths = self._ipv4 if network.version == 4 else self._ipv6
        if network.prefixlen not in lengths:
            raise ValueError(f"the length of {network} is not among {lengths}")
        return self._levels[lengths.index(network.prefixlen)].estimate(network)

    def _parameters(self) -> dict[str, Any]:
        return {**self._levels[0]._parameters(), "ipv4": self._ipv4, "ipv6": self._ipv6}

    def _merge(self, other: Self) -> None:
        for mine, theirs in zip(self._levels, other._levels, strict=True):
            mine.merge(theirs)

    def _write(self, out: Writer) -> None:
        out.blob(bytes(self._ipv4))
        out.blob(bytes(self._ipv6))
        for level in self._levels:
            level._write(out)

    @classmethod
    def _read(cls, source: Reader) -> Self:
        ipv4, ipv6 = source.blob(), source.blob()
        source.require(
            ipv4 and ipv6 and max(ipv4) <= 32 and max(ipv6) <= 128, "a prefix length is impossible"
        )
        sketch = cls(ipv4=ipv4, ipv6=ipv6)
        sketch._levels = [HeavyHitters._read(source) for _ in sketch._levels]
        return sketch


def _lengths(name: str, lengths: Iterable[int], longest: int) -> tuple[int, ...]:
    ordered = tuple(sorted(set(lengths), reverse=True))
    if not ordered or not all(np.issubdtype(type(n), int) and 0 <= n <= longest for n in ordered):
        raise ValueError(f"{name} must list prefix lengths from 0 to {longest}, at least one")
    return tuple(map(int, ordered))


def heavy_in_own_right(wholes: Iterable[Item], threshold: float) -> list[Item]:
    """The networks that may reach `threshold` without those inside them, which must come first."""
    found: list[Item] = []
    outermost: list[Item] = []
    for whole in wholes:
        inside = [inner for inner in outermost if inner.key[0] in whole.key]
        if (own := _without(whole, inside)).upper >= threshold:
            found.append(own)
            outermost = [inner for inner in outermost if inner not in inside] + [whole]
    return sorted(found, key=lambda item: -item.estimate)


def _without(whole: Item, inside: list[Item]) -> Item:
    lower = max(whole.lower - sum(item.upper for item in inside), 0)
    upper = whole.upper - sum(item.lower for item in inside)
    estimate = max(whole.estimate - sum(item.estimate for item in inside), lower)
    return Item(whole.key, plain(estimate), plain(lower), plain(upper))
