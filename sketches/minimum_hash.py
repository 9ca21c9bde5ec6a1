"""Distinct counts from the minimum hash, sharpened by a median of means."""

import math
from itertools import count
from typing import Any, Self

import numpy as np

from sketches._cells import GOLDEN
from sketches._codec import Reader, Writer
from sketches._fields import salt_of, uniform
from sketches._keys import Keys, KeysLike
from sketches._native import Array, kernel, mix, multiply_wide, u64
from sketches._signed import MAX_COUNTERS, median_failure
from sketches.base import Estimate, Sketch, check_fraction, check_seed

_RECENT = 4096


class MinimumHash(Sketch):
    """Counts distinct keys to within a factor 1 ± `epsilon`, with probability 1 - `delta`.

    Each copy keeps the least of its own exponential hash over the keys, which has mean 1/n. The
    mean of about 4/ε² copies fails with chance at most 1/4, and the median of O(log 1/δ) such
    groups with chance at most δ. `ExaLogLog` is far smaller for the same error.

    >>> users = MinimumHash()
    >>> users.update(range(10_000))
    >>> users.estimate().lower <= 10_000 <= users.estimate().upper
    True
    """

    _KIND = "minimum-hash"

    def __init__(self, epsilon: float = 0.1, delta: float = 0.05, *, seed: int = 0) -> None:
        self._epsilon = check_fraction("epsilon", epsilon)
        self._delta, self._seed = check_fraction("delta", delta), check_seed(seed)
        groups = next(rows for rows in count(1, 2) if median_failure(rows, 1 / 4) <= delta)
        # For 1/mean to be within ε, the mean must be within ε / (1 + ε).
        copies = 4 * (1 + 1 / epsilon) * (1 + 1 / epsilon)
        if groups * copies > MAX_COUNTERS:
            raise ValueError(f"epsilon {epsilon} needs more than {MAX_COUNTERS} copies")
        self._minima = np.full((groups, math.ceil(copies)), np.inf, np.float32)

    @property
    def epsilon(self) -> float:
        return self._epsilon

    @property
    def nbytes(self) -> int:
        return self._minima.nbytes

    def update(self, keys: KeysLike) -> None:
        _lower(self._minima.reshape(-1), salt_of(self._seed), Keys.of(keys).present().hashes)

    def estimate(self) -> Estimate:
        value = 1 / float(np.median(self._minima.mean(axis=1, dtype=np.float64)))
        lower, upper = value / (1 + self._epsilon), value / (1 - self._epsilon)
        return Estimate(round(value), math.floor(lower), math.ceil(upper), 1 - self._delta)

    def _parameters(self) -> dict[str, Any]:
        shape = self._minima.shape
        return {"epsilon": self._epsilon, "delta": self._delta, "seed": self._seed, "shape": shape}

    def _merge(self, other: Self) -> None:
        np.minimum(self._minima, other._minima, out=self._minima)

    def _write(self, out: Writer) -> None:
        out.number(self._epsilon)
        out.number(self._delta)
        for integer in (self._seed, *self._minima.shape):
            out.integer(integer)
        out.array(self._minima)

    @classmethod
    def _read(cls, source: Reader) -> Self:
        sketch = cls.__new__(cls)
        sketch._epsilon, sketch._delta = source.number(), source.number()
        sketch._seed, groups, copies = (source.integer() for _ in range(3))
        source.require(
            groups and copies and 0 < sketch._epsilon < 1 and 0 < sketch._delta < 1,
            "its size is impossible",
        )
        sketch._minima = source.array(np.float32, groups * copies).reshape(groups, copies)
        source.require((sketch._minima > 0).all(), "a minimum is impossible")
        return sketch


@kernel
def _lower(minima: Array, salt: Any, hashes: Array) -> None:
    """Each key runs a Poisson process and deals its arrivals to random copies.

    A copy's first arrival is an exponential hash, independent of the other copies'. Arrivals come
    in rising order, so a key stops at the largest minimum: nearly always before its first.
    """
    copies = len(minima)
    recent = np.zeros(_RECENT, np.uint64)  # While keys are few, a repeat would be slow.
    largest, steps = np.inf, copies
    for row in range(len(hashes)):
        state = mix(hashes[row] ^ salt)
        if recent[state % u64(_RECENT)] == state | u64(1):
            continue
        recent[state % u64(_RECENT)] = state | u64(1)
        time = 0.0
        while True:
            if steps >= copies:
                largest, steps = 0.0, 0
                for at in range(copies):
                    largest = max(largest, minima[at])
            state += u64(GOLDEN)
            coin = uniform(mix(state))
            if time + (1 - coin) / copies > largest:  # -log(x) >= 1 - x, and is slower.
                break
            time -= math.log(coin) / copies
            state += u64(GOLDEN)
            copy = multiply_wide(mix(state), u64(copies))[0]
            minima[copy] = min(minima[copy], np.float32(time))
            steps += 1
