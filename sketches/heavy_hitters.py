"""The heaviest keys of a weighted stream (Misra-Gries)."""

import math
from typing import Any, Self

import numpy as np

from sketches._codec import Reader, Writer
from sketches._keys import MAX_WEIGHT, NO_KEYS, Keys, KeysLike, WeightsLike, as_weights
from sketches._native import Array, helper, i64, kernel, u64
from sketches.base import Item, Sketch, check_fraction, plain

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
        return 2 * self._counters * (24 + 17 * max(self._keys.width, 1))

    def update(self, keys: KeysLike, weights: WeightsLike = None) -> None:
        batch = Keys.of(keys)
        amounts = as_weights(weights, len(batch))
        self._keys.require_same_width(batch)
        if not len(batch):
            return
        state, origin, size = self._workspace(2 * self._counters)
        size, self._floor, self._total = _add(
            state, origin, size, self._floor, self._total, batch.hashes, amounts
        )
        self._additions += len(batch)
        self._adopt(state, origin[:size], batch)

    def top(self, count: int | None = 10) -> list[Item]:
        """The heaviest keys, largest first; with None, all that are tracked."""
        if count is not None and count < 0:
            raise ValueError(f"count cannot be negative, got {count}")
        order = np.lexsort((self._hashes, -self._seen))[:count]
        return [self._item(self._keys.value(row), row) for row in order]

    def estimate(self, key: Any) -> Item:
        """Bounds for any one key, tracked or not."""
        rows = np.flatnonzero(self._hashes == Keys.of([key]).hashes[0])
        return self._item(key, rows[0]) if len(rows) else Item(key, 0, 0, self.max_error)

    def _item(self, key: Any, row: int) -> Item:
        seen, slack = self._seen[row], self._rounding()
        upper = seen + self._missed[row] + slack
        return Item(key, plain(seen), plain(max(seen - slack, 0)), plain(upper))

    def _rounding(self) -> float:
        # Past 2**53 each addition may be off by half a unit in the last place.
        return 0.0 if self._total < MAX_WEIGHT else self._additions * math.ulp(self._total)

    def _workspace(self, capacity: int) -> tuple[tuple[Array, Array, Array], Array, int]:
        size = len(self._hashes)
        state = np.empty(capacity, np.uint64), np.empty(capacity), np.empty(capacity)
        state[0][:size], state[1][:size], state[2][:size] = self._hashes, self._seen, self._missed
        return state, np.arange(capacity), size

    def _adopt(self, state: tuple[Array, Array, Array], origin: Array, batch: Keys) -> None:
        """Keep the kernel's result. `origin` is each key's old row, or ~row in `batch`."""
        self._hashes, self._seen, self._missed = (part[: len(origin)] for part in state)
        new = origin < 0
        if new.any() or len(origin) != len(self._keys):
            arrivals = batch.take(~origin[new])
            origin[new] = ~np.arange(len(arrivals))
            self._keys = self._keys.gather(arrivals, origin)

    def _parameters(self) -> dict[str, Any]:
        return {"counters": self._counters}

    def _merge(self, other: Self) -> None:
        self._keys.require_same_width(other._keys)
        state, origin, size = self._workspace(len(self._hashes) + len(other._hashes))
        theirs = other._hashes, other._seen, other._missed
        size, self._floor = _combine(
            state, origin, size, self._floor, theirs, other._floor, self._counters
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


@helper
def _find(slots: Array, hashes: Array, wanted: Any) -> Any:
    """The slot that holds the hash's row, or else the free slot where it belongs."""
    mask = u64(len(slots) - 1)
    slot = wanted & mask
    while slots[slot] >= 0 and hashes[u64(slots[slot])] != wanted:
        slot = (slot + u64(1)) & mask
    return slot


@kernel
def _index(slots: Array, hashes: Array, size: int) -> None:
    slots[:] = -1
    for row in range(size):
        slots[_find(slots, hashes, hashes[row])] = row


@helper
def _new_slots(capacity: int) -> Array:
    count = 16
    while count < 4 * capacity:
        count *= 2
    return np.empty(count, np.int32)


@kernel
def _largest(values: Array, rank: int) -> float:
    """The value with `rank` others above it, by quickselect without branches on the data."""
    size = len(values)
    above, below = np.empty(size), np.empty(size)
    while True:
        a, b, c = values[0], values[size // 2], values[size - 1]
        pivot = max(min(a, b), min(max(a, b), c))
        more = less = 0
        for at in range(size):
            value = values[at]
            above[u64(more)] = below[u64(less)] = value
            more += value > pivot
            less += value < pivot
        if rank < more:
            values, above, size = above, values, more
        elif rank < size - less:
            return float(pivot)
        else:
            values, below, size, rank = below, values, less, rank - (size - less)


@kernel
def _evict(state: Any, origin: Array, size: int, keep: int) -> tuple[int, float]:
    """Raise the floor to the (keep+1)-th largest upper bound and drop the keys at or below it."""
    hashes, seen, missed = state
    uppers = np.empty(size)
    for row in range(size):
        uppers[row] = seen[row] + missed[row]
    floor = _largest(uppers, keep)
    kept = u64(0)
    for row in range(size):
        stays = seen[row] + missed[row] > floor
        hashes[kept], seen[kept], missed[kept] = hashes[row], seen[row], missed[row]
        origin[kept] = origin[row]
        kept += u64(stays)
    return i64(kept), floor


@kernel
def _add(
    state: Any, origin: Array, size: int, floor: float, total: float, batch: Array, weights: Array
) -> tuple[int, float, float]:
    hashes, seen, missed = state
    slots = _new_slots(len(hashes))
    _index(slots, hashes, size)
    for row in range(len(batch)):
        weight = weights[row]
        total += weight
        slot = _find(slots, hashes, batch[row])
        if slots[slot] >= 0:
            seen[u64(slots[slot])] += weight
        elif weight > 0:
            if size == len(hashes):
                size, floor = _evict(state, origin, size, size // 2)
                _index(slots, hashes, size)
                slot = _find(slots, hashes, batch[row])
            slots[slot] = size
            at = u64(size)
            hashes[at], seen[at], missed[at], origin[at] = batch[row], weight, floor, ~row
            size += 1
    return size, floor, total


@kernel
def _combine(
    state: Any, origin: Array, size: int, floor: float, other: Any, other_floor: float, keep: int
) -> tuple[int, float]:
    hashes, seen, missed = state
    slots = _new_slots(size)
    _index(slots, hashes, size)
    mine = size
    missed_there = np.empty(mine)
    missed_there[:] = other_floor
    for row in range(len(other[0])):
        found = slots[_find(slots, hashes, other[0][row])]
        if found >= 0:
            seen[found] += other[1][row]
            missed_there[found] = other[2][row]
        else:
            hashes[size], seen[size] = other[0][row], other[1][row]
            missed[size], origin[size] = other[2][row] + floor, ~row
            size += 1
    for row in range(mine):
        missed[row] += missed_there[row]
    if size > 2 * keep:
        return _evict(state, origin, size, keep)
    return size, floor + other_floor
