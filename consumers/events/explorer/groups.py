"""Numbers for the keys that a query meets, and a running sum for each."""

import numpy as np

from sketches.extension import Array, i64, kernel, prefetch, u64

_AHEAD = 16  # Rows.


class GroupIndex:
    """Keys are told apart by their 64-bit hashes, and numbered in the order they come."""

    def __init__(self) -> None:
        self.count = 0
        self._hashes, self._sums = np.empty(0, np.uint64), np.empty(0)
        self._slots = np.zeros(1, np.int32)

    def add(self, hashes: Array, weights: Array) -> Array:
        """Each row's group."""
        if (needed := self.count + len(hashes)) > len(self._hashes):
            room = 1 << needed.bit_length()
            self._hashes.resize(room, refcheck=False)
            self._sums.resize(room, refcheck=False)
            self._slots = _slots_for(self._hashes[: self.count], 2 * room)
        groups, self.count = _add(
            self._slots, self._hashes, self._sums, self.count, hashes, weights
        )
        return groups

    def heaviest(self, count: int) -> Array:
        """Those with the largest sums, largest first. Of equals, the one that came first leads."""
        sums = self._sums[: self.count]
        least = np.partition(sums, -count)[-count] if len(sums) > count else 0.0
        above = np.flatnonzero(sums > least)
        equal = np.flatnonzero(sums == least)[: count - len(above) if least else 0]
        return np.concatenate((above[np.argsort(-sums[above], kind="stable")], equal))


@kernel
def _slots_for(known: Array, size: int) -> Array:
    slots, mask = np.zeros(size, np.int32), u64(size - 1)
    for group in range(len(known)):
        at = known[group] & mask
        while slots[at]:
            at = (at + u64(1)) & mask
        slots[at] = group + 1
    return slots


@kernel
def _add(
    slots: Array, known: Array, sums: Array, count: int, hashes: Array, weights: Array
) -> tuple[Array, int]:
    groups, mask = np.empty(len(hashes), np.int32), u64(len(slots) - 1)
    for row in range(len(hashes)):
        prefetch(slots, i64(hashes[min(row + _AHEAD, len(hashes) - 1)] & mask))
        at = hashes[row] & mask
        while slots[at] and known[slots[at] - 1] != hashes[row]:
            at = (at + u64(1)) & mask
        if not slots[at]:
            known[count] = hashes[row]
            count += 1
            slots[at] = count
        groups[row] = slots[at] - 1
        sums[groups[row]] += weights[row]
    return groups, count
