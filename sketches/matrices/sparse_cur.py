"""A ≈ CUR with sparse C and R, from as many columns and rows as fit a number of bytes."""

import math
from typing import Any, Self

import numpy as np

from sketches._native import Array
from sketches.base import check_seed
from sketches.matrices import _random
from sketches.matrices._base import PassSketch, check_shape, check_size, require_same_lengths
from sketches.matrices._pieces import Matrix, Norms, Piece, dense
from sketches.matrices._sparse import ENTRY_BYTES, SparseColumns, column_entries, no_entries
from sketches.matrices.cur import Cur, CurSketch

# Orthonormal bases would be dense, so U comes from CᵀC and RRᵀ, which have half the digits.
_RANK_TOLERANCE = 1e-9
_RESOLUTION = 1e-4
_MAX_DRAWS = 2000  # Columns, or rows. The time to find U grows with the cube.


class SparseCurSketch(PassSketch):
    """CurSketch for sparse matrices: three passes over triples or any blocks, and U = C⁺AR⁺.

    Columns and rows are drawn by squared length, without replacement, until C and R at 16 bytes
    for each non-zero, and the dense U, fill `max_bytes`. The bound is CurSketch's for the number
    of draws that would fit whichever came. An error under 1e-4 of ‖A‖F is given as 0.

    >>> from scipy import sparse
    >>> a = sparse.csr_array(np.outer([1, 0, 3], [1, 0, 2, 2]))
    >>> cur = SparseCurSketch(a.shape, max_bytes=200).fit(a).result()
    >>> np.allclose(cur.C @ cur.U @ cur.R, a.toarray())
    True
    """

    _KIND = "sparse-cur"
    _SUMS = (("of_rows", "of_columns", "in_rows", "in_columns"), (), ("core",))

    def __init__(self, shape: tuple[int, int], *, max_bytes: int, seed: int = 0) -> None:
        self._shape, self._seed = check_shape(shape), check_seed(seed)
        self._max_bytes = check_size("max_bytes", max_bytes)
        self._held = SparseColumns("C", shape[0]), SparseColumns("R", shape[1])
        self._state = (no_entries("C") | no_entries("R")) | {
            "pass": np.array(0),
            "of_rows": np.zeros(shape[0]),
            "of_columns": np.zeros(shape[1]),
            "in_rows": np.zeros(shape[0], np.int64),
            "in_columns": np.zeros(shape[1], np.int64),
        }
        self._by_row: tuple[Matrix, Matrix] | None = None

    @property
    def nbytes(self) -> int:
        return super().nbytes + sum(held.waiting_bytes for held in self._held)

    def update(self, block: Matrix, row: int = 0, column: int = 0) -> None:
        piece, state = Piece.of(block, row, column, self._shape), self._state
        if self._pass() == 0:
            self._add_norms(piece.norms(), column_entries(piece.T), column_entries(piece))
        elif self._pass() == 1:
            self._held[0].gather(piece, state["columns"])
            self._held[1].gather(piece.T, state["rows"])
        else:
            if self._by_row is None:
                c, r = self._factors()
                self._by_row = c.tocsr(), r.tocsr()
            left, right = self._by_row[0][piece.rows], self._by_row[1][piece.columns]
            # The half-way product is nearly dense, so it is made for a band at a time.
            values, step = piece.values, max(self._max_bytes // (8 * right.shape[1] + 8), 256)
            for at in range(0, len(piece.rows), step):
                state["core"] += left[at : at + step].T @ dense(values[at : at + step] @ right)

    def result(self) -> Cur:
        self._require_done()
        state, (c, r) = self._state, self._factors()
        left, right, total = _whitener(c), _whitener(r), float(state["of_columns"].sum())
        core = left.T @ state["core"] @ right  # A, in orthonormal bases of C and R.
        missed = total - float(np.sum(core**2))
        longest = max(state[name].max(initial=0) for name in ("of_rows", "of_columns"))
        is_whole = (len(state["columns"]), len(state["rows"])) == tuple(map(len, self._sizes()))
        sure = self._fitting(*(np.sort(sizes)[::-1] for sizes in self._sizes()))
        factor = 0 if is_whole else CurSketch.factor(sure, sure) if sure else 1
        return Cur(
            c,
            left @ core @ right.T,
            r.T,
            state["columns"],
            state["rows"],
            bound=math.sqrt(max(factor, _RESOLUTION**2) * total),
            error=math.sqrt(missed) if missed > _RESOLUTION**2 * total else 0.0,
            norm=math.sqrt(total),
            spectral_norm=float(np.linalg.svdvals(core).max(initial=math.sqrt(longest))),
        )

    def _add_norms(self, norms: Norms, in_rows: Array, in_columns: Array) -> None:
        state = self._state
        state["of_rows"][norms.rows] += norms.of_rows
        state["of_columns"][norms.columns] += norms.of_columns
        state["in_rows"][norms.rows] += in_rows
        state["in_columns"][norms.columns] += in_columns

    def _end_pass(self, number: int) -> None:
        state = self._state
        if number == 0:
            orders = self._order("columns", _random.COLUMNS), self._order("rows", _random.ROWS)
            sizes = _bytes(state["in_columns"][orders[0]]), _bytes(state["in_rows"][orders[1]])
            count = self._fitting(*sizes)
            if len(orders[0]) and not count:
                raise ValueError(f"not one column and one row fit in {self._max_bytes:,} bytes")
            state["columns"], state["rows"] = (np.sort(order[:count]) for order in orders)
        elif number == 1:
            c, r = self._factors()
            require_same_lengths(c, state["of_columns"][state["columns"]])
            require_same_lengths(r, state["of_rows"][state["rows"]])
            state["core"] = np.zeros((c.shape[1], r.shape[1]))
        self._by_row = None

    def _order(self, side: str, stream: int) -> Array:
        """The order in which draws by squared length first give each line that is not zero."""
        lengths = self._state[f"of_{side}"]
        lines = np.flatnonzero(lengths)
        times = -np.log1p(-_random.uniform(self._seed, stream, lines)) / lengths[lines]
        return lines[np.argsort(times, kind="stable")]

    def _sizes(self) -> list[Array]:
        state = self._state
        return [
            _bytes(state[f"in_{side}"][state[f"of_{side}"] > 0]) for side in ("columns", "rows")
        ]

    def _fitting(self, columns: Array, rows: Array) -> int:
        """How many of the first columns, and as many rows, fit. One side may run out first."""
        counts = np.arange(1, min(max(len(columns), len(rows)), _MAX_DRAWS) + 1)
        taken = [np.minimum(counts, len(sizes)) for sizes in (columns, rows)]
        needed = 8 * taken[0] * taken[1]
        for sizes, count in zip((columns, rows), taken, strict=True):
            needed += np.cumsum(np.append(0, sizes[:_MAX_DRAWS]))[count]
        return int(np.searchsorted(needed, self._max_bytes, "right"))

    def _factors(self) -> tuple[Matrix, Matrix]:
        """C and Rᵀ."""
        state, (c, r) = self._state, self._held
        return c.matrix(state, len(state["columns"])), r.matrix(state, len(state["rows"]))

    def _settle(self) -> None:
        for held in self._held:
            held.settle(self._state)

    def _parameters(self) -> dict[str, Any]:
        return {"shape": self._shape, "max_bytes": self._max_bytes, "seed": self._seed}

    def _merge(self, other: Self) -> None:
        super()._merge(other)
        if self._pass() == 1:
            for mine, theirs in zip(self._held, other._held, strict=True):
                mine.add(*theirs.settle(other._state))


def _bytes(entries: Array) -> Array:
    return 8 + ENTRY_BYTES * entries


def _whitener(columns: Matrix) -> Array:
    """W such that columns @ W is an orthonormal basis of their span."""
    gram = dense(columns.T @ columns)
    scales = 1 / np.sqrt(gram.diagonal())  # So that a short column is not taken for rounding.
    squares, vectors = np.linalg.eigh(gram * scales * scales[:, None])
    kept = squares > _RANK_TOLERANCE * squares.max(initial=0)
    return np.asarray(scales[:, None] * vectors[:, kept] / np.sqrt(squares[kept]))
