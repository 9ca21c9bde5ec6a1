"""All that a monitor knows of the rates in a pane or a window, and its stored form."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from consumers.flows.rates.key_table import AMOUNT, RATE, KeyTable
from sketches.extension import Reader, Writer

_KIND, _VERSION = "rates", 1
MERGE_ROOM = 4  # How many times the cells of a partial a table may have while merge works on it.
_AT_ONCE = 32  # How many are combined in one step, which bounds the memory of a long range.


@dataclass(frozen=True)
class PaneRates:
    tables: tuple[KeyTable, ...]  # The first has one key, for all records. Then the monitor's own.
    column: int  # The monitor's weight: 0 for bytes, 1 for packets.
    room: int  # The most cells that a table keeps when it is combined with others.
    records: int = 0  # Those that are dated in it.
    newest_ms: float = 0  # How far into its pane they reach, on average over the partitions.
    shortest_ms: float = np.inf  # Of their durations.
    sampling_rate: float = 1  # The highest.

    @classmethod
    def combine(cls, parts: Iterable[Self]) -> Self | None:
        """The sum, in order, so that it is the same every time."""
        held: list[Self] = []
        for part in parts:
            held = [*held, part] if len(held) < _AT_ONCE else [cls._sum(held), part]
        return cls._sum(held) if held else None

    @classmethod
    def _sum(cls, parts: list[Self]) -> Self:
        if len(parts) == 1:
            return parts[0]
        column, room = parts[0].column, max(part.room for part in parts)
        totals, *others = map(KeyTable.combine, zip(*(part.tables for part in parts), strict=True))
        records = sum(part.records for part in parts)
        return cls(
            (totals, *(table.heaviest(column, room) for table in others)),
            column,
            room,
            records,
            sum(part.newest_ms * part.records for part in parts) / max(records, 1),
            min(part.shortest_ms for part in parts),
            max(part.sampling_rate for part in parts),
        )

    @property
    def amounts(self) -> tuple[float, float]:
        """All bytes, and all packets."""
        total_bytes, packets = self.tables[0].values[:, AMOUNT].sum(0).tolist()
        return total_bytes, packets

    @property
    def is_empty(self) -> bool:
        return not len(self.tables[0].rows)

    def between(self, start_ms: float, end_ms: float, pane_ms: int) -> Self:
        """What is spread over this time, which is counted from the start of the pane."""
        found = self._each(lambda table: table.between(start_ms, end_ms, pane_ms))
        return found if start_ms <= 0 else found._undated()

    def settled(self, pane_ms: int) -> Self:
        """What falls into the first pane, in as few keys as are worth keeping for good."""
        totals, *others = (found := self.between(0, pane_ms, pane_ms)).tables
        kept = (table.heaviest(self.column, self.room // MERGE_ROOM) for table in others)
        return replace(found, tables=(totals, *kept))

    def after(self, panes: int, pane_ms: int) -> Self:
        """What is left after so many panes, counted from their end."""
        return self._each(lambda table: table.after(panes, pane_ms))._undated() if panes else self

    def expected(self, before: Self, pane_ms: int) -> Self:
        """What an open pane is expected to come to, if the rest of it goes as the pane `before`.

        A key whose records already spread more than that over the pane keeps what they say.
        """
        share = 1 - self.newest_ms / pane_ms

        def guess(table: KeyTable, factor: float) -> KeyTable:
            # `between` leaves the RATE columns unused, so they hold the guess beside the amounts.
            values = np.zeros_like(table.values)
            values[:, RATE] = table.values[:, AMOUNT] * factor
            return replace(table, values=values, floors=table.floors[:0])

        tables = []
        for own, earlier in zip(self.tables, before.tables, strict=True):
            known, past = (own.between(0, at, pane_ms) for at in (pane_ms, self.newest_ms))
            both = KeyTable.combine([known, guess(past, 1), guess(earlier, share)])
            values = both.values.copy()
            values[:, AMOUNT], values[:, RATE] = np.maximum(values[:, AMOUNT], values[:, RATE]), 0
            tables.append(replace(both, values=values))
        return replace(self, tables=tuple(tables))

    def _each(self, change: Callable[[KeyTable], KeyTable]) -> Self:
        return replace(self, tables=tuple(map(change, self.tables)))

    def _undated(self) -> Self:
        return type(self)(self.tables, self.column, self.room)

    def to_bytes(self) -> bytes:
        out = Writer(_KIND, _VERSION)
        for number in (self.shortest_ms, self.newest_ms, self.sampling_rate):
            out.number(number)
        for integer in (self.column, self.room, self.records, len(self.tables)):
            out.integer(integer)
        for table in self.tables:
            table.write(out)
        return out.finish()

    @staticmethod
    def shortest_in(data: bytes) -> float:
        """`shortest_ms`, without the work of reading the tables."""
        return Reader(data, _KIND, _VERSION).number()

    @classmethod
    def from_bytes(cls, data: bytes) -> Self:
        source = Reader(data, _KIND, _VERSION)
        shortest_ms, newest_ms, sampling_rate = (source.number() for _ in range(3))
        column, room, records, count = (source.integer() for _ in range(4))
        tables = tuple(KeyTable.read(source) for _ in range(count))
        source.finish()
        return cls(tables, column, room, records, newest_ms, shortest_ms, sampling_rate)
