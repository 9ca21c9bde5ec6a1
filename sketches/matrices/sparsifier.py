"""A few scaled rows of a tall matrix that stretch every vector as the whole matrix does."""

import math
from typing import Any, NamedTuple, Self

import numpy as np
from scipy import sparse

from sketches._native import Array
from sketches.base import check_fraction, check_seed
from sketches.matrices import _random
from sketches.matrices._base import PassSketch, check_size
from sketches.matrices._pieces import Matrix, Piece, checked, dense

_BATCH_CELLS = 1 << 21
_RANK_TOLERANCE = 1e-12


class SparseRows(NamedTuple):
    """B is A[indices] with each row times its scale."""

    B: Array
    indices: Array
    scales: Array
    lowest: float  # The least and the greatest ‖Bv‖ / ‖Av‖ over all v, measured.
    highest: float


def oversampling(rank: int, epsilon: float, delta: float) -> float:
    """Keeping each row with probability this times its leverage fails with probability ≤ delta.

    It is the least factor for which the two tails of the matrix Chernoff bound sum to delta.
    """
    rates = [x * math.log(x) - x + 1 for x in ((1 - epsilon) ** 2, (1 + epsilon) ** 2)]
    slowest = max(min(rates), 1e-30)
    low, high = 0.0, math.log(2 * max(rank, 1) / delta) / slowest
    for _ in range(40):
        middle = (low + high) / 2
        fails = max(rank, 1) * sum(math.exp(-middle * rate) for rate in rates) > delta
        low, high = (middle, high) if fails else (low, middle)
    return high


class RowSparsifier(PassSketch):
    """Two passes over whole rows: one to learn their leverage scores, and one to sample by them.

    With probability 1 − δ, ‖Bv‖ is within 1 ± ε of ‖Av‖ for every v. B has O(d log d / ε²) rows
    for d `columns`, however tall A is.

    >>> a = np.vstack([np.tile([1.0, 0.0], (5000, 1)), [0.0, 1e-3]])
    >>> kept = RowSparsifier(columns=2).fit(a).result()
    >>> len(kept.indices) < 50, int(kept.indices[-1])
    (True, 5000)
    """

    _KIND = "row-sparsifier"
    _SUMS = ((), ())

    def __init__(
        self, columns: int, epsilon: float = 0.3, delta: float = 0.1, seed: int = 0
    ) -> None:
        self._columns, self._seed = check_size("columns", columns, 0), check_seed(seed)
        self._epsilon = check_fraction("epsilon", epsilon)
        self._delta = check_fraction("delta", delta)
        self._state = {
            "pass": np.array(0),
            "triangle": np.zeros((0, columns)),  # R of A = QR: AᵀA would lose half the digits.
            "indices": np.zeros(0, np.int64),
            "scales": np.zeros(0),
            "kept": np.zeros((0, columns)),
        }
        self._fresh: list[tuple[Array, ...]] = []

    def update(self, block: Matrix, row: int = 0, column: int = 0) -> None:
        """Add whole rows, the first of which has the number `row`. Give each once in a pass."""
        block = checked(block, row, column)
        if column or block.shape[1] != self._columns:
            raise ValueError(f"expected whole rows of {self._columns} values")
        piece = Piece.of(block, row, 0, (None, self._columns))
        step = max(_BATCH_CELLS // max(self._columns, 1), self._columns)
        for at in range(0, len(piece.rows), step):
            indices, rows = piece.rows[at : at + step], piece.values[at : at + step]
            if sparse.issparse(rows):
                rows, present = np.zeros((len(indices), self._columns)), rows
                rows[:, piece.columns] = dense(present)
            if self._pass() == 0:
                self._absorb(rows)
            else:
                self._sample(indices, rows)

    def result(self) -> SparseRows:
        self._require_done()
        state = self._state
        order = np.argsort(state["indices"])
        scaled = state["kept"][order] * state["scales"][order, None]
        white = scaled @ state["whitener"]
        squares = np.linalg.eigvalsh(white.T @ white) if white.shape[1] else np.ones(1)
        lowest, highest = np.sqrt(squares[[0, -1]].clip(0)).tolist()
        return SparseRows(scaled, state["indices"][order], state["scales"][order], lowest, highest)

    def _absorb(self, rows: Array) -> None:
        stacked = np.vstack([self._state["triangle"], rows])
        self._state["triangle"] = np.asarray(np.linalg.qr(stacked, mode="r"))

    def _sample(self, indices: Array, rows: Array) -> None:
        whitener = self._state["whitener"]
        factor = oversampling(whitener.shape[1], self._epsilon, self._delta)
        chances = np.minimum(factor * np.sum((rows @ whitener) ** 2, axis=1), 1)
        kept = _random.uniform(self._seed, _random.KEEP, indices) < chances
        self._fresh.append((indices[kept], chances[kept] ** -0.5, rows[kept]))

    def _end_pass(self, number: int) -> None:
        self._settle()
        if number == 0:
            lengths = np.linalg.norm(self._state["triangle"], axis=0)
            lengths[lengths == 0] = 1
            _, values, axes = np.linalg.svd(self._state["triangle"] / lengths, full_matrices=False)
            real = values > _RANK_TOLERANCE * values.max(initial=0)
            self._state["whitener"] = axes[real].T / values[real] / lengths[:, None]

    def _settle(self) -> None:
        for name, *parts in zip(("indices", "scales", "kept"), *self._fresh, strict=True):
            self._state[name] = np.concatenate([self._state[name], *parts])
        self._fresh = []

    def _parameters(self) -> dict[str, Any]:
        return {
            "columns": self._columns,
            "epsilon": self._epsilon,
            "delta": self._delta,
            "seed": self._seed,
        }

    def _merge(self, other: Self) -> None:
        super()._merge(other)
        theirs = other._state
        if self._pass() == 0:
            self._absorb(theirs["triangle"])
        else:
            self._fresh += [(theirs["indices"], theirs["scales"], theirs["kept"]), *other._fresh]
