"""The second frequency moment (Alon, Matias and Szegedy, in Thorup and Zhang's bucketed form)."""

import math
from functools import lru_cache
from typing import Any, Self

import numpy as np

from sketches._codec import Reader, Writer
from sketches._fields import cubic, cubic_coefficients, powers
from sketches._keys import Keys, KeysLike, WeightsLike, as_weights
from sketches._native import Array, i64, kernel, u64
from sketches.base import Estimate, Sketch, check_fraction, check_seed, plain

_MAX_COUNTERS = 2**26


class F2(Sketch):
    """Estimates the sum of squared key weights within 1 ± `epsilon`, with probability 1 - `delta`.

    Each row adds a key's weight, with a random sign, to one bucket; both come from a 4-wise
    independent hash. A row's sum of squares is unbiased with variance at most 2 F2² / width, and
    the answer is the median of the rows. Weights may be negative.

    >>> moment = F2()
    >>> moment.update(["a", "b", "a"], weights=[5, 4, -2])
    >>> moment.estimate().estimate
    25
    """

    _KIND = "f2"

    def __init__(self, epsilon: float = 0.1, delta: float = 0.05, *, seed: int = 0) -> None:
        self._epsilon = check_fraction("epsilon", epsilon)
        self._delta, self._seed = check_fraction("delta", delta), check_seed(seed)
        rows, failure = median_rows(delta)
        if 2 * rows > _MAX_COUNTERS * failure * epsilon**2:
            raise ValueError(f"epsilon {epsilon} needs more than {_MAX_COUNTERS} counters")
        self._table = np.zeros((rows, math.ceil(2 / (failure * epsilon**2))))
        self._total = 0.0

    @property
    def total(self) -> float:
        """The sum of all weights."""
        return plain(self._total)

    @property
    def nbytes(self) -> int:
        return self._table.nbytes

    def update(self, keys: KeysLike, weights: WeightsLike = None) -> None:
        hashes = Keys.of(keys).hashes
        amounts = as_weights(weights, len(hashes), signed=True)
        coefficients = cubic_coefficients(self._seed, len(self._table))
        self._total = _add(self._table, coefficients, self._total, hashes, amounts)

    def estimate(self) -> Estimate:
        # Squares are taken in doubles: those of byte counts overflow 64-bit integers.
        value = float(np.median(np.square(self._table).sum(axis=1)))
        lower, upper = value / (1 + self._epsilon), value / (1 - self._epsilon)
        return Estimate(plain(value), plain(lower), plain(upper), 1 - self._delta)

    def _parameters(self) -> dict[str, Any]:
        shape = self._table.shape
        return {"epsilon": self._epsilon, "delta": self._delta, "seed": self._seed, "shape": shape}

    def _merge(self, other: Self) -> None:
        self._table += other._table
        self._total += other._total

    def _write(self, out: Writer) -> None:
        for number in (self._epsilon, self._delta, self._total):
            out.number(number)
        for integer in (self._seed, *self._table.shape):
            out.integer(integer)
        out.array(self._table)

    @classmethod
    def _read(cls, source: Reader) -> Self:
        sketch = cls.__new__(cls)
        sketch._epsilon, sketch._delta, sketch._total = (source.number() for _ in range(3))
        sketch._seed, rows, width = (source.integer() for _ in range(3))
        source.require(
            rows and width and 0 < sketch._epsilon < 1 and 0 < sketch._delta < 1,
            "its size is impossible",
        )
        sketch._table = source.array(np.float64, rows * width).reshape(rows, width)
        source.require(np.isfinite(sketch._table).all(), "a counter is not finite")
        return sketch


@lru_cache
def median_rows(delta: float) -> tuple[int, float]:
    """An odd number of rows, and how often each may fail, for a median that fails at most `delta`.

    Of all such pairs this is the one that needs the fewest counters.
    """

    def allowed_failure(rows: int) -> float:
        low, high = 0.0, 1.0
        for _ in range(50):
            p = (low + high) / 2
            majority = range(rows // 2 + 1, rows + 1)
            tail = sum(math.comb(rows, bad) * p**bad * (1 - p) ** (rows - bad) for bad in majority)
            low, high = (p, high) if tail <= delta else (low, p)
        return low

    choices = [(rows, allowed_failure(rows)) for rows in range(3, 8 - 2 * int(math.log(delta)), 2)]
    return max(choices, key=lambda choice: choice[1] / choice[0])


@kernel
def _add(table: Array, coefficients: Array, total: float, hashes: Array, weights: Array) -> float:
    rows, width = table.shape
    for at in range(len(hashes)):
        x, weight = powers(hashes[at]), weights[at]
        total += weight
        for row in range(rows):
            value = cubic(coefficients, row, x)
            bucket = (value >> u64(29)) * u64(width) >> u64(32)
            table[row, bucket] += weight * (2 * i64(value & u64(1)) - 1)
    return total
