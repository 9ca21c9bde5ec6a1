"""Part of a matrix, dense or sparse, checked and with the numbers of its rows and columns."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from sketches._native import Array

Matrix = Any  # An array, anything that numpy turns into one, or a scipy.sparse array or matrix.

# Bounds multiply four values and sum over the matrix, which must not overflow.
LARGEST_VALUE = 1e60


class Norms(NamedTuple):
    """The squared lengths of a piece's rows and columns."""

    rows: Array
    of_rows: Array
    columns: Array
    of_columns: Array


class Piece(NamedTuple):
    """values[i, j] belongs at (rows[i], columns[j]). Both increase.

    A sparse piece leaves out its empty rows and columns, so its cost follows its entries alone.
    """

    rows: Array
    columns: Array
    values: Matrix

    @classmethod
    def of(cls, block: Matrix, row: int, column: int, shape: tuple[int | None, ...]) -> "Piece":
        """`block` with its first cell at (row, column) of a matrix. None is a side with no end."""
        block = checked(block, row, column)
        for name, first, size, limit in zip(
            ("rows", "columns"), (row, column), block.shape, shape, strict=True
        ):
            if first < 0 or first + size > (2**63 - 1 if limit is None else limit):
                raise ValueError(
                    f"{name} {first} to {first + size - 1} do not fit a matrix of {limit} {name}"
                )
        if not sparse.issparse(block):
            return cls(row + np.arange(block.shape[0]), column + np.arange(block.shape[1]), block)
        (rows, i), (columns, j) = (np.unique(at, return_inverse=True) for at in block.coords)
        values = sparse.csr_array((block.data, (i, j)), shape=(len(rows), len(columns)))
        return cls(row + rows.astype(np.int64), column + columns.astype(np.int64), values)

    @property
    def T(self) -> "Piece":
        return Piece(self.columns, self.rows, self.values.T)

    def column_norms(self) -> Array:
        return squared_lengths(self.values)

    def norms(self) -> Norms:
        return Norms(self.rows, self.T.column_norms(), self.columns, self.column_norms())

    def split(self, row: int) -> tuple["Piece", "Piece"]:
        """The rows before `row`, and the rest numbered from 0."""
        at = int(np.searchsorted(self.rows, row))
        return (
            Piece(self.rows[:at], self.columns, self.values[:at]),
            Piece(self.rows[at:] - row, self.columns, self.values[at:]),
        )

    def gather_columns(self, wanted: Array, into: Array) -> None:
        """Add what the piece has of column wanted[k] to into[:, k]."""
        slots = np.flatnonzero(np.isin(wanted, self.columns))
        if len(slots):
            found = self.values[:, np.searchsorted(self.columns, wanted[slots])]
            into[np.ix_(self.rows, slots)] += dense(found)


def checked(block: Matrix, row: int = 0, column: int = 0) -> Matrix:
    """A float64 array or COO array. Raises ValueError, with the place, for an unusable value."""
    is_sparse = sparse.issparse(block)
    block = block.tocoo() if is_sparse else np.asarray(block)
    if block.dtype.kind not in "biuf":
        raise ValueError(f"a matrix holds real numbers, not {block.dtype}")
    if block.ndim != 2:
        raise ValueError(f"a matrix has 2 dimensions, not {block.ndim}")
    block = block.astype(np.float64, copy=False)
    values = block.data if is_sparse else block
    axes = list(range(values.ndim))
    # One quick sum clears nearly every block.
    if not np.einsum(values, axes, values, axes, []) <= LARGEST_VALUE**2:
        for at in np.argwhere(~(np.abs(values) <= LARGEST_VALUE))[:1]:
            i, j = (axis[at[0]] for axis in block.coords) if is_sparse else at
            raise ValueError(
                f"the value at row {row + int(i)}, column {column + int(j)} is "
                f"{values[tuple(at)]}; values must be finite and within ±{LARGEST_VALUE:g}"
            )
    return block


def squared_lengths(columns: Matrix) -> Array:
    if sparse.issparse(columns):
        return np.asarray(columns.power(2).sum(axis=0))
    return np.asarray(np.einsum("ij,ij->j", columns, columns))


def dense(values: Matrix) -> Array:
    return np.asarray(values.toarray() if sparse.issparse(values) else values)


def run_of(indices: Array) -> Any:
    """Increasing indices as a slice if they have no gaps, so that indexing copies nothing."""
    if len(indices) and indices[-1] - indices[0] == len(indices) - 1:
        return slice(int(indices[0]), int(indices[-1]) + 1)
    return indices
