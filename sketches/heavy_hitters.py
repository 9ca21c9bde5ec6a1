"""The heaviest keys of a weighted stream (Misra-Gries)."""

import math
from typing import Any, Self

import numpy as np

from sketches._cells import CELL_BYTES
from sketches._codec import Reader, Writer
from sketches._counters import add, combine, new_slots
from sketches._keys import NO_KEYS, Keys, KeysLike, WeightsLike, weighted_keys
from sketches._native import Array
from sketches.base import Item, Sketch, check_count, check_fraction, plain, rounding

_MAX_COUNTERS = 10_000_000


class HeavyHitters(Sketch):
    """Finds every key that holds more than `epsilon` of the total weight n.

    With k = ceil(1 / epsilon), a key of true weight f has f - n/(k+1) <= lower <= f <= upper, and
    upper - lower <= n/(k+1). This always holds, for any order and any tree of merges. The state
    depends on the order of the keys, but not on how they are cut into batches.

    >>> talkers = HeavyHitters(epsilon=0.01)
    >>> talkers.update(["a", "b", "a"], weights=[500, 20, 700])
    >>> talkers.top(1)
    [Item(key='a', estimate=1200, lower=1200, upper=1200)]
    """

    _KIND = "heavy-hitters"

    def __init__(self, epsilon: float = 0.001) -> None:
        if check_fraction("epsilon", epsilon) < 1 / _MAX_COUNTERS:
            raise ValueError(f"epsilon must be at least {1 / _MAX_COUNTERS}, not {epsilon}")
        self._counters = math.ceil(1 / epsilon)
        # A key's Misra-Gries counter is seen + missed - floor. Keeping the parts apart gives
        # tighter bounds: a key that was never evicted is known exactly.
        self._keys = NO_KEYS
        self._hashes = np.empty(0, np.uint64)
        self._seen = np.empty(0)  # Weight counted since the key last entered.
        self._missed = np.empty(0)  # The most that it can have had before then.
        self._floor = 0.0
        self._total = 0.0
        self._additions = 0

    @property
    def total(self) -> float:
        """The sum of all weights."""
        return plain(self._total)

    @property
    def max_error(self) -> float:
        """The widest interval, and the most that an unlisted key can weigh."""
        return plain(self._floor + 2 * self._rounding())

    @property
    def nbytes(self) -> int:
        return self._key_slots * (24 + CELL_BYTES * max(self._keys.width, 1))

    @property
    def _key_slots(self) -> int:
        return 2 * self._counters

    def update(self, keys: KeysLike, weights: WeightsLike = None) -> None:
        batch, amounts = weighted_keys(keys, weights)
        self._keys.require_same_width(batch)
        if not len(batch):
            return
        state, origin, size = self._workspace(2 * self._counters + 1)
        slots = new_slots(2 * self._counters)
        size, self._floor, self._total = add(
            slots, state, origin, size, self._floor, self._total, batch.hashes, amounts
        )
        self._additions += len(batch)
        self._adopt(state, origin[:size], batch)

    def top(self, count: int | None = 10) -> list[Item]:
        """The heaviest keys, largest first; with None, all that are tracked."""
        order = np.lexsort((self._hashes, -self._seen))[: check_count(count)]
        return [self._item(self._keys.value(row), row) for row in order]

    def above(self, weight: float) -> list[Item]:
        """The tracked keys that may weigh this much, largest first.

        If `weight` is over `max_error`, no key that does is missing.
        """
        rows = np.flatnonzero(self._seen + self._missed + self._rounding() >= weight)
        order = rows[np.lexsort((self._hashes[rows], -self._seen[rows]))]
        return [self._item(self._keys.value(row), row) for row in order]

    def estimate(self, key: Any) -> Item:
        """Bounds for any one key, tracked or not."""
        rows = np.flatnonzero(self._hashes == Keys.of([key]).hashes[0])
        return self._item(key, rows[0]) if len(rows) else Item(key, 0, 0, self.max_error)

    def changes(self, before: Self, count: int | None = 10, *, sign: int = 0) -> list[Item]:
        """The keys whose weight differs most from that in `before`; a fall is negative.

        A `sign` of 1 lists only rises, and -1 only falls. The bounds always hold. A key that
        neither sketch tracks moved by at most the larger `max_error`.
        """
        self._keys.require_same_width(before._keys)
        hashes, first = np.unique(np.append(self._hashes, before._hashes), return_index=True)
        (now, now_low, now_high), (then, then_low, then_high) = (
            sketch._bounds(hashes) for sketch in (self, before)
        )
        lower, upper = now_low - then_high, now_high - then_low
        change = now - then
        size = change * sign if sign else np.abs(change)
        rows = np.argsort(-size, kind="stable")[: check_count(count)]
        rows = rows[size[rows] > 0]
        origin = first[rows]
        keys = self._keys.gather(
            before._keys, np.where(origin < len(self._keys), origin, ~(origin - len(self._keys)))
        )
        return [
            Item(keys.value(at), plain(change[row]), plain(lower[row]), plain(upper[row]))
            for at, row in enumerate(rows)
        ]

    def _bounds(self, hashes: Array) -> tuple[Array, Array, Array]:
        """Estimates and bounds for sorted hashes, among which are all that are tracked."""
        rows, slack = np.searchsorted(hashes, self._hashes), self._rounding()
        seen, upper = np.zeros(len(hashes)), np.full(len(hashes), float(self.max_error))
        seen[rows], upper[rows] = self._seen, self._seen + self._missed + slack
        return seen, np.maximum(seen - slack, 0), upper

    def _item(self, key: Any, row: int) -> Item:
        seen, slack = self._seen[row], self._rounding()
        upper = seen + self._missed[row] + slack
        return Item(key, plain(seen), plain(max(seen - slack, 0)), plain(upper))

    def _rounding(self) -> float:
        return rounding(self._total, self._additions)

    def _workspace(self, capacity: int) -> tuple[tuple[Array, Array, Array], Array, int]:
        size = len(self._hashes)
        state = np.empty(capacity, np.uint64), np.empty(capacity), np.empty(capacity)
        state[0][:size], state[1][:size], state[2][:size] = self._hashes, self._seen, self._missed
        return state, np.arange(capacity), size

    def _adopt(self, state: tuple[Array, Array, Array], origin: Array, batch: Keys) -> None:
        """Keep the kernel's result. `origin` is each key's old row, or ~row in `batch`."""
        self._hashes, self._seen, self._missed = (part[: len(origin)] for part in state)
        if not len(origin):  # A flood of equal keys can evict them all.
            self._keys = NO_KEYS
        elif len(origin) != len(self._keys) or origin[-1] < 0:
            self._keys = self._keys.gather(batch, origin)

    def _parameters(self) -> dict[str, Any]:
        return {"counters": self._counters}

    def _merge(self, other: Self) -> None:
        self._keys.require_same_width(other._keys)
        state, origin, size = self._workspace(len(self._hashes) + len(other._hashes))
        theirs = other._hashes, other._seen, other._missed
        size, self._floor = combine(
            new_slots(size), state, origin, size, self._floor, theirs, other._floor, self._counters
        )
        self._total += other._total
        self._additions += other._additions
        self._adopt(state, origin[:size], other._keys)

    def _write(self, out: Writer) -> None:
        order = np.argsort(self._hashes)
        out.integer(self._counters)
        out.integer(self._additions)
        out.number(self._total)
        out.number(self._floor)
        self._keys.take(order).write(out)
        out.array(self._seen[order])
        out.array(self._missed[order])

    @classmethod
    def _read(cls, source: Reader) -> Self:
        sketch = cls()
        sketch._counters, sketch._additions = source.integer(), source.integer()
        sketch._total, sketch._floor = source.number(), source.number()
        sketch._keys = Keys.read(source)
        size = len(sketch._keys)
        source.require(
            1 < sketch._counters <= _MAX_COUNTERS and size <= 2 * sketch._counters,
            "its size is impossible",
        )
        sketch._hashes = sketch._keys.hashes
        sketch._seen, sketch._missed = (source.array(np.float64, size) for _ in range(2))
        numbers = np.concatenate([sketch._seen, sketch._missed, [sketch._total, sketch._floor]])
        source.require(np.all((numbers >= 0) & (numbers < np.inf)), "a counter is impossible")
        return sketch
