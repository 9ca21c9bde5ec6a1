"""Each key's bytes and packets over the time that follows the start of a pane."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from sketches.extension import NO_KEYS, Array, Keys, Reader, Writer

SLOTS_IN_PANE = 4
MAX_PANES = 1024  # How far a record can reach. It shortens the horizon of very short panes.
_SLOTS = SLOTS_IN_PANE * (MAX_PANES + 2)

# A cell's values. Each pair is bytes, then packets. Past the date of its last record and before
# its slot, MOMENT - RATE x time is exactly what a cell has left to spread.
AMOUNT = slice(0, 2)
RATE = slice(2, 4)  # The sum of each record's amount a millisecond.
MOMENT = slice(4, 6)  # The sum of each record's rate times the time at which it ends.
VARIANCE = 6  # Of the monitor's weight, from sampling in the routers.
WIDTH = 7


@dataclass(frozen=True)
class KeyTable:
    """A cell sums one key's records that end in one slot, which is a quarter of a pane."""

    keys: Keys  # In the order of their hashes.
    rows: Array  # Each cell's row in `keys`.
    slots: Array
    values: Array
    floors: Array  # For this pane and those after it, the most weight that a key can lack.

    @classmethod
    def combine(cls, tables: Sequence[Self]) -> Self:
        """The sum of tables that count from the same time."""
        floors = np.zeros(max(len(table.floors) for table in tables))
        for table in tables:
            floors[: len(table.floors)] += table.floors
        filled = [table for table in tables if len(table.rows)]
        if len(filled) < 2:
            return replace((filled or tables)[0], floors=floors)
        hashes = np.concatenate([table.keys.hashes for table in filled])
        _, firsts, merged = np.unique(hashes, return_index=True, return_inverse=True)
        starts = np.cumsum([0, *(len(table.keys) for table in filled)])
        places = np.concatenate(
            [merged[at + t.rows] * _SLOTS + t.slots for at, t in zip(starts, filled, strict=False)]
        )
        places, cells = np.unique(places, return_inverse=True)
        values = _sums(cells, np.concatenate([table.values for table in filled]), len(places))
        keys = Keys.concatenate([table.keys for table in filled]).take(firsts)
        return cls(keys, places // _SLOTS, places % _SLOTS, values, floors)

    @property
    def floor(self) -> float:
        return float(self.floors[0]) if len(self.floors) else 0.0

    def left(self, at_ms: float) -> Array:
        """The bytes and packets that each cell spreads from this time on."""
        if at_ms <= 0:
            return self.values[:, AMOUNT]
        left = self.values[:, MOMENT] - self.values[:, RATE] * at_ms
        # The mask drops what rounding leaves of a cell that has just ended.
        found: Array = np.minimum(left, self.values[:, AMOUNT])
        return np.where(left > 1e-12 * self.values[:, MOMENT], found, 0.0)

    def between(self, start_ms: float, end_ms: float, pane_ms: int) -> Self:
        """One cell for each key, with its amounts in this time and no rate."""
        values = np.zeros_like(self.values)
        values[:, AMOUNT] = self.left(start_ms) - self.left(end_ms)
        if start_ms <= 0:  # Variance goes with the released estimates, by the date of a record.
            values[:, VARIANCE] = self.values[:, VARIANCE]
        values = _sums(self.rows, values, len(self.keys))
        rows = np.arange(len(values))
        # A floor bounds all that is left from its pane on, so one covers any later time.
        floors = self.floors[max(int(start_ms // pane_ms), 0) :][:1]
        return type(self)(self.keys, rows, np.zeros_like(rows), values, floors)._only(
            np.any(values, axis=1)
        )

    def after(self, panes: int, pane_ms: int) -> Self:
        """What is left after so many panes, counted from their end."""
        values = np.zeros_like(self.values)
        values[:, AMOUNT] = values[:, MOMENT] = self.left(panes * pane_ms)
        values[:, RATE] = self.values[:, RATE]
        slots, floors = self.slots - panes * SLOTS_IN_PANE, self.floors[panes:]
        return replace(self, slots=slots, values=values, floors=floors)._only(slots >= 0)

    def heaviest(self, column: int, room: int, surely: float = np.inf) -> Self:
        """The heaviest keys that fit in `room` cells, and all that weigh over `surely`."""
        if len(self.rows) <= room:
            return self
        weights = np.bincount(self.rows, self.values[:, column])
        keeps = weights > min(cut_for(weights, np.bincount(self.rows), room), surely)
        floors = np.zeros(max(len(self.floors), self.slots.max() // SLOTS_IN_PANE + 1))
        floors[: len(self.floors)] = self.floors
        floors += weights[~keeps].max(initial=0)
        return replace(self, floors=floors)._only(keeps[self.rows])

    def _only(self, wanted: Array) -> Self:
        if wanted.all():
            return self
        used, rows = np.unique(self.rows[wanted], return_inverse=True)
        keys = self.keys.take(used) if len(used) else NO_KEYS
        return type(self)(keys, rows, self.slots[wanted], self.values[wanted], self.floors)

    def write(self, out: Writer) -> None:
        self.keys.write(out)
        out.array(self.rows.astype(np.uint32))
        out.array(self.slots.astype(np.uint16))
        out.array(np.packbits(self.values != 0))  # Most cells have no rate, or no variance.
        out.array(self.values[self.values != 0])
        out.array(self.floors)

    @classmethod
    def read(cls, source: Reader) -> Self:
        keys, rows = Keys.read(source), source.array(np.uint32).astype(np.int64)
        slots = source.array(np.uint16, len(rows)).astype(np.int64)
        values = np.zeros((len(rows), WIDTH))
        bits = np.unpackbits(source.array(np.uint8, -(-values.size // 8)), count=values.size)
        values.ravel()[bits.view(bool)] = source.array(np.float64, int(np.count_nonzero(bits)))
        source.require(np.all((rows < len(keys)) & (slots < _SLOTS)), "a cell is impossible")
        return cls(keys, rows, slots, values, source.array(np.float64))


def cut_for(weights: Array, sizes: Array, room: int) -> float:
    """The least weight such that the keys above it have at most `room` cells together."""
    order = np.argsort(-weights)
    fitting = int(np.searchsorted(np.cumsum(sizes[order]), room, side="right"))
    return float(weights[order[fitting]]) if fitting < len(order) else 0.0


def _sums(rows: Array, values: Array, count: int) -> Array:
    places = (rows[:, None] * WIDTH + np.arange(WIDTH)).ravel()
    return np.bincount(places, values.ravel(), count * WIDTH).astype(float).reshape(count, WIDTH)
