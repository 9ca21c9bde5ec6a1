"""The sketch of who talks to whom in one window."""

from typing import Any, Self

import numpy as np

from sketches.base import Sketch
from sketches.extension import NO_KEYS, Array, Keys, Reader, Writer
from sketches.matrices.extension import pair_hashes

_BYTES_PER_LINK = 58


class EdgeSample(Sketch):
    """The exact weight between pairs of keys, either way round, for up to `capacity` pairs.

    Beyond that it keeps the pairs with the least hashes: a uniform sample, whatever the order.
    """

    _KIND = "links"

    def __init__(self, capacity: int) -> None:
        self.capacity = capacity
        # One pair more than the capacity is held. Its hash says what share of the pairs is kept.
        self.pairs, self.weights, self._hashes = NO_KEYS, np.empty(0), np.empty(0, np.uint64)

    @property
    def nbytes(self) -> int:
        return _BYTES_PER_LINK * self.capacity

    @property
    def share(self) -> float:
        """The chance that a pair is among the first `capacity`."""
        return float(self._hashes[-1]) / 2**64 if len(self._hashes) > self.capacity else 1.0

    def update(self, pairs: Keys, weights: Array) -> None:
        if not len(pairs):
            return
        first, second = (column.hashes for column in pairs.columns)
        real = np.flatnonzero((first != second) & (weights > 0))
        hashes = np.concatenate([self._hashes, _pair_hashes(pairs)[real]])
        distinct, where, which = np.unique(hashes, return_index=True, return_inverse=True)
        kept = slice(self.capacity + 1)
        origins = np.concatenate([np.arange(len(self._hashes)), ~real])[where[kept]]
        sums = np.bincount(which, np.append(self.weights, weights[real]))
        self.weights = sums[kept].astype(float)
        self.pairs, self._hashes = self.pairs.gather(pairs, origins), distinct[kept]

    def _parameters(self) -> dict[str, Any]:
        return {"capacity": self.capacity}

    def _merge(self, other: Self) -> None:
        self.update(other.pairs, other.weights)

    def _write(self, out: Writer) -> None:
        out.integer(self.capacity)
        self.pairs.write(out)
        out.array(self.weights)

    @classmethod
    def _read(cls, source: Reader) -> Self:
        sketch = cls(source.integer())
        sketch.pairs = Keys.read(source)
        sketch.weights = source.array(np.float64, len(sketch.pairs))
        if len(sketch.pairs):
            source.require(sketch.pairs.width == 2, "its keys are not pairs")
            sketch._hashes = _pair_hashes(sketch.pairs)
        return sketch


def _pair_hashes(pairs: Keys) -> Array:
    first, second = (column.hashes for column in pairs.columns)
    return pair_hashes(first, second)
