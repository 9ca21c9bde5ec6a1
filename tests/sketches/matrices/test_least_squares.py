import numpy as np
import pytest
from scipy import io, sparse

from benchmarks.matrices.cases import regression
from sketches.matrices import LeastSquares


def solve(a, b, **options):
    sketch = LeastSquares(a.shape[1], **options)
    sketch.update(a, b, row=0)
    return sketch.result()


def excess(a, b, coefficients):
    best = np.linalg.lstsq(a, b)[0]
    return np.sum((a @ coefficients - b) ** 2) / np.sum((a @ best - b) ** 2)


def test_rows_of_high_leverage_are_not_lost():
    a, b = regression(120_000, 50)
    fit = solve(a, b)
    assert fit.confidence >= 0.9
    assert not fit.vacuous
    assert excess(a, b, fit.coefficients) <= fit.factor == pytest.approx(1.1 / 0.9)
    assert excess(a, b, np.linalg.lstsq(a[::10], b[::10])[0]) > 100


def test_a_sketch_too_small_for_the_proof_says_so_and_still_fits():
    rng = np.random.default_rng(0)
    # Each of the first 300 rows decides one unknown alone: the worst case for collisions.
    a = sparse.vstack([1e4 * sparse.eye_array(300), sparse.random_array((20_000, 300), rng=rng)])
    b = a @ rng.normal(size=300) + rng.normal(size=20_300)
    fit = solve(a, b)
    assert (fit.confidence, fit.vacuous) == (0, True)
    assert excess(a.toarray(), b, fit.coefficients) <= fit.factor


def test_a_short_problem_is_solved_exactly(data):
    a, b = (io.mmread(data / f"matrices/illc1850{end}.mtx.gz") for end in ("", "_rhs1"))
    fit = solve(a, b, rows=1850)
    assert (fit.factor, fit.confidence) == (1, 1)
    assert excess(a.toarray(), b[:, 0], fit.coefficients) == pytest.approx(1)


def test_merged_blocks_of_any_cut_give_the_same_solution():
    a, b = regression(5000, 6)
    both = np.column_stack([a, b])
    first, second = LeastSquares(6), LeastSquares(6)
    first.update(both[:, 4:], row=0, column=4)
    second.update(sparse.coo_array(both[1000:, :4]), row=1000)
    second.update(np.asfortranarray(both[:1000, :4]), row=0)
    first.merge(LeastSquares.from_bytes(second.to_bytes()))
    np.testing.assert_allclose(first.result().coefficients, solve(a, b).coefficients)


def test_zero_repeated_and_badly_scaled_columns():
    a, b = regression(3000, 6)
    odd = np.column_stack([a * [1, 1, 1, 1, 1e-20, 1e20], np.zeros(3000), a[:, 0]])
    fit = solve(odd, b)
    assert fit.rank == 6
    assert np.sum((odd @ fit.coefficients - b) ** 2) < 1.1 * 3000
    assert solve(np.zeros((5, 2)), np.zeros(5)).coefficients.tolist() == [0, 0]


def test_a_bad_target_changes_nothing():
    sketch = LeastSquares(2)
    before = sketch.to_bytes()
    with pytest.raises(ValueError, match="row 11, column 2 is nan"):
        sketch.update(np.eye(2), [1, np.nan], row=10)
    with pytest.raises(ValueError, match="3 targets need as many whole rows"):
        sketch.update(np.eye(2), [1, 2, 3], row=0)
    assert sketch.to_bytes() == before
