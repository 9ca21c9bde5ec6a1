"""The table of randomly signed sums under F2 and CountSketch."""

import math
from abc import abstractmethod
from functools import lru_cache
from typing import Any, Self

import numpy as np

from sketches._codec import Reader, Writer
from sketches._fields import cubic, cubic_coefficients, cubic_of, powers
from sketches._keys import KeysLike, WeightsLike, weighted_keys
from sketches._native import Array, helper, kernel, u64
from sketches.base import Sketch, check_fraction, check_seed, plain, rounding

MAX_COUNTERS = 2**26
_BLOCK = 512
_coefficients = lru_cache(64)(cubic_coefficients)


class SignedTable(Sketch):
    """Each row adds a key's weight, with a random sign, to one bucket.

    Both come from a 4-wise independent hash. The table is linear in the weights, so a deletion
    undoes an insertion and a merge is a sum.
    """

    def __init__(self, epsilon: float, delta: float, seed: int) -> None:
        self._epsilon = check_fraction("epsilon", epsilon)
        self._delta, self._seed = check_fraction("delta", delta), check_seed(seed)
        rows, width = self._shape()
        if rows * width > MAX_COUNTERS:
            raise ValueError(f"epsilon {epsilon} needs more than {MAX_COUNTERS} counters")
        self._table = np.zeros((rows, math.ceil(width)))
        self._total = 0.0
        self._gross = 0.0  # The sum of absolute weights, which no counter can have exceeded.
        self._additions = 0

    @abstractmethod
    def _shape(self) -> tuple[int, float]:
        """The rows, and the least width, that epsilon and delta need."""

    @property
    def total(self) -> float:
        """The sum of all weights."""
        return plain(self._total)

    @property
    def nbytes(self) -> int:
        return self._table.nbytes

    def update(self, keys: KeysLike, weights: WeightsLike = None) -> None:
        batch, amounts = weighted_keys(keys, weights, signed=True)
        self._add(batch.hashes, amounts)

    def _add(self, hashes: Array, amounts: Array) -> None:
        coefficients = _coefficients(self._seed, len(self._table))
        self._total, self._gross = _add(
            self._table, coefficients, self._total, self._gross, hashes, amounts
        )
        self._additions += len(hashes)

    def _squares(self) -> float:
        """The median over the rows of the sum of squares."""
        # Squares are taken in doubles: those of byte counts overflow 64-bit integers.
        return float(np.median(np.square(self._table).sum(axis=1)))

    def _weights(self, hashes: Array) -> Array:
        """For each key, the median over the rows of its signed bucket."""
        found = _look_up(self._table, _coefficients(self._seed, len(self._table)), hashes)
        return np.sort(found, axis=0)[len(found) // 2] + 0.0

    def _rounding(self) -> float:
        """The most by which the counters of one row, all together, are off."""
        return rounding(self._gross, self._additions)

    def _parameters(self) -> dict[str, Any]:
        shape = self._table.shape
        return {"epsilon": self._epsilon, "delta": self._delta, "seed": self._seed, "shape": shape}

    def _merge(self, other: Self) -> None:
        self._table += other._table
        self._total += other._total
        self._gross += other._gross
        self._additions += other._additions

    def _write(self, out: Writer) -> None:
        for number in (self._epsilon, self._delta, self._total, self._gross):
            out.number(number)
        for integer in (self._seed, self._additions, *self._table.shape):
            out.integer(integer)
        out.array(self._table)

    @classmethod
    def _read(cls, source: Reader) -> Self:
        sketch = cls.__new__(cls)
        sketch._epsilon, sketch._delta = source.number(), source.number()
        sketch._total, sketch._gross = source.number(), source.number()
        sketch._seed, sketch._additions, rows, width = (source.integer() for _ in range(4))
        source.require(
            rows and width and 0 < sketch._epsilon < 1 and 0 < sketch._delta < 1,
            "its size is impossible",
        )
        sketch._table = source.array(np.float64, rows * width).reshape(rows, width)
        source.require(
            np.isfinite(sketch._table).all() and abs(sketch._total) <= sketch._gross < math.inf,
            "a counter is impossible",
        )
        return sketch


def median_failure(rows: int, failure: float) -> float:
    """The chance that most of the rows fail, if each does so with chance `failure`."""
    majority = range(rows // 2 + 1, rows + 1)
    return sum(
        math.comb(rows, bad) * failure**bad * (1 - failure) ** (rows - bad) for bad in majority
    )


@lru_cache
def median_rows(delta: float) -> tuple[int, float]:
    """An odd number of rows, and how often each may fail, for a median that fails at most `delta`.

    Of all such pairs with at least three rows, this is the one that needs the fewest counters.
    """

    def allowed_failure(rows: int) -> float:
        low, high = 0.0, 1.0
        for _ in range(50):
            middle = (low + high) / 2
            low, high = (middle, high) if median_failure(rows, middle) <= delta else (low, middle)
        return low

    choices = [(rows, allowed_failure(rows)) for rows in range(3, 8 - 2 * int(math.log(delta)), 2)]
    return max(choices, key=lambda choice: choice[1] / choice[0])


@helper
def place(value: Any, width: int) -> tuple[Any, Any]:
    """The bucket and the sign that a 61-bit hash value stands for."""
    bucket = (value >> u64(29) & u64(2**32 - 1)) * (u64(width) & u64(2**32 - 1)) >> u64(32)
    return bucket, 1.0 if value & u64(1) else -1.0


@kernel
def _add(
    table: Array, coefficients: Array, total: float, gross: float, hashes: Array, weights: Array
) -> tuple[float, float]:
    rows, width = table.shape
    # Hashing a block apart from adding it lets the hashing compile to vector code.
    x, x2, x3 = np.empty(_BLOCK, u64), np.empty(_BLOCK, u64), np.empty(_BLOCK, u64)
    buckets, signed = np.empty(_BLOCK, u64), np.empty(_BLOCK)
    for start in range(0, len(hashes), _BLOCK):
        keys, amounts = hashes[start : start + _BLOCK], weights[start : start + _BLOCK]
        for at in range(len(keys)):
            x[at], x2[at], x3[at] = powers(keys[at])
        for at in range(len(keys)):
            total += amounts[at]
            gross += abs(amounts[at])
        for row in range(rows):
            own, counters = coefficients[row], table[row]
            terms = own[0], own[1], own[2], own[3]
            for at in range(len(keys)):
                buckets[at], sign = place(cubic_of(terms, (x[at], x2[at], x3[at])), width)
                signed[at] = amounts[at] * sign
            for at in range(len(keys)):
                counters[buckets[at]] += signed[at]
    return total, gross


@kernel
def _look_up(table: Array, coefficients: Array, hashes: Array) -> Array:
    found = np.empty((len(table), len(hashes)))
    for row in range(len(table)):
        for at in range(len(hashes)):
            bucket, sign = place(cubic(coefficients, row, powers(hashes[at])), table.shape[1])
            found[row, at] = table[row, bucket] * sign
    return found
