"""Columns drawn with replacement, with probability proportional to their squared length."""

from typing import Any, NamedTuple, Self

import numpy as np
from scipy import sparse

from sketches._native import Array
from sketches.base import check_seed
from sketches.matrices import _random
from sketches.matrices._base import (
    ArraySketch,
    PassSketch,
    check_shape,
    check_size,
    require_same_lengths,
)
from sketches.matrices._pieces import Matrix, Piece, checked
from sketches.matrices._sparse import ENTRY_BYTES, SparseColumns, entries_of, no_entries


class ColumnSample(NamedTuple):
    """The distinct columns that were drawn. There are none if the matrix is zero."""

    indices: Array
    counts: Array  # How many of the draws gave each.
    probabilities: Array
    columns: Array  # As they are in the matrix.

    def scaled(self) -> Array:
        """C with each of the s draws scaled by 1/√(s·p), so that CCᵀ is unbiased for AAᵀ."""
        return np.asarray(
            self.columns * np.sqrt(self.counts / (self.counts.sum() * self.probabilities))
        )


class ColumnSampler(ArraySketch):
    """One pass over whole columns, of which there may be any number, in O(samples × rows) memory.

    Each of the independent draws gives column k with probability ‖A(:,k)‖² / ‖A‖F², also after
    merges. While all input is sparse, and that is smaller, only the non-zeros are held.

    >>> sampler = ColumnSampler(rows=2, samples=5)
    >>> sampler.update([[0, 3], [0, 4]], column=10)
    >>> sampler.result().indices, sampler.result().counts
    (array([11]), array([5]))
    """

    _KIND = "column-sampler"
    _VERSION = 2  # Version 1 always has the dense "held".

    def __init__(self, rows: int, samples: int, seed: int = 0) -> None:
        self._rows, self._samples = check_size("rows", rows, 0), check_size("samples", samples)
        self._seed = check_seed(seed)
        self._state = {
            "times": np.full(samples, np.inf),
            "indices": np.full(samples, -1),
            "weights": np.zeros(samples),
            "total": np.zeros(()),
        }

    def update(self, columns: Matrix, column: int) -> None:
        """Add whole columns, the first of which has the number `column`. Give each once."""
        piece = whole_columns(columns, column, self._rows)
        self._offer(piece, piece.column_norms())

    def result(self) -> ColumnSample:
        state = self._state
        drawn = np.flatnonzero(state["indices"] >= 0)
        indices, first, counts = np.unique(
            state["indices"][drawn], return_index=True, return_counts=True
        )
        slots = drawn[first]
        held = state["held"][slots].T if "held" in state else self._sparse_held().toarray()
        return ColumnSample(indices, counts, state["weights"][slots] / state["total"], held)

    def _offer(self, piece: Piece, weights: Array) -> None:
        state, before = self._state, self._distinct()
        if not sparse.issparse(piece.values):
            self._make_dense()
        winners = _random.race(self._seed, _random.COLUMNS, piece.columns, weights, state["times"])
        slots = np.flatnonzero(winners >= 0)
        state["total"] += weights.sum()
        state["indices"][slots] = piece.columns[winners[slots]]
        state["weights"][slots] = weights[winners[slots]]
        if "held" in state:
            fresh = np.zeros((len(slots), self._rows))
            piece.gather_columns(state["indices"][slots], fresh.T)
            state["held"][slots] = fresh
        elif len(slots):
            new = np.setdiff1d(state["indices"][slots], before)
            self._add_entries(before, new, *entries_of(piece, new, self._rows))

    def _distinct(self) -> Array:
        return np.unique(self._state["indices"][self._state["indices"] >= 0])

    def _sparse_held(self) -> Matrix:
        """The distinct columns, in order."""
        state = no_entries("held") | self._state
        return SparseColumns("held", self._rows).matrix(state, len(self._distinct()))

    def _add_entries(self, before: Array, new: Array, cells: Array, values: Array) -> None:
        """Hold the columns that are drawn now, of those held `before` and the `new` ones."""
        state, held, known = self._state, SparseColumns("held", self._rows), np.append(before, new)
        state |= no_entries("held") | state
        held.add(cells + len(before) * self._rows, values)
        order = np.argsort(known, kind="stable")
        held.keep(state, order[np.searchsorted(known[order], self._distinct())], len(known))
        if ENTRY_BYTES * len(state["held_values"]) > 8 * self._samples * self._rows:
            self._make_dense()

    def _make_dense(self) -> None:
        state = self._state
        if "held" not in state:
            lines, drawn = self._sparse_held().T, state["indices"] >= 0
            state["held"] = np.zeros((self._samples, self._rows))
            places = np.searchsorted(self._distinct(), state["indices"][drawn])
            state["held"][drawn] = lines[places].toarray()
            for name in no_entries("held"):
                state.pop(name, None)

    def _parameters(self) -> dict[str, Any]:
        return {"rows": self._rows, "samples": self._samples, "seed": self._seed}

    def _merge(self, other: Self) -> None:
        state, before = self._state, self._distinct()
        if "held" in state or "held" in other._state:
            other = other if "held" in other._state else other.copy()
            self._make_dense()
            other._make_dense()
        theirs = no_entries("held") | other._state
        beaten = theirs["times"] < state["times"]
        for name in state.keys() & {"times", "indices", "weights", "held"}:
            state[name][beaten] = theirs[name][beaten]
        state["total"] += theirs["total"]
        if "held" not in state:
            self._add_entries(
                before, other._distinct(), theirs["held_cells"], theirs["held_values"]
            )


class TwoPassSampler(PassSketch):
    """Draws what ColumnSampler draws, from (i, j, value) triples or any blocks, in two passes.

    >>> from scipy.sparse import coo_array
    >>> triples = coo_array(([3.0, 4.0], ([0, 1], [2, 2])), shape=(2, 3))
    >>> TwoPassSampler(triples.shape, samples=5).fit(triples).result().columns
    array([[3.],
           [4.]])
    """

    _KIND = "two-pass-sampler"
    _SUMS = (("weights",), ("held",))

    def __init__(self, shape: tuple[int, int], samples: int, seed: int = 0) -> None:
        self._shape, self._samples = check_shape(shape), check_size("samples", samples)
        self._seed = check_seed(seed)
        self._state = {"pass": np.array(0), "weights": np.zeros(shape[1])}

    def update(self, block: Matrix, row: int = 0, column: int = 0) -> None:
        piece = Piece.of(block, row, column, self._shape)
        if self._pass() == 0:
            self._state["weights"][piece.columns] += piece.column_norms()
        else:
            piece.gather_columns(self._state["indices"], self._state["held"])

    def result(self) -> ColumnSample:
        self._require_done()
        return drawn_sample(self._state, self._state["weights"])

    def _end_pass(self, number: int) -> None:
        state = self._state
        if number == 0:
            state |= choose_columns(self._seed, state["weights"], self._samples, self._shape[0])
        else:
            require_same_lengths(state["held"], state["weights"][state["indices"]])

    def _parameters(self) -> dict[str, Any]:
        return {"shape": self._shape, "samples": self._samples, "seed": self._seed}


def whole_columns(columns: Matrix, column: int, rows: int) -> Piece:
    columns = checked(columns, 0, column)
    if columns.shape[0] != rows:
        raise ValueError(f"expected columns of {rows} values, got {columns.shape[0]}")
    return Piece.of(columns, 0, column, (rows, None))


def choose_columns(seed: int, weights: Array, samples: int, rows: int) -> dict[str, Array]:
    """The state for a pass that gathers the columns drawn with these weights."""
    indices, counts = _random.draw(seed, _random.COLUMNS, weights, samples)
    return {"indices": indices, "counts": counts, "held": np.zeros((rows, len(indices)))}


def drawn_sample(state: dict[str, Array], weights: Array) -> ColumnSample:
    indices = state["indices"]
    return ColumnSample(indices, state["counts"], weights[indices] / weights.sum(), state["held"])
