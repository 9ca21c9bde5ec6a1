"""Ingest: one pane's records into tables of rates.

A record stays in the pane that it is dated in, with the time at which its spread ends. Merge hands
on what reaches into later panes, so a restart needs to read only the open panes again.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from consumers.events.durations import HORIZON_MS
from consumers.flows.rates import cells
from consumers.flows.rates.cells import SpreadRecords
from consumers.flows.rates.key_table import MAX_PANES, SLOTS_IN_PANE, WIDTH, KeyTable, cut_for
from consumers.flows.rates.pane_rates import MERGE_ROOM, PaneRates
from consumers.formats.batch import Batch
from sketches.extension import CELL_BYTES, NO_KEYS, Array, Keys

_ALL = Keys.of([0])
_KEY_PARTS = 32
_CELLS_PER_KEY, _BUCKETS_PER_KEY = 4, 8


class CounterSize(NamedTuple):
    pane_ms: int
    column: int  # The monitor's weight, in WEIGHTS.
    tables: int  # Beside that of the total.
    epsilon: float
    sent: int | None = None  # Past so many cells, keys under epsilon / 4 are not sent.

    @property
    def horizon_ms(self) -> int:
        return min(HORIZON_MS, MAX_PANES * self.pane_ms)

    @property
    def room(self) -> int:
        return _CELLS_PER_KEY * math.ceil(1 / self.epsilon)

    @property
    def places(self) -> int:
        return cells.FINE_SLOTS + self.horizon_ms // self.pane_ms + 2

    def nbytes(self, key_width: int) -> int:
        cell = 8 * (WIDTH + 1) + 12 + 8 + 16 + CELL_BYTES * key_width
        return 8 * (WIDTH + 1) * self.places + self.tables * self.room * cell

    def stored_bytes(self, key_width: int) -> int:
        """For a closed pane, whose keys have two amounts and a variance."""
        return self.tables * self.room * (7 + 3 * 8 + CELL_BYTES * key_width)


class TableCounter:
    """Like the sketches, it does not depend on how the log is cut into batches."""

    def __init__(self, sizing: CounterSize) -> None:
        self._sizing = sizing
        self._totals = np.zeros((sizing.places, WIDTH + 1))
        self._counters = [_KeyCounter(sizing) for _ in range(sizing.tables)]
        self._records, self._newest_ms, self._shortest_ms, self._sampling_rate = 0, 0.0, np.inf, 1.0

    def add(self, batch: Batch, keyed: Sequence[tuple[Keys, Batch]]) -> None:
        """`keyed` has, for each table, the records that have its key and their keys."""
        if not len(batch):
            return
        own, before = self._records_of(batch), self._totals
        # Monitors that have seen the same records have the same totals, so they share the work.
        token = "rate totals", id(own), before.tobytes()
        self._totals = batch.derive(token, lambda: cells.with_totals(before, *own[:2]))
        self._records += len(batch)
        self._newest_ms = max(self._newest_ms, own.newest_ms)
        self._shortest_ms = min(self._shortest_ms, own.shortest_ms)
        self._sampling_rate = max(self._sampling_rate, own.sampling_rate)
        for counter, (keys, records) in zip(self._counters, keyed, strict=True):
            if len(records):
                counter.add(keys, self._records_of(records))

    def to_bytes(self) -> bytes:
        sizing, places = self._sizing, np.flatnonzero(self._totals.any(1))
        values, rows = self._totals[places, :WIDTH], np.zeros_like(places)
        totals = KeyTable(
            _ALL if len(rows) else NO_KEYS, rows, cells.slots_of(places), values, np.zeros(0)
        )
        # No key can lack more from a pane on than all keys have left by then.
        panes = np.arange(totals.slots.max(initial=0) // SLOTS_IN_PANE + 1)
        rate, moment = (
            np.bincount(totals.slots // SLOTS_IN_PANE, values[:, at], len(panes))[::-1].cumsum()
            for at in (2 + sizing.column, 4 + sizing.column)
        )
        left = np.maximum(moment[::-1] - rate[::-1] * panes * sizing.pane_ms, 0.0)
        left[0] = values[:, sizing.column].sum()
        return PaneRates(
            (totals, *(counter.table(left) for counter in self._counters)),
            sizing.column,
            MERGE_ROOM * sizing.room,
            self._records,
            self._newest_ms,
            self._shortest_ms,
            self._sampling_rate,
        ).to_bytes()

    def _records_of(self, batch: Batch) -> SpreadRecords:
        rules = self._sizing.pane_ms, self._sizing.horizon_ms, self._sizing.column
        return batch.derive(("to spread", rules), lambda: SpreadRecords.of(batch, *rules))


class _KeyCounter:
    """Misra-Gries over keys that have several cells each, behind a filter of hashed buckets.

    A key is passed over while its bucket weighs no more than the floor, which spares the table most
    light keys. Whether passed over or evicted, no key lacks more than the floor.
    """

    def __init__(self, sizing: CounterSize) -> None:
        self._sizing, room = sizing, sizing.room
        self._buckets = np.zeros(1 << (room * _BUCKETS_PER_KEY // _CELLS_PER_KEY).bit_length())
        self._index = np.zeros(
            1 << (4 * room).bit_length(), np.uint16 if room < 2**16 else np.uint32
        )
        self._ids, self._places = np.empty(room, np.uint64), np.empty(room, np.int32)
        spare = np.empty((room + 1) * (WIDTH + 1))  # So that each cell lies in one cache line.
        self._values = spare[-spare.ctypes.data % 64 // 8 :][: room * (WIDTH + 1)].reshape(room, -1)
        self._keys: list[Keys] = []  # Together, a row for each cell.
        self._size = 0
        self._floor = self._total = 0.0

    def add(self, keys: Keys, records: SpreadRecords) -> None:
        size, done, weights = self._size, 0, records.numbers[self._sizing.column]
        rows, befores, total = cells.sift(
            self._buckets, keys.hashes, weights, self._floor, self._total
        )
        state = self._index, self._ids, self._places, self._values
        batch = rows, befores, keys.hashes, weights, records.places, records.numbers
        origin = np.arange(self._sizing.room)  # Each cell's row in the old keys, or ~row in `keys`.
        has_evicted = False
        while True:
            size, done = cells.count(state, origin, size, self._floor, batch, done)
            if done == len(rows):
                break
            size = self._evict(origin, cells.added(self._total, weights[: rows[done]]))
            has_evicted = True
        self._total = total
        if has_evicted:
            self._keys = [self._all_keys().gather(keys, origin[:size])]
        elif size > self._size:
            self._keys.append(NO_KEYS.gather(keys, origin[self._size : size]))
        self._size = size
        if len(self._keys) > _KEY_PARTS:
            self._all_keys()

    def _all_keys(self) -> Keys:
        if len(self._keys) > 1:
            self._keys = [Keys.concatenate(self._keys)]
        return self._keys[0] if self._keys else NO_KEYS

    def _evict(self, origin: Array, total: float) -> int:
        sizing = self._sizing
        _, firsts, rows, sizes = np.unique(
            cells.key_hashes(self._ids, self._places), True, True, True
        )
        uppers = (
            np.bincount(rows, self._values[:, sizing.column]) + self._values[firsts, cells.MISSED]
        )
        # Raising the floor to a part of what epsilon allows keeps light keys out for a long time.
        allowed = total * sizing.epsilon / 4
        self._floor = max(self._floor, cut_for(uppers, sizes, sizing.room // 2), allowed)
        kept = np.flatnonzero(uppers[rows] > self._floor)
        for array in (self._ids, self._places, self._values, origin):
            array[: len(kept)] = array[kept]
        cells.reindex(self._index, self._ids, len(kept))
        return len(kept)

    def table(self, left: Array) -> KeyTable:
        sizing, size = self._sizing, self._size
        hashes = cells.key_hashes(self._ids[:size], self._places[:size])
        _, firsts, rows = np.unique(hashes, return_index=True, return_inverse=True)
        slots, values = cells.slots_of(self._places[:size]), self._values[:size, :WIDTH]
        floors = np.full(len(left) if self._floor else 0, self._floor)
        table = KeyTable(self._all_keys().take(firsts), rows, slots, values, floors)
        if sizing.sent:
            table = table.heaviest(sizing.column, sizing.sent, left[0] * sizing.epsilon / 4)
        floors = np.minimum(table.floors, left[: len(table.floors)])
        return KeyTable(table.keys, table.rows, table.slots, table.values, floors)
