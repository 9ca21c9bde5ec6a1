"""Arithmetic modulo the Mersenne prime 2**61 - 1, and the seeds drawn from it."""

from typing import Any

import numpy as np

from sketches._cells import GOLDEN
from sketches._native import Array, helper, kernel, mix, multiply_wide, u64

PRIME = 2**61 - 1


@kernel
def _random_words(seed: Any, count: int) -> Array:
    words = np.empty(count, np.uint64)
    state = mix(seed)
    for at in range(count):
        state += u64(GOLDEN)
        words[at] = mix(state)
    return words


def random_words(seed: int, count: int) -> Array:
    """SplitMix64 output, which unlike numpy's generators is fixed for all releases."""
    return _random_words(np.uint64(seed), count)


def cubic_coefficients(seed: int, rows: int) -> Array:
    """One random polynomial of degree 3 for each row, lowest power first."""
    return (random_words(seed, 4 * rows) % np.uint64(PRIME)).reshape(rows, 4)


@helper
def reduce(value: Any) -> Any:
    """Any 64-bit value modulo the prime."""
    value = (value & u64(PRIME)) + (value >> u64(61))
    return min(value, value - u64(PRIME))


@helper
def multiply(a: Any, b: Any) -> Any:
    """A value below 2**62 that is congruent to a * b, for a and b below the prime."""
    high, low = multiply_wide(a, b)
    return (low & u64(PRIME)) + (high << u64(3) | low >> u64(61))


@helper
def powers(fingerprint: Any) -> tuple[Any, Any, Any]:
    x = reduce(fingerprint)
    square = reduce(multiply(x, x))
    return x, square, reduce(multiply(square, x))


@helper
def cubic(coefficients: Array, row: int, x: tuple[Any, Any, Any]) -> Any:
    """The row's polynomial at the point whose `powers` are x: a 4-wise independent value."""
    return reduce(
        coefficients[row, 0]
        + multiply(coefficients[row, 1], x[0])
        + multiply(coefficients[row, 2], x[1])
        + multiply(coefficients[row, 3], x[2])
    )
