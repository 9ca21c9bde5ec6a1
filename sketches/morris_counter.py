"""Approximate counting by an exponent alone (Morris)."""

import math
import operator
from collections.abc import Mapping, Sized
from typing import Any, Self

from sketches._cells import GOLDEN
from sketches._codec import Reader, Writer
from sketches._fields import joint_seed, uniform
from sketches._keys import KeysLike, as_weights
from sketches._native import helper, kernel, mix, u64
from sketches.base import Estimate, Sketch, check_fraction, seed_or_random

_MAX_COUNT = 2**62
_LEAST_GROWTH = 1e-7  # A merge takes a step for each level, and a finer base has too many.


class MorrisCounter(Sketch):
    """Counts events to within a factor 1 ± `epsilon`, with probability 1 - `delta`.

    An event raises the `level` X with chance base**-X, so X takes O(log log n) bits. The estimate
    is unbiased with variance (base - 1) n (n - 1) / 2, also after merges. `base`, if given, takes
    the place of `epsilon`. Beside X it stores only the state of its coin.

    >>> events = MorrisCounter(seed=1)
    >>> events.add(1_000_000)
    >>> events.estimate().lower <= 1_000_000 <= events.estimate().upper
    True
    """

    _KIND = "morris"

    def __init__(
        self,
        epsilon: float = 0.05,
        delta: float = 0.05,
        *,
        base: float | None = None,
        seed: int | None = None,
    ) -> None:
        self._delta, self._seed = check_fraction("delta", delta), seed_or_random(seed)
        by_chebyshev = 2 * delta * check_fraction("epsilon", epsilon) ** 2
        self._growth = by_chebyshev if base is None else float(base) - 1
        if base is not None and not _LEAST_GROWTH <= self._growth <= 15:
            raise ValueError(f"base must be from {1 + _LEAST_GROWTH} to 16, not {base}")
        if self._growth < _LEAST_GROWTH:
            raise ValueError(f"epsilon {epsilon} is too small for delta {delta}; count exactly")
        self._level = 0
        self._wait = 1  # Drawn in advance: this many more events raise the level.

    @property
    def level(self) -> int:
        return self._level

    @property
    def epsilon(self) -> float:
        return math.sqrt(self._growth / (2 * self._delta))

    @property
    def nbytes(self) -> int:
        return 24

    def update(self, events: KeysLike) -> None:
        """Count each of the events, whatever it is. A mapping says how often each came."""
        if not isinstance(events, Mapping):
            self.add(len(events) if isinstance(events, Sized) else sum(1 for _ in events))
        elif ((counts := as_weights(list(events.values()), len(events))) % 1).any():
            raise ValueError("a Morris counter counts whole events, not fractions")
        else:
            self.add(sum(map(int, counts.tolist())))

    def add(self, count: int = 1) -> None:
        if operator.index(count) < 0:
            raise ValueError(f"count cannot be negative, got {count}")
        self._require_room(count)
        self._level, self._wait = _advance(
            self._level, self._wait, int(count), math.log1p(self._growth), u64(self._seed)
        )

    def estimate(self) -> Estimate:
        count, epsilon = round(self._count()), self.epsilon
        lower = max(math.floor(self._count() / (1 + epsilon)), self._level)
        upper = math.ceil(self._count() / (1 - epsilon)) if epsilon < 1 else math.inf
        return Estimate(count, lower, upper if count else 0, 1 - self._delta)

    def _count(self) -> float:
        return math.expm1(self._level * math.log1p(self._growth)) / self._growth

    def _require_room(self, more: float) -> None:
        if more > _MAX_COUNT or self._count() + more > _MAX_COUNT:
            raise OverflowError("a Morris counter counts up to 2**62")

    def _parameters(self) -> dict[str, Any]:
        return {"base": 1 + self._growth, "delta": self._delta}

    def _merge(self, other: Self) -> None:
        self._require_room(other._count())
        if not self._level:
            self._level, self._wait, self._seed = other._level, other._wait, other._seed
        elif other._level:
            low, high = sorted((self._level, other._level))
            self._seed = joint_seed(low, high, *sorted((self._seed, other._seed)))
            self._level, self._wait = _absorb(high, low, math.log1p(self._growth), u64(self._seed))

    def _write(self, out: Writer) -> None:
        out.number(self._growth)
        out.number(self._delta)
        for integer in (self._level, self._wait, self._seed):
            out.integer(integer)

    @classmethod
    def _read(cls, source: Reader) -> Self:
        sketch = cls.__new__(cls)
        sketch._growth, sketch._delta = source.number(), source.number()
        sketch._level, sketch._wait, sketch._seed = (source.integer() for _ in range(3))
        source.require(
            _LEAST_GROWTH <= sketch._growth <= 15
            and 0 < sketch._delta < 1
            and sketch._level * math.log1p(sketch._growth) < 64
            and 0 < sketch._wait < 2**63,
            "its base or level is impossible",
        )
        return sketch


@helper
def _waiting_time(level: int, log_base: float, seed: Any) -> int:
    """Geometric, with the chance of success at this level, which is above 0."""
    coin = uniform(mix(mix(seed) + u64(level) * u64(GOLDEN)))
    return 1 + int(min(math.log(coin) / math.log1p(-math.exp(-level * log_base)), 9e18))


@kernel
def _advance(level: int, wait: int, count: int, log_base: float, seed: Any) -> tuple[int, int]:
    while count >= wait:
        count -= wait
        level += 1
        wait = _waiting_time(level, log_base, seed)
    return level, wait - count


@kernel
def _absorb(level: int, other_level: int, log_base: float, seed: Any) -> tuple[int, int]:
    """Replay the events that raised the lower counter, each given that it passed its own coin."""
    state, base = mix(~seed), math.exp(log_base)
    chance = math.exp(-level * log_base)
    for _ in range(other_level):
        state += u64(GOLDEN)
        raised = uniform(mix(state)) < chance
        level += raised
        chance *= 1.0 if raised else base
    return level, _waiting_time(level, log_base, seed)
