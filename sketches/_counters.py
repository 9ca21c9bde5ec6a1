"""The kernels of Misra-Gries. `state` is three arrays: hashes, weight seen and weight missed."""

from typing import Any

import numpy as np

from sketches._native import Array, helper, i64, kernel, u64


@helper
def _find(slots: Array, hashes: Array, wanted: Any) -> Any:
    """The slot that holds the hash's row plus 1, or else the free slot where it belongs."""
    mask = u64(len(slots) - 1)
    slot = wanted & mask
    while True:
        entry = u64(slots[slot])
        # Tests "the slot is free or holds this hash" in one branch, which the CPU predicts well.
        if min(entry, hashes[max(entry, u64(1)) - u64(1)] ^ wanted) == 0:
            return slot
        slot = (slot + u64(1)) & mask


@kernel
def _index(slots: Array, hashes: Array, size: int) -> None:
    mask = u64(len(slots) - 1)
    for slot in range(len(slots)):
        slots[slot] = 0
    for row in range(size):
        free = hashes[row] & mask
        while slots[free]:
            free = (free + u64(1)) & mask
        slots[free] = row + 1


def new_slots(capacity: int) -> Array:
    """A hash table for `capacity` keys. A small one is oversized, so that collisions are rare."""
    return np.empty(1 << (capacity * (16 if capacity < 1 << 14 else 2)).bit_length(), np.uint32)


@kernel
def _cut(values: Array, keep: int) -> int:
    """One of the values, with over `keep` at or above it and at most 9/8 of `keep` above it.

    Bisection does not depend on the values' order, and its passes compile to vector code.
    """
    low, high = values[0], values[0]
    for at in range(len(values)):
        low, high = min(low, values[at]), max(high, values[at])
    while low < high:
        middle = high - (high - low) // 2
        count, above, below = 0, high, low
        for at in range(len(values)):
            value = values[at]
            count += value >= middle
            above = min(above, value if value >= middle else high)
            below = max(below, low if value >= middle else value)
        if count <= keep:
            high = below
        elif count <= keep + keep // 8:
            low = high = above
        else:
            low = above
    return i64(low)


@kernel
def _evict(state: Any, origin: Array, size: int, keep: int) -> tuple[int, float]:
    """Raise the floor to an upper bound that over `keep` keys reach; drop those not above it."""
    hashes, seen, missed = state
    uppers = np.empty(size)
    for row in range(size):
        uppers[row] = seen[row] + missed[row]
    # Doubles that are not negative sort as their bits do.
    bits = uppers.view(np.int64)
    cut = _cut(bits, keep)
    kept = u64(0)
    for row in range(size):
        hashes[kept], seen[kept], missed[kept] = hashes[row], seen[row], missed[row]
        origin[kept] = origin[row]
        kept += u64(bits[row] > cut)
    bits[0] = cut
    return i64(kept), uppers[0]


@kernel
def _fill(
    slots: Array, state: Any, origin: Array, size: int, batch: Array, weights: Array, start: int
) -> tuple[int, int]:
    """Count keys from `start` until the spare last row is taken. Free rows must be prepared."""
    hashes, seen, _ = state
    used, full = u64(size), u64(len(hashes))
    for row in range(u64(start), u64(len(batch))):
        wanted, weight = batch[row], weights[row]
        if weight > 0:
            # A new key takes the same path as a known one: which it is cannot be predicted.
            slot = _find(slots, hashes, wanted)
            entry = u64(slots[slot])
            at = min(entry - u64(1), used)
            hashes[used], origin[used] = wanted, ~i64(row)
            slots[slot] = at + u64(1)
            seen[at] += weight
            used += u64(entry == 0)
            if used == full:
                return i64(used) - 1, i64(row)
    return i64(used), len(batch)


@kernel
def add(
    slots: Array,
    state: Any,
    origin: Array,
    size: int,
    floor: float,
    total: float,
    batch: Array,
    weights: Array,
) -> tuple[int, float, float]:
    hashes, seen, missed = state
    for row in range(len(weights)):
        total += weights[row]
    done = i64(0)
    while True:
        _index(slots, hashes, size)
        for free in range(u64(size), u64(len(hashes))):
            seen[free], missed[free] = 0.0, floor
        size, done = _fill(slots, state, origin, size, batch, weights, done)
        if done == len(batch):
            return size, floor, total
        size, floor = _evict(state, origin, size, size // 2)


@kernel
def combine(
    slots: Array,
    state: Any,
    origin: Array,
    size: int,
    floor: float,
    other: Any,
    other_floor: float,
    keep: int,
) -> tuple[int, float]:
    hashes, seen, missed = state
    _index(slots, hashes, size)
    mine = size
    missed_there = np.empty(mine)
    missed_there[:] = other_floor
    for row in range(len(other[0])):
        found = i64(slots[_find(slots, hashes, other[0][row])]) - 1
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
