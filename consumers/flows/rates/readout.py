"""A window's rates as the fields of a result."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from consumers.core.messages.results import Entry, Interval, Report
from consumers.events.rates import Rated, Readout, tidy
from consumers.flows.rates import sampling
from consumers.flows.rates.key_table import VARIANCE, WIDTH, KeyTable
from consumers.flows.rates.pane_rates import PaneRates
from sketches.extension import Keys


@dataclass(frozen=True)
class TableReadout(Readout):
    """Reads the tables of a window, in which each key has one cell."""

    rates: PaneRates
    length_ms: int
    delta: float
    group_width: int  # The number of fields in `group_by`. If any, the second table is by group.
    label: tuple[Any, ...] = ()  # The group to which it is narrowed.

    def within(self, label: tuple[Any, ...]) -> Self:
        return replace(self, label=label)

    @cached_property
    def whole(self) -> Rated:
        """All records, or all of the group."""
        if self.label:
            return _look_up(self.rates.tables[1:2], [self.label])[0]
        return Rated((), self.rates.tables[0].values.sum(0), 0)

    def weight(self, rated: Rated) -> float:
        return float(rated.values[self.rates.column])

    def groups(self, count: int) -> list[Rated]:
        return self._fastest(self.rates.tables[1:2], count, 0)

    def fastest(self, count: int, above: float = 0) -> list[Rated]:
        """The heaviest keys of each table of keys."""
        return self._fastest(self._key_tables, count, above)

    def look_up(self, keys: Sequence[Any]) -> list[Rated]:
        wholes = [self.label + (key if isinstance(key, tuple) else (key,)) for key in keys]
        return _look_up(self._key_tables, wholes)

    def per_second(self, rated: Rated) -> tuple[float, float | None]:
        """Bits and packets. There are no packets where no record counts them."""
        size, packets = (rated.values[:2] * 1000 / self.length_ms).tolist()
        return tidy(8 * size), tidy(packets) if self._has_packets else None

    def describe(self, entry: Entry, rated: Rated) -> None:
        if rated.values.any() or not rated.floor:
            entry.bps, entry.pps = self.per_second(rated)
        entry.sampling = self._interval((entry.estimate, entry.lower, entry.upper), rated)

    def describe_total(self, report: Report, total: float) -> None:
        report.bps, report.pps = self.per_second(self.whole)
        report.total_sampling = self._interval((total, total, total), self.whole)

    @cached_property
    def _has_packets(self) -> bool:
        size, packets = self.rates.amounts
        return packets > 0 or size == 0

    @property
    def _key_tables(self) -> Sequence[KeyTable]:
        return self.rates.tables[2 if self.group_width else 1 :]

    def _interval(self, bounds: tuple[float, float, float], rated: Rated) -> Interval | None:
        if self.rates.sampling_rate <= 1:
            return None
        packet = sampling.packet_weight(self.rates.column, self.rates.sampling_rate)
        # Weight that the table lacks is taken to be of the largest packets.
        variance = float(rated.values[VARIANCE]) + rated.floor * packet
        return sampling.interval(bounds, variance, packet, self.delta)

    def _fastest(self, tables: Sequence[KeyTable], count: int, above: float) -> list[Rated]:
        found = {}
        for table in tables:
            weights = table.values[:, self.rates.column]
            wanted = weights > above
            if self.label and len(weights):
                groups = Keys(table.keys.columns[: self.group_width]).hashes
                wanted &= groups[table.rows] == Keys.of([self.label]).hashes[0]
            cells = np.flatnonzero(wanted)
            for cell in cells[np.argsort(-weights[cells], kind="stable")[:count]].tolist():
                key = tuple(column.value(table.rows[cell]) for column in table.keys.columns)
                found[key] = Rated(key, table.values[cell], table.floor)
        return list(found.values())


def _look_up(tables: Sequence[KeyTable], keys: list[tuple[Any, ...]]) -> list[Rated]:
    floor = max((table.floor for table in tables), default=0.0)
    found = [Rated(key, np.zeros(WIDTH), floor) for key in keys]
    wanted = Keys.of(keys).hashes
    for table in tables:
        if len(table.rows):
            hashes = table.keys.hashes[table.rows]  # A table's keys are in the order of these.
            cells = np.minimum(np.searchsorted(hashes, wanted), len(hashes) - 1)
            for at in np.flatnonzero(hashes[cells] == wanted).tolist():
                found[at] = Rated(keys[at], table.values[cells[at]], table.floor)
    return found
