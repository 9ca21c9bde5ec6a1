"""A ≈ CUR, where C holds columns of A and R holds rows of A."""

import math
from typing import Any, Literal, NamedTuple

import numpy as np
from scipy import sparse

from sketches._native import Array
from sketches.base import check_seed
from sketches.matrices import _random
from sketches.matrices._base import PassSketch, check_shape, check_size, require_same_lengths
from sketches.matrices._pieces import Matrix, Norms, Piece, checked, dense, run_of

Middle = Literal["least_squares", "sampled"]

# U divides by the singular values of both C and R, so weaker directions would only add noise.
_RANK_TOLERANCE = 1e-8
_RESOLUTION = 2e-7  # The error is the root of a difference of squares, so it has half the digits.
_BAND = 1024


class Cur(NamedTuple):
    """C is A[:, column_indices] and R is A[row_indices], unscaled and without repeats."""

    C: Matrix
    U: Array
    R: Matrix
    column_indices: Array
    row_indices: Array
    bound: float = math.nan  # The root of E‖A − CUR‖₂² is at most this.
    error: float = math.nan  # ‖A − CUR‖F, measured. It is 0 if under 2e-7 of `norm`.
    norm: float = math.nan  # ‖A‖F
    spectral_norm: float = math.nan  # ‖A‖₂ is at least this.

    @property
    def vacuous(self) -> bool:
        """Whether the zero matrix, whose error is ‖A‖₂, may meet the bound too."""
        return self.bound >= self.spectral_norm

    def most_similar(
        self,
        query: Matrix,
        top: int = 10,
        *,
        documents: Literal["columns", "rows"] = "columns",
        cosine: bool = True,
    ) -> list[tuple[int, float]]:
        """The documents nearest to `query` as (index, cosine or dot product), without forming A."""
        if documents not in ("columns", "rows"):
            raise ValueError(f'documents must be "columns" or "rows", not {documents!r}')
        terms, middle, items = (
            (self.C, self.U, self.R) if documents == "columns" else (self.R.T, self.U.T, self.C.T)
        )
        vector = checked(dense(query).reshape(1, -1))[0]
        if len(vector) != terms.shape[0]:
            raise ValueError(f"expected a query of {terms.shape[0]} values, got {len(vector)}")
        scores = vector @ terms @ middle @ items
        if cosine:
            lengths = _column_lengths(terms, middle, items) * np.linalg.norm(vector)
            real = lengths > _RANK_TOLERANCE * lengths.max(initial=0)
            scores = np.divide(scores, lengths, out=np.zeros_like(scores), where=real)
        best = np.argsort(-scores, kind="stable")[: check_size("top", top, 0)]
        return list(zip(best.tolist(), scores[best].tolist(), strict=True))


class CurSketch(PassSketch):
    """Three passes over triples or any blocks: for the lengths, for C and R, and for U.

    With s `columns` and r `rows` drawn by squared length, E‖A − CUR‖₂² / ‖A‖F² is at most
    1/√s + 1/√r for the least-squares U = C⁺AR⁺, and 2/√r + 2r/s for the "sampled" U, which is the
    drawn and scaled rows of R⁺. Memory is that of C and R.

    >>> a = np.outer([1, 2, 3], [1, 0, 2, 2])
    >>> cur = CurSketch(a.shape, columns=2, rows=2).fit(a).result()
    >>> np.allclose(cur.C @ cur.U @ cur.R, a)
    True
    """

    _KIND = "cur"
    _SUMS = (("of_rows", "of_columns"), ("C", "R"), ("core",))

    def __init__(
        self,
        shape: tuple[int, int],
        columns: int,
        rows: int,
        middle: Middle = "least_squares",
        seed: int = 0,
    ) -> None:
        if middle not in ("least_squares", "sampled"):
            raise ValueError(f'middle must be "least_squares" or "sampled", not {middle!r}')
        self._shape, self._middle, self._seed = check_shape(shape), middle, check_seed(seed)
        self._columns, self._rows = check_size("columns", columns), check_size("rows", rows)
        self._state = {
            "pass": np.array(0),
            "of_rows": np.zeros(shape[0]),
            "of_columns": np.zeros(shape[1]),
        }
        self._bases: tuple[Array, Array] | None = None

    @staticmethod
    def factor(columns: int, rows: int, middle: Middle = "least_squares") -> float:
        """The bound on E‖A − CUR‖₂² / ‖A‖F²."""
        if middle == "sampled":
            return 2 / math.sqrt(rows) + 2 * rows / columns
        return 1 / math.sqrt(columns) + 1 / math.sqrt(rows)

    def update(self, block: Matrix, row: int = 0, column: int = 0) -> None:
        piece, state = Piece.of(block, row, column, self._shape), self._state
        if self._pass() == 0:
            self._add_norms(piece.norms())
        elif self._pass() == 1:
            piece.gather_columns(state["columns"], state["C"])
            piece.T.gather_columns(state["rows"], state["R"].T)
        else:
            left, right = self._spans()
            left, right = left[run_of(piece.rows)], right[run_of(piece.columns)]
            if len(left) > len(right):
                state["core"] += (left.T @ piece.values) @ right
            else:
                state["core"] += left.T @ (piece.values @ right)

    def result(self) -> Cur:
        self._require_done()
        state, (left, right) = self._state, self._spans()
        core, total = state["core"], float(state["of_columns"].sum())
        small_c, small_r = left.T @ state["C"], state["R"] @ right
        if self._middle == "least_squares":
            middle = np.linalg.pinv(small_c) @ core @ np.linalg.pinv(small_r)
        else:
            chances = state["of_columns"][state["columns"]] / total
            scales = state["counts"] / (self._columns * chances)
            middle = scales[:, None] * right[state["columns"]] @ np.linalg.pinv(small_r)
        # CUR lies within the spans, so its error is what A has outside them plus the miss inside.
        outside = max(total - np.sum(core**2), 0)
        inside = np.sum((core - small_c @ middle @ small_r) ** 2)
        longest = max(state[name].max(initial=0) for name in ("of_rows", "of_columns"))
        return Cur(
            state["C"],
            middle,
            state["R"],
            state["columns"],
            state["rows"],
            bound=math.sqrt(self.factor(self._columns, self._rows, self._middle) * total),
            error=math.sqrt(outside + inside) if outside + inside > _RESOLUTION**2 * total else 0.0,
            norm=math.sqrt(total),
            spectral_norm=float(np.linalg.svdvals(core).max(initial=math.sqrt(longest))),
        )

    def _add_norms(self, norms: Norms) -> None:
        self._state["of_rows"][run_of(norms.rows)] += norms.of_rows
        self._state["of_columns"][run_of(norms.columns)] += norms.of_columns

    def _end_pass(self, number: int) -> None:
        state, seed = self._state, self._seed
        if number == 0:
            columns, counts = _random.draw(
                seed, _random.COLUMNS, state["of_columns"], self._columns
            )
            rows, _ = _random.draw(seed, _random.ROWS, state["of_rows"], self._rows)
            state |= {"columns": columns, "counts": counts, "rows": rows}
            state["C"] = np.zeros((self._shape[0], len(columns)))
            state["R"] = np.zeros((len(rows), self._shape[1]))
        elif number == 1:
            require_same_lengths(state["C"], state["of_columns"][state["columns"]])
            require_same_lengths(state["R"].T, state["of_rows"][state["rows"]])
            state["core"] = np.zeros([basis.shape[1] for basis in self._spans()])

    def _spans(self) -> tuple[Array, Array]:
        """Orthonormal bases for C's columns and R's rows."""
        if self._bases is None:
            self._bases = _basis(self._state["C"]), _basis(self._state["R"].T)
        return self._bases

    def _parameters(self) -> dict[str, Any]:
        return {
            "shape": self._shape,
            "columns": self._columns,
            "rows": self._rows,
            "middle": self._middle,
            "seed": self._seed,
        }


def _column_lengths(left: Matrix, middle: Array, right: Matrix) -> Array:
    """Of left @ middle @ right, in about the memory of the three."""
    if not sparse.issparse(left):
        return np.asarray(np.linalg.norm(np.linalg.qr(left, mode="r") @ middle @ right, axis=0))
    gram, lines = middle.T @ (dense(left.T @ left) @ middle), sparse.csr_array(right.T)
    bands = (lines[at : at + _BAND] for at in range(0, lines.shape[0], _BAND))
    squares = np.concatenate([[], *(band.multiply(band @ gram).sum(axis=1) for band in bands)])
    return np.asarray(np.sqrt(np.maximum(squares, 0)))


def _basis(columns: Array) -> Array:
    vectors, values, _ = np.linalg.svd(columns, full_matrices=False)
    return np.ascontiguousarray(vectors[:, values > _RANK_TOLERANCE * values.max(initial=0)])
