"""The product AB as CR, from a sample of A's columns and the matching rows of B."""

import math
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
from sketches.matrices._pieces import Matrix, Piece, checked, run_of
from sketches.matrices.sampling import (
    ColumnSample,
    ColumnSampler,
    choose_columns,
    drawn_sample,
    whole_columns,
)

# AB times this many random vectors is kept exactly, and the error is measured against that.
PROBES = 16


class Product(NamedTuple):
    """C @ R is unbiased for AB. All three figures are Frobenius norms."""

    C: Matrix
    R: Matrix
    indices: Array  # The columns of A that C holds, scaled.
    bound: float  # The root of the expected squared error is at most this.
    error: float  # Of this C @ R, estimated with random vectors.
    norm: float  # Of AB, estimated likewise.

    @property
    def vacuous(self) -> bool:
        """Whether the zero matrix would meet the bound too."""
        return self.bound >= self.norm


class ProductSketch(ArraySketch):
    """AB in one pass over A's columns with B's rows, in O(samples × (rows + columns)) memory.

    E‖AB − CR‖F² ≤ ‖A‖F²‖B‖F² / samples. The product has `rows` rows and `columns` columns; leave
    `columns` out for AAᵀ. Column k is drawn in proportion to ‖A(:,k)‖·‖B(k,:)‖, which gives the
    least error, or with `optimal=False` to ‖A(:,k)‖². Sparse input is held as its non-zeros, but
    C and R are dense; SparseProductSketch keeps them sparse.

    >>> sketch = ProductSketch(rows=1, columns=1, samples=10)
    >>> sketch.update([[1, 2]], [[3], [4]], column=0)
    >>> product = sketch.result()
    >>> (product.C @ product.R).round(6)
    array([[11.]])
    """

    _KIND = "product"
    _VERSION = ColumnSampler._VERSION

    def __init__(
        self,
        rows: int,
        columns: int | None = None,
        *,
        samples: int,
        optimal: bool = True,
        seed: int = 0,
    ) -> None:
        self._rows, self._optimal = check_size("rows", rows, 0), bool(optimal)
        self._columns = None if columns is None else check_size("columns", columns, 0)
        self._sampler = ColumnSampler(rows + (columns or 0), samples, seed)
        self._state = self._sampler._state  # One dictionary, which is only ever changed in place.
        self._state |= {"probed": np.zeros((rows, PROBES)), "spread": np.zeros(())}

    def update(self, a: Matrix, b: Matrix | None = None, *, column: int) -> None:
        """Add columns of A, from number `column` on, and the same rows of B. Give each once."""
        if (b is None) != (self._columns is None):
            raise ValueError("give B if, and only if, the sketch was made with `columns`")
        self._add_stacked(a if b is None else stack(a, b, self._rows), column)

    def _add_stacked(self, columns: Matrix, column: int) -> None:
        both = whole_columns(columns, column, self._sampler._rows)
        left, right = (both, both) if self._columns is None else both.split(self._rows)
        weights, spread = _weigh(left.column_norms(), right.column_norms(), self._optimal)
        self._sampler._offer(both, weights)
        self._state["spread"] += spread
        probes = _random.signs(self._sampler._seed, right.rows, PROBES)
        self._state["probed"][run_of(left.rows)] += left.values @ (right.values.T @ probes)

    def result(self) -> Product:
        sampler, state = self._sampler, self._state
        variance = float(state["total"] * state["spread"]) / sampler._samples
        split = None if self._columns is None else self._rows
        return _product(sampler.result(), split, variance, state["probed"], sampler._seed)

    def _parameters(self) -> dict[str, Any]:
        own = {"rows": self._rows, "columns": self._columns, "optimal": self._optimal}
        return self._sampler._parameters() | own

    def _merge(self, other: Self) -> None:
        self._sampler._merge(other._sampler)
        for name in ("probed", "spread"):
            self._state[name] += other._state[name]


class TwoPassProduct(PassSketch):
    """ProductSketch's result in two passes over triples or any blocks of A stacked on Bᵀ.

    `shape` is that of the stack, whose first `split` rows are A. Without `split`, it gives AAᵀ.
    """

    _KIND = "two-pass-product"
    _SUMS = (("left", "right", "mixed"), ("held", "probed"))

    def __init__(
        self,
        shape: tuple[int, int],
        split: int | None = None,
        *,
        samples: int,
        optimal: bool = True,
        seed: int = 0,
    ) -> None:
        self._shape, self._split = check_shape(shape), check_split(split, shape[0])
        self._samples, self._optimal = check_size("samples", samples), bool(optimal)
        self._seed = check_seed(seed)
        self._state = {
            "pass": np.array(0),
            "left": np.zeros(shape[1]),
            "right": np.zeros(shape[1]),
            "mixed": np.zeros((shape[1], PROBES)),
            "probed": np.zeros((shape[0] if split is None else split, PROBES)),
        }

    def update(self, block: Matrix, row: int = 0, column: int = 0) -> None:
        both, state = Piece.of(block, row, column, self._shape), self._state
        left, right = (both, both) if self._split is None else both.split(self._split)
        columns = run_of(both.columns)
        if self._pass() == 0:
            state["left"][columns] += left.column_norms()
            state["right"][columns] += right.column_norms()
            probes = _random.signs(self._seed, right.rows, PROBES)
            state["mixed"][columns] += right.values.T @ probes
        else:
            both.gather_columns(state["indices"], state["held"])
            state["probed"][run_of(left.rows)] += left.values @ state["mixed"][columns]

    def result(self) -> Product:
        self._require_done()
        state = self._state
        weights, spread = _weigh(state["left"], state["right"], self._optimal)
        variance = float(weights.sum()) * spread / self._samples
        sample = drawn_sample(state, weights)
        return _product(sample, self._split, variance, state["probed"], self._seed)

    def _end_pass(self, number: int) -> None:
        state = self._state
        if number == 0:
            weights, _ = _weigh(state["left"], state["right"], self._optimal)
            state |= choose_columns(self._seed, weights, self._samples, self._shape[0])
        else:
            lengths = state["left"] if self._split is None else state["left"] + state["right"]
            require_same_lengths(state["held"], lengths[state["indices"]])

    def _parameters(self) -> dict[str, Any]:
        return {
            "shape": self._shape,
            "split": self._split,
            "samples": self._samples,
            "optimal": self._optimal,
            "seed": self._seed,
        }


def check_split(split: int | None, rows: int) -> int | None:
    if split is not None and not 0 <= split <= rows:
        raise ValueError(f"split must be between 0 and {rows}, not {split}")
    return split


def stack(a: Matrix, b: Matrix, rows: int | None = None) -> Matrix:
    """A on top of Bᵀ, so that column k holds A(:,k) and B(k,:)."""
    a, b = checked(a), checked(b)
    if a.shape[1] != b.shape[0] or rows not in (None, a.shape[0]):
        wanted = "" if rows is None else f" to get {rows} rows"
        raise ValueError(f"cannot multiply shapes {a.shape} and {b.shape}{wanted}")
    if sparse.issparse(a) or sparse.issparse(b):
        return sparse.vstack([sparse.coo_array(a), sparse.coo_array(b.T)])
    return np.vstack([a, b.T])


def _weigh(left: Array, right: Array, optimal: bool) -> tuple[Array, float]:
    """From squared lengths: the weights w, and Σ ‖A(:,k)‖²‖B(k,:)‖² / w, which sets the error."""
    if not optimal:
        return left, float(right[left > 0].sum())
    weights = np.sqrt(left) * np.sqrt(right)
    return weights, float(weights.sum())


def _product(
    sample: ColumnSample, split: int | None, variance: float, probed: Array, seed: int
) -> Product:
    return measured(sample.scaled(), sample.indices, split, math.sqrt(variance), probed, seed)


def measured(
    scaled: Matrix, indices: Array, split: int | None, bound: float, probed: Array, seed: int
) -> Product:
    """The product that scaled columns of the stack give, with its error against the probes."""
    left, right = (scaled, scaled.T) if split is None else (scaled[:split], scaled[split:].T)
    missed = probed - left @ (right @ _random.signs(seed, np.arange(right.shape[1]), PROBES))
    error, norm = (float(np.linalg.norm(x)) / math.sqrt(PROBES) for x in (missed, probed))
    return Product(left, right, indices, bound, error, norm)
