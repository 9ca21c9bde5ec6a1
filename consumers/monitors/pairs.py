"""How each kind finds the heavy keys of groups that have no sketch of their own.

One sketch holds the (group, key) pairs of all groups, so its error is relative to the whole window.
"""

from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Iterable
from typing import Any, Generic, TypeVar

import numpy as np

from consumers.monitors.groups import as_tuple
from sketches._cells import ADDRESS
from sketches._keys import Keys
from sketches._native import Array
from sketches._prefixes import is_ipv4, networks
from sketches.base import Item, Sketch, deviations
from sketches.heavy_hitters import HeavyHitters
from sketches.heavy_prefixes import _without as without
from sketches.l2_heavy_hitters import L2HeavyHitters
from sketches.spread import Spread

S = TypeVar("S", bound=Sketch)
Label = tuple[Any, ...]
LISTED = 2048  # How many pairs are read out for a result.


class Pairs(ABC, Generic[S]):
    @abstractmethod
    def new(self, room: int) -> S:
        """A sketch that holds at most `room` keys."""

    def update(self, sketch: Any, labels: Keys, keys: Keys, weights: Array) -> None:
        sketch.update(Keys([*labels.columns, *keys.columns]), weights)

    def items(self, sketch: Any, width: int) -> dict[Label, list[Item]]:
        """Each group's items, largest first. A group's label has `width` fields."""
        return by_group(sketch.top(LISTED), width)


class WeightPairs(Pairs[HeavyHitters]):
    def new(self, room: int) -> HeavyHitters:
        return HeavyHitters(1 / min(room // 2, 8000))


class SignedPairs(Pairs[L2HeavyHitters]):
    def __init__(self, epsilon: float, delta: float, key_bytes: int) -> None:
        self._sizes = epsilon, delta, min(key_bytes, 255)

    def new(self, room: int) -> L2HeavyHitters:
        return L2HeavyHitters(*self._sizes[:2], key_bytes=self._sizes[2])

    def items(self, sketch: L2HeavyHitters, width: int) -> dict[Label, list[Item]]:
        return by_group(sketch.top(100), width)


class DistinctPairs(Pairs[Spread]):
    """The first `width` fields of a key are listed, and the rest are counted."""

    def __init__(self, width: int, delta: float) -> None:
        self._width, self._delta = width, delta

    def new(self, room: int) -> Spread:
        return Spread(min(max(deviations(self._delta) / room**0.5, 0.01), 0.5), self._delta)

    def update(self, sketch: Spread, labels: Keys, keys: Keys, weights: Array) -> None:
        listed, counted = keys.columns[: self._width], keys.columns[self._width :]
        sketch.update(Keys([*labels.columns, *listed]), Keys(counted))


class PrefixPairs(WeightPairs):
    def __init__(self, ipv4: Iterable[int], ipv6: Iterable[int]) -> None:
        self._lengths = sorted(set(ipv4)), sorted(set(ipv6))

    def update(self, sketch: HeavyHitters, labels: Keys, keys: Keys, weights: Array) -> None:
        (column,), (ipv4, ipv6) = keys.columns, self._lengths
        cuts = [(bits, None) for bits in ipv4] + [(None, bits) for bits in ipv6]
        levels = [Keys([*labels.columns, networks(column, *cut)]) for cut in cuts]
        is_address, is_v4 = column.tags == ADDRESS, is_ipv4(column)
        fits = np.array([is_address & (is_v4 == (bits is not None)) for bits, _ in cuts])
        # Record by record, so that the sketch does not depend on where batches end.
        rows, depths = np.nonzero(fits.T)
        if len(rows):
            sketch.update(Keys.concatenate(levels).take(depths * len(column) + rows), weights[rows])


def by_group(items: Iterable[Item], width: int) -> dict[Label, list[Item]]:
    found = defaultdict(list)
    for item in items:
        fields = as_tuple(item.key)
        key = fields[width] if len(fields) == width + 1 else fields[width:]
        found[fields[:width]].append(item._replace(key=key))
    return found


def own_weights(wholes: list[Item], least: float) -> list[tuple[Item, float]]:
    """The networks that weigh `least` without the listed ones inside them, each with its whole."""
    found: list[tuple[Item, float]] = []
    outermost: list[Item] = []
    for whole in sorted(wholes, key=lambda item: item.key.num_addresses):
        inside = [inner for inner in outermost if inner.key[0] in whole.key]
        own = without(whole, inside)
        if own.upper >= least and own.estimate:
            found.append((own, whole.estimate))
            outermost = [inner for inner in outermost if inner not in inside] + [whole]
    return sorted(found, key=lambda pair: -pair[0].estimate)
