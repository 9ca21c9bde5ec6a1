"""Numbers for the keys that a query meets, and a running sum for each."""

import numpy as np

from sketches.extension import CELL_BYTES, Array, Column, Keys, i64, kernel, prefetch, u64

_AHEAD = 16  # Rows.
_TABLE_BYTES, _GROUP_BYTES = 128 << 20, 48  # The second is without the key.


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

    @property
    def sums(self) -> Array:
        return self._sums[: self.count]

    @property
    def hashes(self) -> Array:
        return self._hashes[: self.count]

    def find(self, hashes: Array) -> Array:
        """Each row's group, or `count` if it has none."""
        return _find(self._slots, self._hashes, self.count, hashes)

    def heaviest(self, count: int) -> Array:
        """Those with the largest sums, largest first. Of equals, the one that came first leads."""
        sums = self.sums
        least = np.partition(sums, -count)[-count] if len(sums) > count else 0.0
        above = np.flatnonzero(sums > least)
        equal = np.flatnonzero(sums == least)[: count - len(above) if least else 0]
        return np.concatenate((above[np.argsort(-sums[above], kind="stable")], equal))


class GroupTable:
    """Groups with their keys, in bounded memory. They are exact for as long as they all fit.

    After that the lighter half are forgotten, and one that comes back may lack up to `floor`.
    """

    def __init__(self, most_bytes: int = _TABLE_BYTES) -> None:
        self._most_bytes, self.floor = most_bytes, 0.0
        self._index, self._nbytes = GroupIndex(), 0
        self._keys: list[list[Column]] = []  # In pieces, each of the groups that were new.
        self._rows, self._doubts = np.empty(0, np.int64), np.empty(0)

    @property
    def count(self) -> int:
        return self._index.count

    @property
    def sums(self) -> Array:
        return self._index.sums

    def add(self, keys: Keys, weights: Array) -> Array:
        """Gives the rows' hashes, for `find`."""
        known = self.count
        groups = self._index.add(keys.hashes, weights)
        if self.count > len(self._rows):
            self._rows.resize(2 * self.count, refcheck=False)
            self._doubts.resize(2 * self.count, refcheck=False)
        np.add.at(self._rows, groups, 1)
        if self.count > known:
            self._doubts[known : self.count] = self.floor
            firsts = np.maximum.accumulate(groups).searchsorted(np.arange(known, self.count))
            self._hold([column.gather(column, firsts) for column in keys.columns])
        if self._nbytes > self._most_bytes:
            self._forget()
        return keys.hashes

    def find(self, hashes: Array) -> Array:
        return self._index.find(hashes)

    def heaviest(self, count: int) -> Array:
        return self._index.heaviest(count)

    def counts(self, groups: Array) -> tuple[Array, Array, Array]:
        """Each one's sum, the most that this can lack, and its rows."""
        return self.sums[groups], self._doubts[groups], self._rows[groups]

    def keys(self, groups: Array) -> Keys:
        columns = [Column.concatenate(own) for own in zip(*self._keys, strict=True)]
        return Keys([own.gather(own, groups) for own in columns] or [Column.of([])])

    def _hold(self, columns: list[Column]) -> None:
        self._keys.append(columns)
        self._nbytes += _GROUP_BYTES * len(columns[0])
        self._nbytes += sum(CELL_BYTES * len(own) + len(own.data) for own in columns)

    def _forget(self) -> None:
        most = self.sums + self._doubts[: self.count]
        order = np.argpartition(-most, self.count // 2)
        kept, hashes = np.sort(order[: self.count // 2]), self._index.hashes
        self.floor = max(self.floor, float(most[order[self.count // 2 :]].max()))
        columns, (sums, self._doubts, self._rows) = self.keys(kept).columns, self.counts(kept)
        self._index, self._keys, self._nbytes = GroupIndex(), [], 0
        self._index.add(hashes[kept], sums)
        self._hold(list(columns))


@kernel
def _find(slots: Array, known: Array, count: int, hashes: Array) -> Array:
    groups, mask = np.empty(len(hashes), np.int32), u64(len(slots) - 1)
    for row in range(len(hashes)):
        at = hashes[row] & mask
        while slots[at] and known[slots[at] - 1] != hashes[row]:
            at = (at + u64(1)) & mask
        groups[row] = slots[at] - 1 if slots[at] else count
    return groups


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
