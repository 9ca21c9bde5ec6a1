"""Distinct counts by ExaLogLog (Otmar Ertl, 2024), with t = 2 and d = 24: 32-bit registers."""

import math
from typing import Any, Self

import numpy as np

from sketches._codec import Reader, Writer
from sketches._fields import salt_of
from sketches._keys import Keys, KeysLike
from sketches._native import Array, helper, i64, kernel, leading_zeros, mix, u64
from sketches.base import Estimate, Sketch, check_fraction, check_seed, deviations

# A register holds the largest update value seen, above one bit for each of the 24 values below it.
_HISTORY = 24
_BLOCK = 512
_BITS_TIMES_VARIANCE = 3.93
_MIN_PRECISION, _MAX_PRECISION = 4, 24


class ExaLogLog(Sketch):
    """Counts distinct keys to within a factor 1 ± `epsilon`, with probability 1 - `delta`.

    The state depends only on the set of keys, so order, repeats and merges change nothing. The
    interval comes from the estimator's asymptotic variance, which is cautious for small counts.

    >>> users = ExaLogLog(epsilon=0.02)
    >>> users.update(range(100_000))
    >>> found = users.estimate()
    >>> found.lower <= 100_000 <= found.upper
    True
    """

    _KIND = "exaloglog"

    def __init__(self, epsilon: float = 0.02, delta: float = 0.05, *, seed: int = 0) -> None:
        self._delta, self._seed = check_fraction("delta", delta), check_seed(seed)
        z_over_epsilon = deviations(delta) / check_fraction("epsilon", epsilon)
        bits = 2 * math.log2(z_over_epsilon) + math.log2(_BITS_TIMES_VARIANCE / 32)
        if bits > _MAX_PRECISION:
            raise ValueError(f"epsilon {epsilon} needs more than 2**{_MAX_PRECISION} registers")
        self._precision = max(math.ceil(bits), _MIN_PRECISION)
        self._registers = np.zeros(1 << self._precision, np.uint32)

    @property
    def epsilon(self) -> float:
        """The relative error achieved, which is at most the one asked for."""
        return deviations(self._delta) * math.sqrt(_BITS_TIMES_VARIANCE / (8 * self.nbytes))

    @property
    def nbytes(self) -> int:
        return self._registers.nbytes

    def update(self, keys: KeysLike) -> None:
        _insert(
            self._registers, self._precision, salt_of(self._seed), Keys.of(keys).present().hashes
        )

    def estimate(self) -> Estimate:
        unseen, seen = _tally(self._registers, self._precision)
        count = len(self._registers) * _most_likely_rate(unseen, seen)
        lower = max(math.floor(count / (1 + self.epsilon)), int(seen.sum()))
        upper = math.ceil(count / (1 - self.epsilon))
        return Estimate(max(round(count), lower), lower, max(upper, lower), 1 - self._delta)

    def _parameters(self) -> dict[str, Any]:
        return {"registers": len(self._registers), "delta": self._delta, "seed": self._seed}

    def _merge(self, other: Self) -> None:
        _merge_registers(self._registers, other._registers)

    def _write(self, out: Writer) -> None:
        out.integer(self._seed)
        out.number(self._delta)
        out.array(self._registers)

    @classmethod
    def _read(cls, source: Reader) -> Self:
        sketch = cls.__new__(cls)
        sketch._seed, sketch._delta = source.integer(), source.number()
        sketch._registers = registers = source.array(np.uint32)
        sketch._precision = precision = len(registers).bit_length() - 1
        source.require(
            _MIN_PRECISION <= precision <= _MAX_PRECISION
            and len(registers) == 1 << precision
            and 0 < sketch._delta < 1
            and sketch.epsilon < 1
            and registers.max() >> _HISTORY <= 4 * (63 - precision),
            "its size or a register is impossible",
        )
        return sketch


def _most_likely_rate(unseen: float, seen: Array) -> float:
    """The keys per register that maximise the Poisson likelihood of the registers."""
    levels = np.flatnonzero(seen)
    if not len(levels):
        return 0.0
    counts, chances = seen[levels], 0.5**levels
    unseen = max(unseen, 2.0**-64)
    # The score is convex and falls as the rate grows, so Newton's method climbs to its root from
    # any point on the left; 1/expm1(x) > 1/x - 1/2 gives such a point.
    rate = counts.sum() / (unseen + (counts * chances).sum() / 2)
    for _ in range(200):
        odds = 1 / np.expm1(np.minimum(rate * chances, 700))
        slope = (counts * chances**2 * odds * (1 + odds)).sum()
        step = ((counts * chances * odds).sum() - unseen) / slope
        rate += step
        if step < rate * 1e-10:
            break
    return float(rate)


@helper
def _union(first: Any, second: Any) -> Any:
    larger, smaller = max(first, second), min(first, second)
    gap = (larger >> u64(_HISTORY)) - (smaller >> u64(_HISTORY))
    history = smaller & u64((1 << _HISTORY) - 1) | u64(smaller > 0) << u64(_HISTORY)
    return larger | (history >> min(gap, u64(63))) & u64((1 << _HISTORY) - 1)


@kernel
def _insert(registers: Array, precision: int, salt: Any, hashes: Array) -> None:
    mask = u64((4 << precision) - 1)
    places, values = np.empty(_BLOCK, np.uint64), np.empty(_BLOCK, np.uint64)
    for start in range(0, len(hashes), _BLOCK):
        block = hashes[start : start + _BLOCK]
        for row in range(len(block)):  # Apart from the registers, this compiles to vector code.
            bits = mix(block[row] ^ salt)
            values[row] = (leading_zeros(bits | mask) << u64(2)) + (bits & u64(3)) + u64(1)
            places[row] = (bits & mask) >> u64(2)
        for row in range(len(block)):
            at = places[row]
            registers[at] = _union(u64(registers[at]), values[row] << u64(_HISTORY))


@kernel
def _merge_registers(registers: Array, others: Array) -> None:
    for at in range(len(registers)):
        registers[at] = _union(u64(registers[at]), u64(others[at]))


@kernel
def _tally(registers: Array, precision: int) -> tuple[float, Array]:
    """The summed chance of the values known to be unseen, and seen values by -log2(chance)."""
    last = 4 * (63 - precision)
    seen_values = np.zeros(last + 1, np.int64)
    known_from = np.zeros(last + 1, np.int64)
    for at in range(len(registers)):
        register = i64(registers[at])
        largest = register >> _HISTORY
        known_from[max(largest - _HISTORY, 1)] += 1
        seen_values[largest] += 1
        for value in range(max(largest - _HISTORY, 1), largest):
            seen_values[value] += register >> (_HISTORY - largest + value) & 1
    seen = np.zeros(65, np.int64)
    unseen, known = 0.0, 0
    for value in range(1, last + 1):
        level = min(3 + (value - 1) // 4, 64 - precision)
        known += known_from[value]
        seen[level] += seen_values[value]
        unseen += (known - seen_values[value]) * 0.5**level
    return unseen, seen
