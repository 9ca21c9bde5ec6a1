"""Frequent Directions: a few mixtures of the columns that stand for all of them."""

from typing import Any, NamedTuple, Self

import numpy as np
from scipy import sparse

from sketches._native import Array
from sketches.matrices._base import ArraySketch, check_size
from sketches.matrices._pieces import Matrix, dense, run_of
from sketches.matrices.sampling import whole_columns

_RESOLUTION = 1e-13  # Of the largest squared singular value. Below it there is only rounding.


class Directions(NamedTuple):
    """The principal directions of the columns, strongest first."""

    directions: Array  # Orthonormal columns.
    singular_values: Array  # The square of each is at most `bound` below that of A's.
    bound: float  # ‖AAᵀ − BBᵀ‖₂ is at most this.
    norm: float  # ‖A‖F
    mean: Array  # What was taken from every column: zeros, unless the result is centred.

    @property
    def B(self) -> Array:
        return np.asarray(self.directions * self.singular_values)

    @property
    def reliable(self) -> int:
        """How many directions are stronger than all that the sketch may have lost."""
        return int(np.count_nonzero(self.singular_values**2 > self.bound))

    @property
    def vacuous(self) -> bool:
        """Whether the error bound is so large that no direction is reliable."""
        return self.bound > 0 and not self.reliable

    def distances(self, columns: Matrix, components: int | None = None) -> Array:
        """How far each column lies from the span of the first `components` directions."""
        piece = whole_columns(columns, 0, len(self.directions))
        count = None if components is None else check_size("components", components, 0)
        basis, width = self.directions[:, :count], np.shape(columns)[1]
        squares, along = np.zeros(width), np.zeros((width, basis.shape[1]))
        squares[piece.columns] = piece.column_norms() - 2 * piece.values.T @ self.mean[piece.rows]
        along[piece.columns] = piece.values.T @ basis[piece.rows]
        inside = np.sum((along - self.mean @ basis) ** 2, axis=1)
        return np.asarray(np.sqrt(np.maximum(squares + self.mean @ self.mean - inside, 0)))


class FrequentDirections(ArraySketch):
    """One pass over whole columns, of which there may be any number, in 2ℓ × rows numbers.

    With ℓ `directions`, and for every k < ℓ, ‖AAᵀ − BBᵀ‖₂ ≤ `bound` ≤ ‖A − Aₖ‖F² / (ℓ − k), where
    Aₖ is the best approximation of rank k. That holds always, and after any tree of merges.
    Nothing is random, but the order of the columns moves the result within the bound.

    >>> sketch = FrequentDirections(rows=2, directions=1)
    >>> sketch.update([[3, 6, 0], [4, 8, 0]])
    >>> sketch.result().directions.round(6)
    array([[0.6],
           [0.8]])
    >>> sketch.result().distances([[4], [-3]]).round(6)
    array([5.])
    """

    _KIND = "frequent-directions"

    def __init__(self, rows: int, directions: int) -> None:
        self._rows = check_size("rows", rows, 0)
        self._directions = check_size("directions", directions)
        self._state = {
            "held": np.zeros((2 * min(directions, rows), rows)),  # Bᵀ, and room for new columns.
            "filled": np.array(0),
            "lost": np.zeros(()),
            "total": np.zeros(()),
            "sum": np.zeros(rows),
            "count": np.array(0),
        }

    def update(self, columns: Matrix) -> None:
        """Add whole columns, dense or sparse."""
        piece, state = whole_columns(columns, 0, self._rows), self._state
        squares = piece.column_norms()
        state["total"] += squares.sum()
        state["sum"][piece.rows] += piece.values.sum(axis=1)
        state["count"] += np.shape(columns)[1]
        lines = piece.values.T.tocsr() if sparse.issparse(piece.values) else piece.values.T
        self._add(lines[run_of(np.flatnonzero(squares))], piece.rows)

    def result(self, *, center: bool = False) -> Directions:
        """With `center`, A is the columns less their mean, as in principal component analysis."""
        state, count = self._state, max(int(self._state["count"]), 1)
        held = state["held"][: int(state["filled"])]
        mean = state["sum"] / count if center else np.zeros(self._rows)
        # AAᵀ less count × mean meanᵀ, in a basis that spans both.
        basis, small = np.linalg.qr(np.vstack([held, mean]).T)
        plain = small[:, :-1] @ small[:, :-1].T
        squares, vectors = _spectrum(plain - count * np.outer(small[:, -1], small[:, -1]))
        squares[squares <= _RESOLUTION * np.trace(plain)] = 0
        kept = min(self._directions, int(np.count_nonzero(squares)))
        directions = basis @ vectors[:, :kept]
        if kept:  # A direction has no sign of its own.
            directions *= np.sign(directions[np.abs(directions).argmax(axis=0), np.arange(kept)])
        bound = float(state["lost"] + squares[kept:].max(initial=0))
        norm = max(float(state["total"] - count * (mean @ mean)), 0) ** 0.5
        return Directions(directions, np.sqrt(squares[:kept]), bound, norm, mean)

    def _add(self, lines: Matrix, rows: Array) -> None:
        """Each line is a column's values at `rows`."""
        state, start = self._state, 0
        held = state["held"]
        if self._rows <= self._directions and lines.shape[0] > len(held) - state["filled"]:
            # All of AAᵀ fits, so nothing is lost, and any number of columns take one step.
            gram = held.T @ held
            gram[np.ix_(rows, rows)] += dense(lines.T @ lines)
            squares, vectors = _spectrum(gram)
            self._hold((vectors * np.sqrt(squares)).T)
            return
        while start < lines.shape[0]:
            if state["filled"] == len(held):
                self._shrink()
            filled = int(state["filled"])
            batch = dense(lines[start : start + len(held) - filled])
            held[filled : filled + len(batch), run_of(rows)] = batch
            state["filled"] += len(batch)
            start += len(batch)

    def _shrink(self) -> None:
        """Drop the weaker half of the directions, the strongest of which has the square `cut`.

        The proof needs only that no direction loses more than `cut`, and that ℓ × `cut` is lost
        in all. The textbook takes it from every direction. Here the dropped ones count, and the
        rest comes from the weakest that stay, so strong directions keep their true size.
        """
        held = self._state["held"]
        squares, vectors = _spectrum(held @ held.T)
        half = len(held) // 2
        cut, owed = squares[half], half * squares[half] - squares[half:].sum()
        left = squares[:half] - np.clip(owed - cut * np.arange(half)[::-1], 0, cut)
        kept = np.flatnonzero(left > 0)
        self._state["lost"] += cut
        self._hold((vectors[:, kept] * np.sqrt(left[kept] / squares[kept])).T @ held)

    def _hold(self, lines: Array) -> None:
        held = self._state["held"]
        held[: len(lines)], held[len(lines) :] = lines, 0
        self._state["filled"][...] = len(lines)

    def _parameters(self) -> dict[str, Any]:
        return {"rows": self._rows, "directions": self._directions}

    def _merge(self, other: Self) -> None:
        self._add(other._state["held"][: int(other._state["filled"])], np.arange(self._rows))
        for name in ("lost", "total", "sum", "count"):
            self._state[name] += other._state[name]


def _spectrum(gram: Array) -> tuple[Array, Array]:
    """Eigenvalues, largest first, and their vectors."""
    squares, vectors = np.linalg.eigh(gram)
    squares[squares <= _RESOLUTION * squares.max(initial=0)] = 0
    return squares[::-1], vectors[:, ::-1]
