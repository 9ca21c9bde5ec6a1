"""The weight of any key under insertions and deletions (Charikar, Chen and Farach-Colton)."""

import math
from typing import Any

from sketches._keys import Keys, KeysLike
from sketches._signed import SignedTable, median_rows
from sketches.base import Estimate, Item, plain


class CountSketch(SignedTable):
    """Estimates a key's weight within `epsilon` ‖f‖₂, with probability 1 - `delta`.

    ‖f‖₂ is the root of the sum of squared key weights, after deletions. The table estimates that
    too, and the bounds allow for both errors. It holds no keys: `L2HeavyHitters` finds them.

    >>> stock = CountSketch()
    >>> stock.update(["a", "b", "a"], weights=[5, 4, -2])
    >>> stock.estimate("a").estimate
    3
    """

    _KIND = "count-sketch"

    def __init__(self, epsilon: float = 0.05, delta: float = 0.05, *, seed: int = 0) -> None:
        super().__init__(epsilon, delta, seed)

    def estimate(self, key: Any) -> Item:
        return self.estimates([key])[0]

    def estimates(self, keys: KeysLike) -> list[Item]:
        """Like `estimate`, for a batch."""
        batch, error = Keys.of(keys), self._row_error() * self.norm().upper + self._rounding()
        return [
            Item(batch.value(row), plain(weight), plain(weight - error), plain(weight + error))
            for row, weight in enumerate(self._weights(batch.hashes).tolist())
        ]

    def norm(self) -> Estimate:
        """‖f‖₂."""
        value, slack = math.sqrt(self._squares()), self._rounding()
        error = math.sqrt(2) * self._row_error()
        lower = max(value - slack, 0) / math.sqrt(1 + error)
        upper = (value + slack) / math.sqrt(1 - error)
        return Estimate(plain(value), plain(lower), plain(upper), 1 - self._delta)

    def _row_error(self) -> float:
        # A wider error would leave the norm without an upper bound.
        return min(self._epsilon, 0.5)

    def _shape(self) -> tuple[int, float]:
        # Half of delta is for the key's estimate, and half for the norm's.
        rows, failure = median_rows(self._delta / 2)
        return rows, 1 / failure / self._row_error() / self._row_error()
