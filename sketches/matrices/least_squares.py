"""Least squares in one pass, through a sparse subspace embedding."""

import math
from typing import Any, NamedTuple, Self

import numpy as np
from scipy import sparse

from sketches._native import Array, kernel
from sketches.base import check_fraction, check_seed
from sketches.matrices import _random
from sketches.matrices._base import ArraySketch, check_size
from sketches.matrices._pieces import Matrix, Piece

_PROVEN_CELLS = 1 << 22  # The proof needs about unknowns² rows. It gets them up to this size.
# If the sketch is smaller than the proof needs, each row is hashed this many times, so that two
# essential rows are unlikely to collide in all.
_COPIES_WHEN_SHORT = 4
_BATCH_CELLS = 1 << 19


class Solution(NamedTuple):
    """With probability `confidence` or more, ‖Ax − b‖² is at most `factor` times the optimum."""

    coefficients: Array
    factor: float
    confidence: float
    residual: float  # ‖Ax − b‖, estimated by an independent sketch to about 2%.
    norm: float  # ‖b‖, estimated likewise.
    rank: int

    @property
    def vacuous(self) -> bool:
        """Whether nothing is proven, or x = 0 may meet the bound too."""
        return self.confidence == 0 or self.factor * self.residual**2 >= self.norm**2


class LeastSquares(ArraySketch):
    """Minimises ‖Ax − b‖ over triples or any blocks of [A b], in time linear in the non-zeros.

    The squared residual is within (1+ε)/(1−ε) of the optimum with probability 1 − δ. Where that
    would take over 32 MB the sketch is smaller, and the solution states the confidence that is
    left. If `rows` is given and is no more than the sketch would have, the solution is exact.

    >>> fit = LeastSquares(unknowns=2)
    >>> fit.update([[1, 0], [0, 1], [1, 1]], target=[2, 3, 5], row=0)
    >>> fit.result().coefficients.round(6)
    array([2., 3.])
    """

    _KIND = "least-squares"
    _CHECK_ROWS = 1024

    def __init__(
        self,
        unknowns: int,
        epsilon: float = 0.1,
        delta: float = 0.1,
        rows: int | None = None,
        seed: int = 0,
    ) -> None:
        self._unknowns, self._seed = check_size("unknowns", unknowns), check_seed(seed)
        self._epsilon = check_fraction("epsilon", epsilon)
        self._delta = check_fraction("delta", delta)
        self._rows = None if rows is None else check_size("rows", rows, 0)
        height = self._height(unknowns, epsilon, delta, rows)
        self._exact = height == rows
        self._confidence = 1.0 if self._exact else max(1 - _risk(unknowns, epsilon) / height, 0)
        self._copies = 1 if self._confidence >= 1 - delta else _COPIES_WHEN_SHORT
        self._state = {
            "sketch": np.zeros((height, unknowns + 1)),
            "check": np.zeros((0 if self._exact else self._CHECK_ROWS, unknowns + 1)),
        }

    @staticmethod
    def _height(unknowns: int, epsilon: float, delta: float, rows: int | None = None) -> int:
        """How many rows of unknowns + 1 numbers the sketch holds."""
        # The expected excess is near unknowns / height, so this is a tenth of what is allowed.
        usual = unknowns * (4 + 5 * (1 - epsilon) / epsilon)
        wanted = min(_risk(unknowns, epsilon) / delta, max(_PROVEN_CELLS / (unknowns + 1), usual))
        height = (int(wanted / _COPIES_WHEN_SHORT) + 1) * _COPIES_WHEN_SHORT
        return height if rows is None else min(height, rows)

    def update(
        self, block: Matrix, target: Matrix | None = None, *, row: int, column: int = 0
    ) -> None:
        """Add a block of [A b] that starts at (row, column); or rows of A, with b as `target`."""
        pieces = [Piece.of(block, row, column, (self._rows, self._unknowns + 1))]
        if target is not None:
            target = np.reshape(target, (-1, 1))
            if column or np.shape(block) != (len(target), self._unknowns):
                raise ValueError(
                    f"{len(target)} targets need as many whole rows of {self._unknowns} values, "
                    f"not a block of shape {np.shape(block)} at column {column}"
                )
            pieces.append(Piece.of(target, row, self._unknowns, (self._rows, None)))
        for rows, columns, values in pieces:
            step = max(
                len(rows) if sparse.issparse(values) else _BATCH_CELLS // max(len(columns), 1), 1
            )
            for at in range(0, len(rows) if len(columns) else 0, step):
                self._add(Piece(rows[at : at + step], columns, values[at : at + step]))

    def result(self) -> Solution:
        sketch = self._state["sketch"]
        coefficients, rank = _solve(sketch)
        check = sketch if self._exact else self._state["check"]
        return Solution(
            coefficients,
            1.0 if self._exact else (1 + self._epsilon) / (1 - self._epsilon),
            self._confidence,
            float(np.linalg.norm(check @ np.append(coefficients, -1))),
            float(np.linalg.norm(check[:, -1])),
            rank,
        )

    def _add(self, piece: Piece) -> None:
        sketch = self._state["sketch"]
        if self._exact:
            _scatter(sketch, piece.rows, np.ones(len(piece.rows)), piece)
            return
        for copy, band in enumerate(np.split(sketch, self._copies)):
            self._hash_into(band, _random.BUCKETS + copy, self._copies**-0.5, piece)
        self._hash_into(self._state["check"], _random.CHECK, 1.0, piece)

    def _hash_into(self, table: Array, stream: int, scale: float, piece: Piece) -> None:
        bits = _random.bits(self._seed, stream, piece.rows)
        buckets = ((bits >> np.uint64(1)) % np.uint64(len(table))).view(np.int64)
        _scatter(table, buckets, (bits & np.uint64(1)) * (2 * scale) - scale, piece)

    def _parameters(self) -> dict[str, Any]:
        return {
            "unknowns": self._unknowns,
            "epsilon": self._epsilon,
            "delta": self._delta,
            "rows": self._rows,
            "seed": self._seed,
        }

    def _merge(self, other: Self) -> None:
        for name, array in self._state.items():
            array += other._state[name]


def _risk(unknowns: int, epsilon: float) -> float:
    """A sketch of t rows misses the bound with probability at most this over t.

    For a basis Q of A's d columns and the best residual r, E‖QᵀSᵀSQ − I‖F² ≤ (d² + d)/t and
    E‖QᵀSᵀSr‖² ≤ d‖r‖²/t. The excess is at most ‖QᵀSᵀSr‖²/(1 − η)² when the first norm is under η.
    Markov's inequality on both, at the best η, gives this.
    """
    allowed = 2 * epsilon / (1 - epsilon)
    return (math.cbrt(unknowns**2 + unknowns) + math.cbrt(unknowns / allowed)) ** 3


def _solve(sketch: Array) -> tuple[Array, int]:
    gram = sketch.T @ sketch
    scales = np.sqrt(np.diag(gram)[:-1])
    scales[scales == 0] = 1
    normal = gram[:-1, :-1] / scales / scales[:, None]
    strengths = np.linalg.eigvalsh(normal)
    if strengths[0] <= 1e-6 * strengths[-1]:
        scaled, _, rank, _ = np.linalg.lstsq(sketch[:, :-1] / scales, sketch[:, -1])
        return scaled / scales, int(rank)
    # So well conditioned that the normal equations, refined once, are as exact and much quicker.
    found = np.linalg.solve(normal, gram[:-1, -1] / scales) / scales
    slope = (sketch @ np.append(found, -1)) @ sketch
    return found - np.linalg.solve(normal, slope[:-1] / scales) / scales, len(found)


def _scatter(table: Array, buckets: Array, factors: Array, piece: Piece) -> None:
    if sparse.issparse(piece.values):
        entries = piece.values.tocoo()
        i, j = entries.coords
        np.add.at(table, (buckets[i], piece.columns[j]), factors[i] * entries.data)
    else:
        values = np.ascontiguousarray(piece.values).view()
        values.flags.writeable = False  # One signature serves all input.
        _add_rows(table, buckets, factors, values, int(piece.columns[0]))


@kernel
def _add_rows(table: Array, buckets: Array, factors: Array, values: Array, first: int) -> None:
    for row in range(len(values)):
        into, source, factor = table[buckets[row], first:], values[row], factors[row]
        for column in range(len(source)):
            into[column] += factor * source[column]
