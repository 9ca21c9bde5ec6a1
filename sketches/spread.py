"""The keys with the most distinct partners, from a uniform sample of the distinct pairs."""

from typing import Any

import numpy as np

from sketches._cells import CELL_BYTES
from sketches._keys import Keys, KeysLike
from sketches._smallest import SmallestHashes, scale_up
from sketches.base import Estimate, Item, check_count


class Spread(SmallestHashes):
    """Counts a key's distinct partners within `epsilon` D, with probability 1 - `delta`.

    D is the number of distinct (key, partner) pairs. A key with a share s of them is off by about
    √s `epsilon` D, and while the pairs all fit, counts are exact. Order, repeats and merges change
    nothing. The bounds are wide enough to hold for all keys at once, since a top list favours
    keys that were overestimated.

    >>> scanners = Spread()
    >>> scanners.update(["a", "a", "a", "b", "b"], partners=[1, 1, 1, 1, 2])
    >>> scanners.top(1)
    [Item(key='b', estimate=2, lower=2, upper=2)]
    """

    _KIND = "spread"

    def __init__(self, epsilon: float = 0.02, delta: float = 0.05, *, seed: int = 0) -> None:
        super().__init__(epsilon, delta, seed)

    @property
    def nbytes(self) -> int:
        self._settle()
        return 2 * self._size * (8 + CELL_BYTES * max(self._labels.width, 1))

    @property
    def max_error(self) -> int:
        """The most partners that a key can have without being listed."""
        return int(self._item(None, 0, self._sample()[1]).upper)

    @property
    def _key_slots(self) -> int:
        return 2 * self._size

    def update(self, keys: KeysLike, partners: KeysLike) -> None:
        batch, others = Keys.of(keys), Keys.of(partners)
        if len(batch) != len(others):
            raise ValueError(f"got {len(others)} partners for {len(batch)} keys")
        if masks := [side.complete for side in (batch, others) if side.complete is not None]:
            rows = np.flatnonzero(np.logical_and.reduce(masks))
            batch, others = batch.take(rows), others.take(rows)
        self._offer(batch.paired_with(others), batch)

    def top(self, count: int | None = 10) -> list[Item]:
        """The keys with the most partners, largest first; with None, all that are in the sample."""
        hashes, rate = self._sample()
        owners = self._labels.hashes[: len(hashes)]
        _, rows, hits = np.unique(owners, return_index=True, return_counts=True)
        order = np.argsort(-hits, kind="stable")[: check_count(count)]
        return [self._item(self._labels.value(rows[at]), int(hits[at]), rate) for at in order]

    def estimate(self, key: Any) -> Item:
        """Bounds for any one key, listed or not."""
        hashes, rate = self._sample()
        owned = self._labels.hashes[: len(hashes)] == Keys.of([key]).hashes[0]
        return self._item(key, int(owned.sum()), rate)

    def pairs(self) -> Estimate:
        """The number of distinct pairs."""
        hashes, rate = self._sample()
        return Estimate(*scale_up(len(hashes), rate, self._delta), 1 - self._delta)

    def _item(self, key: Any, hits: int, rate: float) -> Item:
        return Item(key, *scale_up(hits, rate, self._delta / self._size))

    @classmethod
    def _labelled(cls) -> bool:
        return True
