"""Hash families of limited independence: polynomials over a prime field (Carter and Wegman)."""

from collections.abc import Iterable, Sequence
from typing import Any, Self

import numpy as np

from sketches._fields import PRIME, random_words
from sketches._native import Array, kernel, multiply_wide, u64
from sketches.base import check_seed

_MERSENNE_PRIMES = tuple(2**bits - 1 for bits in (2, 3, 5, 7, 13, 17, 19, 31, 61))


class PolynomialHash:
    """A polynomial modulo a Mersenne prime, with its coefficients given lowest power first.

    With k random coefficients, its values at any k points are independent and uniform. So ax + b
    is pairwise independent, and the cubics that `F2` and `CountSketch` use are 4-wise independent.

    >>> PolynomialHash([3, 2], prime=7)([0, 1, 2]).tolist()
    [3, 5, 0]
    """

    def __init__(self, coefficients: Sequence[int], prime: int = PRIME) -> None:
        if prime not in _MERSENNE_PRIMES:
            raise ValueError(f"prime must be one of {_MERSENNE_PRIMES}, not {prime}")
        self.prime = prime
        self._terms = self._elements("coefficient", coefficients)
        if not len(self._terms):
            raise ValueError("a polynomial needs at least one coefficient")

    @classmethod
    def random(cls, independence: int, prime: int = PRIME, *, seed: int = 0) -> Self:
        """The seed's member of the family that is `independence`-wise independent."""
        words = random_words(check_seed(seed), max(independence, 0)).tolist()
        return cls([word % prime for word in words], prime)

    @property
    def coefficients(self) -> list[int]:
        return [int(term) for term in self._terms]

    def __call__(self, points: Iterable[int]) -> Array:
        """The values at these points, each of which is from 0 up to the prime."""
        return _evaluate(self._terms, u64(self.prime.bit_length()), self._elements("point", points))

    def _elements(self, name: str, values: Iterable[int]) -> Array:
        array = np.asarray(values if isinstance(values, np.ndarray) else list(values))
        if array.ndim != 1 or (
            array.size
            and (array.dtype.kind not in "iu" or array.min() < 0 or array.max() >= self.prime)
        ):
            raise ValueError(f"each {name} must be an integer from 0 to {self.prime - 1}")
        return array.astype(np.uint64)


@kernel
def _evaluate(terms: Array, bits: Any, points: Array) -> Array:
    prime = (u64(1) << bits) - u64(1)
    values = np.empty(len(points), np.uint64)
    for at in range(len(points)):
        value = u64(0)
        for power in range(len(terms) - 1, -1, -1):
            high, low = multiply_wide(value, points[at])
            value = (low & prime) + (high << (u64(64) - bits) | low >> bits) + terms[power]
            value = (value & prime) + (value >> bits)
            value = min(value, value - prime)
        values[at] = value
    return values
