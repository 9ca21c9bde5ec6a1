"""Seeded matrices on which sampling is easy, hard, or worst."""

import numpy as np
from scipy import sparse

from sketches.extension import Array
from sketches.matrices.extension import Matrix


def skewed(rows: int = 60, columns: int = 400, seed: int = 0) -> Array:
    """The squared length of column k falls as 1/k²."""
    return np.random.default_rng(seed).normal(size=(rows, columns)) / np.arange(1, columns + 1)


def low_rank(
    rows: int = 200, columns: int = 300, rank: int = 10, noise: float = 0.1, seed: int = 0
) -> Array:
    rng = np.random.default_rng(seed)
    signal = rng.normal(size=(rows, rank)) @ rng.normal(size=(rank, columns))
    return signal + rng.normal(scale=noise, size=(rows, columns))


def regression(rows: int, unknowns: int, seed: int = 0) -> tuple[Array, Array]:
    """A and b. Five rows each decide an unknown nearly alone, so their leverage is nearly 1."""
    rng = np.random.default_rng(seed)
    a = rng.standard_normal((rows, unknowns))
    a[rng.choice(rows, 5, replace=False), np.arange(5)] = 1000 * np.sqrt(rows)
    return a, a @ rng.normal(size=unknowns) + rng.normal(size=rows)


def two_cliques(size: int) -> tuple[Array, Array]:
    """The ends of the edges. The last is the bridge, from node 0 to node `size`."""
    i, j = np.triu_indices(size, 1)
    return np.concatenate([i, i + size, [0]]), np.concatenate([j, j + size, [size]])


def zipf_terms(terms: int, documents: int, words: int, seed: int = 0) -> Matrix:
    """Sparse counts of words, where the frequency of word k falls as 1/k."""
    chances = 1 / np.arange(1, terms + 1)
    rows = np.random.default_rng(seed).choice(terms, documents * words, p=chances / chances.sum())
    cells = rows, np.arange(documents).repeat(words)
    return sparse.csc_array((np.ones(len(rows)), cells), shape=(terms, documents))
