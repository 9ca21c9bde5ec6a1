"""Chosen columns of a matrix, held as their non-zeros."""

import numpy as np
from scipy import sparse

from sketches._native import Array
from sketches.matrices._pieces import Matrix, Piece

# A non-zero is its value, and its cell as one number: slot × rows + row.
ENTRY_BYTES = 16
State = dict[str, Array]


def no_entries(name: str) -> State:
    return {f"{name}_cells": np.zeros(0, np.int64), f"{name}_values": np.zeros(0)}


def column_entries(piece: Piece) -> Array:
    """How many non-zeros each column has."""
    return np.asarray((piece.values != 0).sum(axis=0), np.int64)


def entries_of(piece: Piece, wanted: Array, rows: int) -> tuple[Array, Array]:
    """The cells and values that the piece has of column wanted[slot]."""
    slots = np.flatnonzero(np.isin(wanted, piece.columns))
    found = sparse.coo_array(piece.values[:, np.searchsorted(piece.columns, wanted[slots])])
    found.eliminate_zeros()
    return slots[found.col] * rows + piece.rows[found.row], found.data


class SparseColumns:
    """Two arrays of a sketch's state. What is added waits in a list, so adding copies nothing."""

    def __init__(self, name: str, rows: int) -> None:
        self._names, self._rows = tuple(no_entries(name)), rows
        self._waiting: list[tuple[Array, Array]] = []
        self.waiting_bytes = 0

    def gather(self, piece: Piece, wanted: Array, first_slot: int = 0) -> None:
        cells, values = entries_of(piece, wanted, self._rows)
        self.add(cells + first_slot * self._rows, values)

    def add(self, cells: Array, values: Array) -> None:
        if len(cells):
            self._waiting.append((cells, values))
            self.waiting_bytes += ENTRY_BYTES * len(cells)

    def settle(self, state: State) -> tuple[Array, Array]:
        if self._waiting:
            for name, parts in zip(self._names, zip(*self._waiting, strict=True), strict=True):
                state[name] = np.concatenate([state[name], *parts])
            self._waiting, self.waiting_bytes = [], 0
        return state[self._names[0]], state[self._names[1]]

    def keep(self, state: State, slots: Array, out_of: int) -> None:
        """Leave only these slots, numbered in this order."""
        cells, values = self.settle(state)
        places = np.full(out_of, -1)
        places[slots] = np.arange(len(slots))
        old, rows = np.divmod(cells, max(self._rows, 1))
        kept = places[old] >= 0
        state[self._names[0]] = places[old[kept]] * self._rows + rows[kept]
        state[self._names[1]] = values[kept]

    def matrix(self, state: State, columns: int) -> Matrix:
        cells, values = self.settle(state)
        slots, rows = np.divmod(cells, max(self._rows, 1))
        index = np.int32 if max(self._rows, columns, len(cells)) < 2**31 else np.int64
        where = rows.astype(index), slots.astype(index)
        return sparse.csc_array((values, where), shape=(self._rows, columns))
