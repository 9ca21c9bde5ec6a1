"""A reweighted subgraph with nearly the same Laplacian, and so nearly the same cuts."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg, sparse
from scipy.sparse import csgraph

from sketches._native import Array
from sketches.base import check_fraction, check_seed
from sketches.matrices import _random
from sketches.matrices._base import ArraySketch
from sketches.matrices._pieces import LARGEST_VALUE
from sketches.matrices.sparsifier import oversampling

_GROUP_NODES = 2500  # The most nodes whose Laplacian is inverted at once.


class SparseGraph(NamedTuple):
    edges: Array  # One (smaller node, larger node) a row, in order.
    weights: Array
    lowest: float  # √(vᵀL'v / vᵀLv) lies between these two for every v, as measured.
    highest: float
    nodes: int  # Of the whole graph, counting those that have an edge.
    total_edges: int


class GraphSparsifier(ArraySketch):
    """Samples the edges of an undirected graph by leverage: weight times effective resistance.

    With probability 1 − δ the Laplacian's quadratic form, and so every cut, is kept within
    (1 ± ε)². It takes one pass and holds each distinct edge once. O(n log n / ε²) edges are kept
    if no dense part of the graph has over 2,500 nodes; a larger part is cut into groups, which
    keeps the guarantee and more edges.

    >>> graph = GraphSparsifier()
    >>> graph.update(*np.triu_indices(400, 1))
    >>> graph.update([0], [400])
    >>> small = graph.result()
    >>> len(small.edges) < small.total_edges / 3, [0, 400] in small.edges.tolist()
    (True, True)
    """

    _KIND = "graph-sparsifier"

    def __init__(self, epsilon: float = 0.3, delta: float = 0.1, seed: int = 0) -> None:
        self._epsilon = check_fraction("epsilon", epsilon)
        self._delta = check_fraction("delta", delta)
        self._seed = check_seed(seed)
        self._state = {"edges": np.zeros((0, 2), np.int64), "weights": np.zeros(0)}
        self._fresh: list[tuple[Array, Array]] = []
        self._waiting = 0

    @property
    def nbytes(self) -> int:
        """The memory held now, which grows with the distinct edges."""
        return super().nbytes + 24 * self._waiting

    def update(self, sources: ArrayLike, targets: ArrayLike, weights: ArrayLike = 1.0) -> None:
        """Add edges between numbered nodes. Repeats, either way round, add up. Loops do not."""
        ends = np.column_stack([sources, targets])
        if ends.shape[1] != 2 or (len(ends) and ends.dtype.kind not in "iu"):
            raise ValueError("sources and targets must be flat arrays of whole numbers")
        amounts = np.broadcast_to(np.asarray(weights, np.float64), len(ends))
        for at in np.flatnonzero(~((amounts >= 0) & (amounts <= LARGEST_VALUE)))[:1]:
            raise ValueError(
                f"the edge from {ends[at, 0]} to {ends[at, 1]} has weight {amounts[at]}; "
                f"weights must be between 0 and {LARGEST_VALUE:g}"
            )
        real = (ends[:, 0] != ends[:, 1]) & (amounts > 0)
        self._fresh.append((np.sort(ends[real].astype(np.int64), axis=1), amounts[real]))
        self._waiting += int(real.sum())
        if self._waiting > max(len(self._state["weights"]), 1 << 16):
            self._settle()

    def result(self) -> SparseGraph:
        self._settle()
        edges, weights = self._state["edges"], self._state["weights"]
        nodes, ends = np.unique(edges, return_inverse=True)
        factor = oversampling(len(nodes) - 1, self._epsilon, self._delta)
        pairs = _random.bits(self._seed, _random.ROWS, edges[:, 0]) + edges[:, 1].astype(np.uint64)
        draws = _random.uniform(self._seed, _random.KEEP, pairs)
        # An edge's leverage is at least its share of either end's degree, which settles most
        # edges of a sparse graph without any algebra.
        degrees = np.bincount(ends.ravel(), weights.repeat(2), len(nodes))
        least = weights / degrees[ends].min(axis=1)
        kept, lowest, highest = weights.copy(), 1.0, 1.0
        for inside in _groups(ends, factor * least < 1, len(nodes)):
            local = np.unique(ends[inside], return_inverse=True)[1]
            try:
                kept[inside], low, high = _thin(
                    local, weights[inside], least[inside], draws[inside], factor
                )
            except linalg.LinAlgError:  # Weights too far apart for doubles: keep the group whole.
                continue
            lowest, highest = min(lowest, low), max(highest, high)
        return SparseGraph(edges[kept > 0], kept[kept > 0], lowest, highest, len(nodes), len(edges))

    def _settle(self) -> None:
        if not self._fresh:
            return
        parts = (self._state["edges"], self._state["weights"]), *self._fresh
        edges, weights = (np.concatenate(part) for part in zip(*parts, strict=True))
        order = np.lexsort(edges.T[::-1])
        edges, first = edges[order], np.ones(len(order), bool)
        first[1:] = (edges[1:] != edges[:-1]).any(axis=1)
        starts = np.flatnonzero(first)
        self._state = {"edges": edges[starts], "weights": np.add.reduceat(weights[order], starts)}
        self._fresh, self._waiting = [], 0

    def _parameters(self) -> dict[str, Any]:
        return {"epsilon": self._epsilon, "delta": self._delta, "seed": self._seed}

    def _merge(self, other: Self) -> None:
        self._fresh += [(other._state["edges"], other._state["weights"]), *other._fresh]
        self._settle()


def _groups(ends: Array, doubtful: Array, nodes: int) -> Iterator[Array]:
    """The edges of disjoint connected subgraphs that hold the doubtful edges, or most of them.

    Resistance in a subgraph is never less than in the whole, so sampling by it is safe.
    """
    if not doubtful.any():
        return

    def adjacency(chosen: Array) -> Any:
        return sparse.csr_array((np.ones(chosen.sum()), ends[chosen].T), shape=(nodes, nodes))

    dense_parts = adjacency(doubtful)
    _, labels = csgraph.connected_components(dense_parts, directed=False)
    for large in np.flatnonzero(np.bincount(labels) > _GROUP_NODES):
        # This order puts neighbours close together, so few edges fall between groups.
        order = csgraph.reverse_cuthill_mckee(dense_parts)
        members = order[labels[order] == large]
        for group in np.array_split(members, math.ceil(len(members) / _GROUP_NODES)):
            labels[group] = labels.max() + 1
    within = labels[ends[:, 0]] == labels[ends[:, 1]]
    _, labels = csgraph.connected_components(adjacency(within), directed=False)
    inside = np.flatnonzero(within)
    inside = inside[np.argsort(labels[ends[inside, 0]], kind="stable")]
    for group in np.split(inside, np.flatnonzero(np.diff(labels[ends[inside, 0]])) + 1):
        if doubtful[group].any():
            yield group


def _thin(
    ends: Array, weights: Array, least: Array, draws: Array, factor: float
) -> tuple[Array, float, float]:
    """New weights for a connected graph, and the least and greatest stretch that they cause."""
    size, (i, j) = ends.max() + 1, ends.T
    whole = _grounded_laplacian(ends, weights, size)
    inverse = np.zeros((size, size))
    inverse[1:, 1:] = linalg.cho_solve(linalg.cho_factor(whole), np.eye(size - 1), True)
    resistances = inverse[i, i] + inverse[j, j] - 2 * inverse[i, j]
    # The last term covers what the subtraction can lose.
    resistances += 1e-12 * (inverse[i, i] + inverse[j, j])
    del inverse
    chances = np.minimum(factor * np.maximum(weights * resistances, least), 1)
    kept = np.where(draws < chances, weights / chances, 0)
    squares = linalg.eigvalsh(_grounded_laplacian(ends, kept, size), whole, overwrite_a=True)
    return kept, math.sqrt(max(squares[0], 0)), math.sqrt(squares[-1])


def _grounded_laplacian(ends: Array, weights: Array, size: int) -> Array:
    laplacian = np.zeros((size, size))
    laplacian[ends[:, 0], ends[:, 1]] = laplacian[ends[:, 1], ends[:, 0]] = -weights
    np.fill_diagonal(laplacian, -laplacian.sum(axis=1))
    return laplacian[1:, 1:]
