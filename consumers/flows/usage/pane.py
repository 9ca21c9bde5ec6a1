"""All that one pane's flows say of links and networks, on one partition or on all."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from consumers.core.units import SECOND
from consumers.flows.usage import packing
from consumers.flows.usage.catalog import Catalog, columns_among
from consumers.flows.usage.table import UsageTable
from sketches.extension import Array

PANE_MS = 10 * SECOND
LONGEST_PANES = 32  # In the live rates, a longer flow keeps its true rate for this long.
NO_FLOW = 2**64 - 1
PLACE_BITS = 16
ROWS_PER_COLUMN = 64
# A sampled flow of one link. It is kept if its priority is over `floor`.
TALKER = np.dtype(
    [
        *((f"{end}_{half}", "<u8") for end in ("dst", "src") for half in ("high", "low")),
        *((name, "<u4") for name in ("column", "src_as")),
        *((name, "<f4") for name in ("bytes", "variance", "priority", "floor")),
        *((name, "<u2") for name in ("src_port", "dst_port")),
        ("panes", "<u4"),  # Over how many its bytes are spread, or 0.
    ]
)
_LONG_PANES = 2
_KIND = "usage_pane"


@dataclass
class UsagePane:
    """The arrays have the columns of `table`."""

    start_ms: int
    table: UsageTable  # Each flow's bytes, in the steps in which they flowed.
    forward: Array  # [n, column]: the bytes of flows that took n panes, for the live rates.
    records: Array
    newest_ms: Array  # The last record's time within the pane, plus 1.
    # [2, column]: the least hash of a flow, with the least and the greatest place that saw it.
    witnesses: Array
    talkers: Array

    @classmethod
    def total(cls, panes: Sequence[Self], catalog: Catalog) -> Self:
        if len(panes) == 1:
            return panes[0]
        table = UsageTable.total([pane.table for pane in panes], catalog)
        width, places = 2 * len(table.keys), {key: at for at, key in enumerate(table.keys)}
        forward = np.zeros((max(len(pane.forward) for pane in panes), width), np.float32)
        records, newest_ms = np.zeros((2, width), np.uint32)
        witnesses, talkers = np.full((2, width), NO_FLOW, np.uint64), []
        for pane in panes:
            taken, given = columns_among(pane.table.keys, places)
            forward[: len(pane.forward), given] += pane.forward[:, taken]
            records[given] += pane.records[taken]
            newest_ms[given] = np.maximum(newest_ms[given], pane.newest_ms[taken])
            witnesses[:, given] = np.minimum(witnesses[:, given], pane.witnesses[:, taken])
            talkers.append(moved(pane.talkers, taken, given, len(pane.records)))
        rows = thinned(np.concatenate(talkers))
        return cls(panes[0].start_ms, table, forward, records, newest_ms, witnesses, rows)

    def record_counts(self) -> Array:
        """[2, column]: all records, and those of long flows, going by their share of the bytes."""
        shares = self.forward[_LONG_PANES:].sum(axis=0) / np.maximum(self.forward.sum(axis=0), 1)
        return np.array([self.records, self.records * shares], float)

    def to_bytes(self) -> bytes:
        own = self.forward, self.records, self.newest_ms, self.witnesses
        talkers = self.talkers.view(np.uint32).reshape(-1, TALKER.itemsize // 4).T
        numbers = [self.start_ms, self.table.start_ms]
        return packing.pack(_KIND, self.table.keys, numbers, [*self.table.stored(), *own, talkers])

    @classmethod
    def from_bytes(cls, data: bytes) -> Self:
        keys, (start_ms, first_ms), arrays = packing.unpack(_KIND, data)
        forward, records, newest_ms, witnesses, words = arrays[5:]
        table, talkers = UsageTable(keys, first_ms, *arrays[:5]), words.T.copy().ravel()
        return cls(start_ms, table, forward, records, newest_ms, witnesses, talkers.view(TALKER))


def step_table(panes: Sequence[UsagePane], catalog: Catalog) -> UsageTable:
    """Of the panes of one step. One flow of each column is checked for being seen twice."""
    table = UsageTable.total([pane.table for pane in panes], catalog)
    witnesses = np.full((2, 2 * len(table.keys)), NO_FLOW, np.uint64)
    places = {key: at for at, key in enumerate(table.keys)}
    for pane in panes:
        taken, given = columns_among(pane.table.keys, places)
        witnesses[:, given] = np.minimum(witnesses[:, given], pane.witnesses[:, taken])
    # The greatest place is stored inverted.
    is_one_place = witnesses[0] ^ witnesses[1] == 2**PLACE_BITS - 1
    table.twice[-1] = ~is_one_place & (witnesses[0] != NO_FLOW)
    return table


def moved(talkers: Array, taken: Array, given: Array, width: int) -> Array:
    """Those of the `taken` columns, in the `given` ones."""
    columns = np.full(width, -1)
    columns[taken] = given
    kept: Array = talkers[columns[talkers["column"]] >= 0]
    kept["column"] = columns[kept["column"]]
    return kept


def thinned(talkers: Array) -> Array:
    """A priority sample of each column. The first row that is left out raises the others' floor."""
    rows: Array = talkers[np.lexsort((-talkers["priority"], talkers["column"]))]
    columns = rows["column"]
    floors = np.zeros(int(columns.max(initial=0)) + 1, np.float32)
    is_spare = np.arange(len(rows)) - columns.searchsorted(columns) >= ROWS_PER_COLUMN
    np.maximum.at(floors, columns, np.where(is_spare, rows["priority"], rows["floor"]))
    rows["floor"] = floors[columns]
    kept: Array = rows[rows["priority"] > rows["floor"]]
    return kept
