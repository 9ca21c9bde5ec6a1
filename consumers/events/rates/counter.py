"""Ingest: one pane's records into tables of rates.

A record stays in the pane that it is dated in, with the time at which its spread ends. Merge hands
on what reaches into later panes, so a restart needs to read only the open panes again.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from consumers.events.rates.sampling import variance_of_bytes
from consumers.events.rates.spread import HORIZON_MS
from consumers.events.rates.table import MAX_PANES, SLOTS_IN_PANE, WIDTH, Table, cut_for
from consumers.events.rates.tables import Rates
from consumers.formats.batch import Batch
from sketches.extension import CELL_BYTES, GOLDEN, NO_KEYS, Array, Keys, helper, i64, kernel, u64

WEIGHTS = ("bytes", "packets")
FIELDS = (*WEIGHTS, "duration_ms", "sampling_rate")
# Quarters of a pane matter only to open windows, and only near the pane. Past these, a slot is
# the first quarter of its pane.
_FINE_SLOTS = 4 * SLOTS_IN_PANE
_MISSED = WIDTH  # A further column: the most that the key can have had before the cell was made.
_ALL = Keys.of([0])
_CELLS_PER_KEY, _BUCKETS_PER_KEY = 4, 8


class Sizing(NamedTuple):
    pane_ms: int
    column: int  # The monitor's weight, in WEIGHTS.
    tables: int  # Beside that of the total.
    epsilon: float
    sent: int | None = None  # The cells that a table sends for keys under epsilon. None for all.

    @property
    def horizon_ms(self) -> int:
        return min(HORIZON_MS, MAX_PANES * self.pane_ms)

    @property
    def room(self) -> int:
        return _CELLS_PER_KEY * math.ceil(1 / self.epsilon)

    @property
    def places(self) -> int:
        return _FINE_SLOTS + self.horizon_ms // self.pane_ms + 2

    def nbytes(self, key_width: int) -> int:
        cell = 8 * (WIDTH + 1) + 16 + 16 + 16 + CELL_BYTES * key_width
        return 8 * (WIDTH + 1) * self.places + self.tables * self.room * cell


class _Cells(NamedTuple):
    """What each record of a batch adds."""

    places: Array
    values: Array
    newest_ms: float
    shortest_ms: float
    sampling_rate: float


class RateCounter:
    """Like the sketches, it does not depend on how the log is cut into batches."""

    def __init__(self, sizing: Sizing) -> None:
        self._sizing = sizing
        self._totals = np.zeros((sizing.places, WIDTH + 1))
        self._counters = [_KeyCounter(sizing) for _ in range(sizing.tables)]
        self._records, self._newest_ms, self._shortest_ms, self._sampling_rate = 0, 0.0, np.inf, 1.0

    def add(self, batch: Batch, keyed: Sequence[tuple[Keys, Batch]]) -> None:
        """`keyed` has, for each table, the records that have its key and their keys."""
        if not len(batch):
            return
        cells = self._cells(batch)
        _add_totals(self._totals, cells.places, cells.values)
        self._records += len(batch)
        self._newest_ms = max(self._newest_ms, cells.newest_ms)
        self._shortest_ms = min(self._shortest_ms, cells.shortest_ms)
        self._sampling_rate = max(self._sampling_rate, cells.sampling_rate)
        for counter, (keys, records) in zip(self._counters, keyed, strict=True):
            if len(records):
                counter.add(keys, self._cells(records))

    def to_bytes(self) -> bytes:
        sizing, places = self._sizing, np.flatnonzero(self._totals.any(1))
        values, rows = self._totals[places, :WIDTH], np.zeros_like(places)
        totals = Table(_ALL if len(rows) else NO_KEYS, rows, _slots(places), values, np.zeros(0))
        # No key can lack more from a pane on than all keys have left by then.
        panes = np.arange(totals.slots.max(initial=0) // SLOTS_IN_PANE + 1)
        rate, moment = (
            np.bincount(totals.slots // SLOTS_IN_PANE, values[:, at], len(panes))[::-1].cumsum()
            for at in (2 + sizing.column, 4 + sizing.column)
        )
        left = np.maximum(moment[::-1] - rate[::-1] * panes * sizing.pane_ms, 0.0)
        left[0] = values[:, sizing.column].sum()
        return Rates(
            (totals, *(counter.table(left) for counter in self._counters)),
            sizing.column,
            4 * sizing.room,
            self._records,
            self._newest_ms,
            self._shortest_ms,
            self._sampling_rate,
        ).to_bytes()

    def _cells(self, batch: Batch) -> _Cells:
        rules = self._sizing.pane_ms, self._sizing.horizon_ms, self._sizing.column

        def compute() -> _Cells:
            # A missing number is 0, and so is a missing column.
            numbers = (
                batch.numbers(name) if name in batch.columns else np.zeros(len(batch))
                for name in FIELDS
            )
            return _Cells(*_spread(np.ascontiguousarray(batch.time_ms), *numbers, *rules))

        return batch.derive(("rate cells", rules), compute)


class _KeyCounter:
    """Misra-Gries over keys that have several cells each, behind a filter of hashed buckets.

    A key is passed over while its bucket weighs no more than the floor, which spares the table most
    light keys. Whether passed over or evicted, no key lacks more than the floor.
    """

    def __init__(self, sizing: Sizing) -> None:
        self._sizing, room = sizing, sizing.room
        self._buckets = np.zeros(1 << (room * _BUCKETS_PER_KEY // _CELLS_PER_KEY).bit_length())
        self._index = np.zeros(1 << (2 * room).bit_length(), np.uint32)
        self._hashes, self._places = np.empty(room, np.uint64), np.empty(room, np.int64)
        self._values = np.empty((room, WIDTH + 1))
        self._keys = NO_KEYS  # A row for each cell.
        self._floor = 0.0

    def add(self, keys: Keys, cells: _Cells) -> None:
        room, size, done = self._sizing.room, len(self._keys), 0
        state = self._buckets, self._index, self._hashes, self._places, self._values
        origin = np.arange(room)  # Each cell's row in the old keys, or ~row in the batch's.
        while True:
            batch = keys.hashes, cells.places, cells.values, self._sizing.column
            size, done = _count(state, origin, size, self._floor, batch, done)
            if done == len(keys):
                break
            size = self._evict(origin)
        if not size:
            self._keys = NO_KEYS
        elif size != len(self._keys) or origin[size - 1] < 0:
            self._keys = self._keys.gather(keys, origin[:size])

    def _evict(self, origin: Array) -> int:
        sizing = self._sizing
        _, firsts, rows, sizes = np.unique(self._hashes, True, True, True)
        uppers = np.bincount(rows, self._values[:, sizing.column]) + self._values[firsts, _MISSED]
        # Raising the floor to a part of what epsilon allows keeps light keys out for a long time.
        allowed = self._buckets.sum() * sizing.epsilon / 4
        self._floor = max(self._floor, cut_for(uppers, sizes, sizing.room // 2), float(allowed))
        kept = np.flatnonzero(uppers[rows] > self._floor)
        for array in (self._hashes, self._places, self._values, origin):
            array[: len(kept)] = array[kept]
        _reindex(self._index, self._hashes, self._places, len(kept))
        return len(kept)

    def table(self, left: Array) -> Table:
        sizing, size = self._sizing, len(self._keys)
        _, firsts, rows = np.unique(self._hashes[:size], return_index=True, return_inverse=True)
        slots, values = _slots(self._places[:size]), self._values[:size, :WIDTH]
        floors = np.full(len(left) if self._floor else 0, self._floor)
        table = Table(self._keys.take(firsts), rows, slots, values, floors)
        if sizing.sent and self._floor:  # While it is exact, it is sent whole.
            table = table.heaviest(sizing.column, sizing.sent, left[0] * sizing.epsilon / 2)
        floors = np.minimum(table.floors, left[: len(table.floors)])
        return Table(table.keys, table.rows, table.slots, table.values, floors)


def _slots(places: Array) -> Array:
    coarse = _FINE_SLOTS + (places - _FINE_SLOTS) * SLOTS_IN_PANE
    return np.where(places < _FINE_SLOTS, places, coarse)


@helper
def _usable(number: float) -> float:
    return number if number > 0 else 0.0  # So NaN is 0 too.


@kernel
def _spread(
    times: Array,
    sizes: Array,
    packets: Array,
    lengths: Array,
    rates: Array,
    pane: int,
    horizon: int,
    column: int,
) -> tuple[Array, Array, float, float, float]:
    places, values = np.empty(len(times), np.int32), np.empty((len(times), WIDTH + 1))
    start, newest, shortest, highest = times[0] // pane * pane, 0, np.inf, 1.0
    for row in range(len(times)):
        if not start <= times[row] < start + pane:
            start = times[row] // pane * pane
        size, count, length = _usable(sizes[row]), _usable(packets[row]), _usable(lengths[row])
        offset, rate, variance = times[row] - start, rates[row], 0.0
        newest, shortest = max(newest, offset + 1), min(shortest, length)
        if rate > 1:
            highest = max(highest, rate)
            variance = (rate - 1) * count if column else variance_of_bytes(size, count, rate)
        end = offset + min(length, horizon)
        # A brief record that ends in its own pane needs no rate, and so no cell of its own.
        is_spread = (end > pane) | (16 * length >= pane)
        each_ms = is_spread / max(length, 1.0)
        slot = i64((SLOTS_IN_PANE * end - 0.5) / pane) * is_spread
        places[row] = min(slot, _FINE_SLOTS + (slot - _FINE_SLOTS) // SLOTS_IN_PANE)
        share = horizon * each_ms if length > horizon else 1.0
        values[row, 0], values[row, 1] = size * share, count * share
        values[row, 2], values[row, 3] = size * each_ms, count * each_ms
        values[row, 4], values[row, 5] = size * each_ms * end, count * each_ms * end
        values[row, 6], values[row, _MISSED] = variance, 0.0
    return places, values, float(newest), shortest, highest


@helper
def _add_row(sums: Array, at: Any, values: Array, row: Any) -> None:
    for column in range(WIDTH + 1):
        sums[u64(at), column] += values[u64(row), column]


@kernel
def _add_totals(totals: Array, places: Array, values: Array) -> None:
    for row in range(len(places)):
        _add_row(totals, places[row], values, row)


@helper
def _find(index: Array, hashes: Array, places: Array, wanted: Any, place: Any) -> Any:
    """The entry of the index that holds the cell's number plus 1, or the free one for it."""
    mask = u64(len(index) - 1)
    at = (wanted + u64(place) * u64(GOLDEN)) >> u64(32) & mask
    while index[at] and (hashes[index[at] - 1] != wanted or places[index[at] - 1] != place):
        at = (at + u64(1)) & mask
    return at


@kernel
def _reindex(index: Array, hashes: Array, places: Array, size: int) -> None:
    index[:] = 0
    for cell in range(size):
        index[_find(index, hashes, places, hashes[cell], places[cell])] = cell + 1


@kernel
def _count(
    state: Any, origin: Array, size: int, floor: float, batch: Any, start: int
) -> tuple[int, int]:
    """Count records from `start` until one needs a cell and none is free."""
    buckets, index, hashes, places, sums = state
    wanted, wanted_places, values, column = batch
    mask = u64(len(buckets) - 1)
    for row in range(start, len(wanted)):
        bucket = wanted[row] & mask
        before = buckets[bucket]
        after = before + values[row, column]
        if after > floor:
            at = _find(index, hashes, places, wanted[row], wanted_places[row])
            if not index[at]:
                if size == len(hashes):
                    return size, row
                hashes[size], places[size], origin[size] = wanted[row], wanted_places[row], ~row
                for free in range(WIDTH):
                    sums[size, free] = 0.0
                sums[size, _MISSED] = min(before, floor)
                size += 1
                index[at] = size
            _add_row(sums, index[at] - 1, values, row)
        buckets[bucket] = after
    return size, len(wanted)
