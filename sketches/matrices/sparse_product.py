"""AB as sparse C and R, from as many columns as fit a number of bytes.

Columns are drawn without replacement, by priority sampling. Column k, with the weight
w = ‖A(:,k)‖·‖B(k,:)‖ and a size of c bytes, has the priority w / (u√c) for a uniform u. Those of
the highest priority are kept until one does not fit, and that one's priority is the threshold τ.
So k is kept with probability p = min(1, w / (τ√c)), which gives the least error for the bytes.
"""

import math
from typing import Any, Self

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
from sketches.matrices._pieces import Matrix, Piece, run_of
from sketches.matrices._sparse import ENTRY_BYTES, SparseColumns, column_entries, no_entries
from sketches.matrices.product import PROBES, Product, check_split, measured, stack
from sketches.matrices.sampling import whole_columns

_PER_COLUMN = ("indices", "weights", "sizes")
_COLUMN_BYTES = 8 * len(_PER_COLUMN)
_SLACK = 1.125  # The sample is trimmed when it has grown to this many times `max_bytes`.


class SparseProductSketch(ArraySketch):
    """ProductSketch for sparse matrices: one pass over whole columns, and C and R are sparse.

    The sample takes at most `max_bytes`, at 16 for each non-zero, and an eighth more between
    trimmings. C @ R is unbiased for AB, and exact if all columns fit.

    >>> sketch = SparseProductSketch(rows=2, max_bytes=1000)
    >>> sketch.update(sparse.csr_array([[1, 0, 2], [0, 0, 3]]), column=0)
    >>> product = sketch.result()
    >>> (product.C @ product.R).toarray(), product.bound
    (array([[5., 6.],
           [6., 9.]]), 0.0)
    """

    _KIND = "sparse-product"

    def __init__(
        self, rows: int, columns: int | None = None, *, max_bytes: int, seed: int = 0
    ) -> None:
        self._rows, self._seed = check_size("rows", rows, 0), check_seed(seed)
        self._columns = None if columns is None else check_size("columns", columns, 0)
        self._max_bytes, self._height = check_size("max_bytes", max_bytes), rows + (columns or 0)
        self._held = SparseColumns("held", self._height)
        self._state = no_entries("held") | {
            "indices": np.zeros(0, np.int64),
            "weights": np.zeros(0),
            "sizes": np.zeros(0, np.int64),
            "threshold": np.zeros(()),
            "dropped": np.zeros(()),  # Σ w√c of the columns that are not held.
            "probed": np.zeros((rows, PROBES)),
        }

    @property
    def nbytes(self) -> int:
        return super().nbytes + self._held.waiting_bytes

    def update(self, a: Matrix, b: Matrix | None = None, *, column: int) -> None:
        """Add columns of A, from number `column` on, and the same rows of B. Give each once."""
        if (b is None) != (self._columns is None):
            raise ValueError("give B if, and only if, the sketch was made with `columns`")
        self._add_stacked(a if b is None else stack(a, b, self._rows), column)

    def _add_stacked(self, columns: Matrix, column: int) -> None:
        both, state = whole_columns(columns, column, self._height), self._state
        left, right = (both, both) if self._columns is None else both.split(self._rows)
        weights = np.sqrt(left.column_norms()) * np.sqrt(right.column_norms())
        sizes = _sizes(column_entries(both), weights, self._max_bytes)
        chosen = self._narrow(both.columns, weights, sizes)
        self._held.gather(both, both.columns[chosen], len(state["indices"]))
        for name, values in zip(_PER_COLUMN, (both.columns, weights, sizes), strict=True):
            state[name] = np.append(state[name], values[chosen])
        probes = _random.signs(self._seed, right.rows, PROBES)
        state["probed"][run_of(left.rows)] += left.values @ (right.values.T @ probes)
        if state["sizes"].sum() > _SLACK * self._max_bytes:
            self._settle()

    def result(self) -> Product:
        self._settle()
        state, split = self._state, None if self._columns is None else self._rows
        held = self._held.matrix(state, len(state["indices"]))
        return _product(held, state["weights"], state["sizes"], state, split, self._seed)

    def _narrow(self, indices: Array, weights: Array, sizes: Array) -> Array:
        return _choose(self._state, self._seed, indices, weights, sizes, self._max_bytes)

    def _settle(self) -> None:
        state = self._state
        chosen = self._narrow(*(state[name] for name in _PER_COLUMN))
        self._held.keep(state, chosen, len(state["indices"]))
        state |= {name: state[name][chosen] for name in _PER_COLUMN}

    def _parameters(self) -> dict[str, Any]:
        sizes = {"rows": self._rows, "columns": self._columns, "max_bytes": self._max_bytes}
        return sizes | {"seed": self._seed}

    def _merge(self, other: Self) -> None:
        state, theirs = self._state, other._state
        cells, values = other._held.settle(theirs)
        self._held.add(cells + len(state["indices"]) * self._height, values)
        state |= {name: np.append(state[name], theirs[name]) for name in _PER_COLUMN}
        state["threshold"][...] = max(state["threshold"], theirs["threshold"])
        for name in ("dropped", "probed"):
            state[name] += theirs[name]
        self._settle()


class TwoPassSparseProduct(PassSketch):
    """SparseProductSketch's result in two passes over triples or any blocks of A stacked on Bᵀ.

    `shape` is that of the stack, whose first `split` rows are A. Without `split`, it gives AAᵀ.
    """

    _KIND = "two-pass-sparse-product"
    _SUMS = (("left", "right", "entries", "mixed"), ("probed",))

    def __init__(
        self, shape: tuple[int, int], split: int | None = None, *, max_bytes: int, seed: int = 0
    ) -> None:
        self._shape, self._split = check_shape(shape), check_split(split, shape[0])
        self._max_bytes, self._seed = check_size("max_bytes", max_bytes), check_seed(seed)
        self._held = SparseColumns("held", shape[0])
        self._state = no_entries("held") | {
            "pass": np.array(0),
            "left": np.zeros(shape[1]),
            "right": np.zeros(shape[1]),
            "entries": np.zeros(shape[1], np.int64),
            "mixed": np.zeros((shape[1], PROBES)),
            "threshold": np.zeros(()),
            "dropped": np.zeros(()),
            "probed": np.zeros((shape[0] if split is None else split, PROBES)),
        }

    @property
    def nbytes(self) -> int:
        return super().nbytes + self._held.waiting_bytes

    def update(self, block: Matrix, row: int = 0, column: int = 0) -> None:
        both, state = Piece.of(block, row, column, self._shape), self._state
        left, right = (both, both) if self._split is None else both.split(self._split)
        columns = run_of(both.columns)
        if self._pass() == 0:
            state["left"][columns] += left.column_norms()
            state["right"][columns] += right.column_norms()
            state["entries"][columns] += column_entries(both)
            probes = _random.signs(self._seed, right.rows, PROBES)
            state["mixed"][columns] += right.values.T @ probes
        else:
            self._held.gather(both, state["indices"])
            state["probed"][run_of(left.rows)] += left.values @ state["mixed"][columns]

    def result(self) -> Product:
        self._require_done()
        state = self._state
        weights, sizes = (values[state["indices"]] for values in self._weigh())
        held = self._held.matrix(state, len(weights))
        return _product(held, weights, sizes, state, self._split, self._seed)

    def _weigh(self) -> tuple[Array, Array]:
        weights = np.sqrt(self._state["left"]) * np.sqrt(self._state["right"])
        return weights, _sizes(self._state["entries"], weights, self._max_bytes)

    def _end_pass(self, number: int) -> None:
        state = self._state
        if number == 0:
            everything = np.arange(self._shape[1])
            state["indices"] = _choose(
                state, self._seed, everything, *self._weigh(), self._max_bytes
            )
        else:
            lengths = state["left"] if self._split is None else state["left"] + state["right"]
            held = self._held.matrix(state, len(state["indices"]))
            require_same_lengths(held, lengths[state["indices"]])

    def _settle(self) -> None:
        self._held.settle(self._state)

    def _parameters(self) -> dict[str, Any]:
        sizes = {"shape": self._shape, "split": self._split, "max_bytes": self._max_bytes}
        return sizes | {"seed": self._seed}

    def _merge(self, other: Self) -> None:
        super()._merge(other)
        self._held.add(*other._held.settle(other._state))


def _sizes(entries: Array, weights: Array, max_bytes: int) -> Array:
    """A column that could never be kept would bias the result, so it is refused."""
    sizes = _COLUMN_BYTES + ENTRY_BYTES * entries
    if (largest := sizes[weights > 0].max(initial=0)) > max_bytes:
        raise ValueError(f"one column takes {largest:,} bytes, and the sample has {max_bytes:,}")
    return sizes


def _choose(
    state: dict[str, Array], seed: int, indices: Array, weights: Array, sizes: Array, max_bytes: int
) -> Array:
    """The positions of the columns that stay, by index. Updates "threshold" and "dropped"."""
    chance = 1 - _random.uniform(seed, _random.COLUMNS, indices)
    priorities = weights / np.sqrt(sizes) / chance
    order = np.argsort(-priorities, kind="stable")
    fitting = int(np.searchsorted(np.cumsum(sizes[order]), max_bytes, "right"))
    state["threshold"][...] = priorities[order[fitting:]].max(initial=state["threshold"])
    stays = priorities > state["threshold"]
    state["dropped"] += weights[~stays] @ np.sqrt(sizes[~stays])
    return np.flatnonzero(stays)[np.argsort(indices[stays], kind="stable")]


def _product(
    held: Matrix,
    weights: Array,
    sizes: Array,
    state: dict[str, Array],
    split: int | None,
    seed: int,
) -> Product:
    threshold, roots = float(state["threshold"]), np.sqrt(sizes)
    factors = np.maximum(threshold * roots / weights, 1)  # 1/p
    # A column adds w²(1/p − 1) to the expected squared error, which is under τw√c.
    variance = threshold * float(state["dropped"] + weights[factors > 1] @ roots[factors > 1])
    held.data = held.data * np.sqrt(factors).repeat(np.diff(held.indptr))
    product = measured(held, state["indices"], split, math.sqrt(variance), state["probed"], seed)
    return product._replace(R=sparse.csr_array(product.R))
