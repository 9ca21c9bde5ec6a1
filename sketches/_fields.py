"""Arithmetic modulo the Mersenne prime 2**61 - 1, and the seeds drawn from it."""

import hashlib
from functools import lru_cache
from typing import Any

import numpy as np

from sketches._cells import GOLDEN
from sketches._native import Array, helper, i64, kernel, mix, multiply_wide, u64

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


@lru_cache(256)
def salt_of(seed: int) -> Any:
    """The seed's first random word."""
    return random_words(seed, 1)[0]


def joint_seed(*numbers: int) -> int:
    """A seed that is unrelated to the one for any other sequence of numbers."""
    digest = hashlib.blake2b(repr([int(number) for number in numbers]).encode(), digest_size=8)
    return int.from_bytes(digest.digest(), "little")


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
def _partial_products(a: Any, b: Any) -> tuple[Any, Any, Any]:
    """a * b in base 2**31. Unlike a 128-bit product, these have vector instructions."""
    a_high, a_low = a >> u64(31) & u64(2**30 - 1), a & u64(2**31 - 1)
    b_high, b_low = b >> u64(31) & u64(2**30 - 1), b & u64(2**31 - 1)
    return a_high * b_high, a_high * b_low + a_low * b_high, a_low * b_low


@helper
def _fold(high: Any, middle: Any, low: Any) -> Any:
    """A value below 6 * 2**61 that is congruent to the sum of up to three partial products."""
    carried = (middle >> u64(30)) + ((middle & u64(2**30 - 1)) << u64(31))
    return (high << u64(1)) + carried + (low & u64(PRIME)) + (low >> u64(61))


@helper
def powers(fingerprint: Any) -> tuple[Any, Any, Any]:
    x = reduce(fingerprint)
    high, middle, low = _partial_products(x, x)
    square = reduce(_fold(high, middle, low))
    high, middle, low = _partial_products(square, x)
    return x, square, reduce(_fold(high, middle, low))


@helper
def cubic(coefficients: Array, row: int, x: tuple[Any, Any, Any]) -> Any:
    """The row's polynomial at the point whose `powers` are x: a 4-wise independent value."""
    terms = coefficients[row, 0], coefficients[row, 1], coefficients[row, 2], coefficients[row, 3]
    return cubic_of(terms, x)


@helper
def cubic_of(terms: tuple[Any, Any, Any, Any], x: tuple[Any, Any, Any]) -> Any:
    a = _partial_products(terms[1], x[0])
    b = _partial_products(terms[2], x[1])
    c = _partial_products(terms[3], x[2])
    return reduce(terms[0] + _fold(a[0] + b[0] + c[0], a[1] + b[1] + c[1], a[2] + b[2] + c[2]))


@helper
def uniform(bits: Any) -> Any:
    """Random bits as a number above 0 and below 1."""
    return (i64(bits >> u64(12)) + 0.5) * 2.0**-52
