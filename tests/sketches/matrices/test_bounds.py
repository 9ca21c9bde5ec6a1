"""Each bound against the exact answer, on made and on public matrices."""

import numpy as np
import pytest
from scipy import io, sparse, stats
from scipy.sparse.linalg import aslinearoperator, svds

from benchmarks.matrices.cases import low_rank, skewed
from sketches.matrices import CurSketch, LeastSquares, ProductSketch, RowSparsifier

MADE = {"skewed": skewed, "low rank": low_rank, "identity": lambda: np.eye(150)}
PUBLIC = [
    "1138bus.mtx",
    "cryg2500.mtx",
    "illc1850.mtx.gz",
    "jgl009.mtx",
    "lp_afiro.mtx",
    "email-Eu-core.edges",
]


@pytest.fixture(params=[*MADE, *PUBLIC])
def a(request):
    if request.param in MADE:
        return sparse.csr_array(MADE[request.param]())
    path = request.getfixturevalue("data") / "matrices" / request.param
    if path.suffix == ".edges":
        ends = np.loadtxt(path, int)
        return sparse.csr_array((np.ones(len(ends)), ends.T), shape=(1005, 1005))
    return sparse.csr_array(io.mmread(path)).astype(float)


def tall_part(a, width=25):
    """Few columns and many rows, so that a sketch is smaller than the matrix."""
    lines = a if a.shape[0] >= a.shape[1] else a.T
    part = lines.tocsc()[:, np.argsort(-lines.power(2).sum(axis=0), kind="stable")[:width]]
    copies = 6000 // part.shape[0] + 1
    scales = np.random.default_rng(0).pareto(3, copies)
    return sparse.vstack([part * scale for scale in scales]).toarray()


def test_product(a):
    exact, squares = a @ a.T, []
    for seed in range(30):
        sketch = ProductSketch(a.shape[0], samples=20, seed=seed)
        sketch.update(a, column=0)
        found = sketch.result()
        c = found.C
        squares.append(exact.power(2).sum() - 2 * np.sum(c * (exact @ c)) + np.sum((c.T @ c) ** 2))
    assert found.bound**2 == pytest.approx(a.power(2).sum() ** 2 / 20)
    # The bound is on the mean, and is nearly attained, so the trials' own noise is allowed for.
    assert np.mean(squares) - 3 * stats.sem(squares) <= found.bound**2


@pytest.mark.parametrize("middle", ["least_squares", "sampled"])
def test_cur(a, middle):
    squares, total = [], a.power(2).sum()
    for seed in range(3):
        cur = CurSketch(a.shape, 200, 25, middle, seed).fit(a).result()
        left, whole = cur.C @ cur.U, aslinearoperator(a)
        missed = whole - aslinearoperator(left) @ aslinearoperator(cur.R)
        squares.append(svds(missed, 1, tol=1e-3, return_singular_vectors=False, rng=0)[0] ** 2)
    assert np.mean(squares) <= cur.bound**2
    assert cur.bound**2 <= total * (2 / 25**0.5 + 2 * 25 / 200) * (1 + 1e-9)
    exact = np.linalg.norm(a.toarray() - left @ cur.R)
    assert cur.error == pytest.approx(exact, abs=1e-6 * cur.norm)
    spectral = svds(a, 1, return_singular_vectors=False, rng=0)[0]
    assert cur.spectral_norm <= spectral * (1 + 1e-6)
    assert cur.vacuous or cur.bound < spectral


def test_least_squares(a):
    tall = tall_part(a, 8)
    b = tall.sum(axis=1) + np.random.default_rng(1).normal(scale=tall.std(), size=len(tall))
    best = np.sum((tall @ np.linalg.lstsq(tall, b)[0] - b) ** 2)
    for seed in range(10):
        sketch = LeastSquares(8, epsilon=0.2, seed=seed)
        sketch.update(tall, b, row=0)
        fit = sketch.result()
        exact = np.sum((tall @ fit.coefficients - b) ** 2)
        assert best < exact <= best * 1.2 / 0.8
        assert fit.residual**2 == pytest.approx(exact, rel=0.2)
    assert sketch.nbytes < tall.nbytes


def test_sparsifier(a):
    tall = tall_part(a)
    _, values, axes = np.linalg.svd(tall, full_matrices=False)
    real = values > 1e-10 * values[0]
    misses = 0
    for seed in range(10):
        kept = RowSparsifier(tall.shape[1], 0.3, 0.01, seed).fit(tall).result()
        stretches = np.linalg.svdvals(kept.B @ axes[real].T / values[real])
        assert (kept.lowest, kept.highest) == pytest.approx((stretches[-1], stretches[0]))
        assert np.array_equal(kept.B, tall[kept.indices] * kept.scales[:, None])
        assert len(kept.B) < 55 * real.sum()
        misses += not 0.7 <= stretches[-1] <= stretches[0] <= 1.3
    assert not misses
