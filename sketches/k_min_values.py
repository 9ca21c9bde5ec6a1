"""Distinct counts, intersections and differences from the k smallest hashes."""

from typing import Self

import numpy as np

from sketches._keys import Keys, KeysLike
from sketches._smallest import SmallestHashes, scale_up
from sketches.base import Estimate


class KMinValues(SmallestHashes):
    """Counts distinct keys to within a factor 1 ± `epsilon`, with probability 1 - `delta`.

    The relative error is about 1/√k, and fewer than k keys are counted exactly. A merge is the
    union. The error of an intersection or a difference is at most about `epsilon` of the union.

    >>> today, yesterday = KMinValues(), KMinValues()
    >>> today.update(range(100))
    >>> yesterday.update(range(70, 500))
    >>> today.intersection(yesterday).estimate, today.difference(yesterday).estimate
    (30, 70)
    """

    _KIND = "k-min-values"

    def __init__(self, epsilon: float = 0.02, delta: float = 0.05, *, seed: int = 0) -> None:
        super().__init__(epsilon, delta, seed)

    @property
    def nbytes(self) -> int:
        return 2 * 8 * self._size

    def update(self, keys: KeysLike) -> None:
        self._offer(Keys.of(keys).present().hashes)

    def estimate(self) -> Estimate:
        hashes, rate = self._sample()
        return self._scaled(len(hashes), rate)

    def intersection(self, other: Self) -> Estimate:
        """How many keys are in both."""
        shared, _, rate = self._compare(other)
        return self._scaled(shared, rate)

    def difference(self, other: Self) -> Estimate:
        """How many keys are in this sketch and not in `other`."""
        shared, mine, rate = self._compare(other)
        return self._scaled(mine - shared, rate)

    def _compare(self, other: Self) -> tuple[int, int, float]:
        self._require_like(other)
        # Only below both limits does a missing hash mean a missing key.
        other._settle()
        mine, rate = self._sample(other._limit())
        return len(np.intersect1d(mine, other._hashes, assume_unique=True)), len(mine), rate

    def _scaled(self, hits: int, rate: float) -> Estimate:
        return Estimate(*scale_up(hits, rate, self._delta), 1 - self._delta)
