"""Sampled rows in memory, and the thinning that merges them."""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from sketches.extension import Array, Column, priorities

SALT = priorities.salt_of(0)


class Rows(NamedTuple):
    ids: Array
    time_ms: Array
    weights: Array  # [weight, row]
    columns: Mapping[str, Column]  # But for the weights.


class Stacked(Mapping[str, Column]):
    """Fields end to end in one column: with many partitions, calls cost more than rows do."""

    def __init__(self, names: list[str], cells: Column) -> None:
        self.names, self.cells = names, cells

    def __getitem__(self, name: str) -> Column:
        if name not in self.names:
            raise KeyError(name)
        rows, at = len(self.cells) // len(self.names), self.names.index(name)
        return self.cells.take(slice(at * rows, (at + 1) * rows))

    def __iter__(self) -> Iterator[str]:
        return iter(self.names)

    def __len__(self) -> int:
        return len(self.names)


def thinned(parts: Sequence[Rows], thresholds: Array, size: int) -> tuple[Rows, Array]:
    """The rows that stay, in an order that does not depend on the parts, and the new thresholds."""
    if not (parts := [part for part in parts if len(part.ids)]):
        none = np.empty(0, np.uint64), np.empty(0, np.int64), np.empty((len(thresholds), 0))
        return Rows(*none, {}), thresholds
    ids, time_ms, weights = (np.concatenate([p[n] for p in parts], axis=-1) for n in range(3))
    rows, thresholds = priorities.thin(ids, weights, thresholds, size, SALT)
    names = sorted({name for part in parts for name in part.columns})
    edges = np.cumsum([0, *(len(part.ids) for part in parts)])
    cuts, fields = rows.searchsorted(edges), np.arange(len(names))[:, None]
    kept, places = [], []
    for at, part in enumerate(parts):
        if len(own := rows[cuts[at] : cuts[at + 1]] - edges[at]):
            cells = _stacked(part, names)
            kept.append(cells.gather(cells, (fields * len(part.ids) + own).ravel()))
            places.append(len(names) * cuts[at] + fields * len(own) + np.arange(len(own)))
    order, cells = np.lexsort((ids[rows], time_ms[rows])), Column.concatenate(kept or [missing(0)])
    if kept:
        cells = cells.gather(cells, np.concatenate(places, axis=1)[:, order].ravel())
    rows = rows[order]
    return Rows(ids[rows], time_ms[rows], weights[:, rows], Stacked(names, cells)), thresholds


def missing(rows: int) -> Column:
    return Column(np.zeros(rows, np.uint8), np.zeros(rows, np.uint64), np.zeros(rows, np.uint64))


def _stacked(part: Rows, names: list[str]) -> Column:
    if isinstance(part.columns, Stacked) and part.columns.names == names:
        return part.columns.cells
    columns = map(part.columns.get, names)
    filled = [missing(len(part.ids)) if own is None else own for own in columns]
    return Column.concatenate(filled or [missing(0)])
