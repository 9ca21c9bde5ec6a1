"""Length-squared sampling, and products from it."""

import numpy as np
import pytest
from scipy import sparse, stats

from benchmarks.matrices.cases import skewed
from sketches import IncompatibleSketchError
from sketches.matrices import ColumnSampler, ProductSketch, TwoPassProduct, TwoPassSampler


def shuffled_triples(matrix, parts, seed=0):
    whole = sparse.coo_array(matrix)
    for at in np.array_split(np.random.default_rng(seed).permutation(whole.nnz), parts):
        yield sparse.coo_array((whole.data[at], (whole.row[at], whole.col[at])), whole.shape)


def product(a, b, samples, **options):
    sketch = ProductSketch(
        a.shape[0], None if b is None else b.shape[1], samples=samples, **options
    )
    sketch.update(a, b, column=0)
    return sketch.result()


@pytest.mark.parametrize("seed", range(3))
def test_frequencies_match_squared_lengths_after_merges(seed):
    a = np.random.default_rng(1).normal(size=(3, 40)) * np.linspace(0, 3, 40)
    samplers = [ColumnSampler(3, 100_000, seed) for _ in range(4)]
    for sampler, (start, end) in zip(samplers, [(30, 40), (0, 3), (3, 4), (4, 30)], strict=True):
        sampler.update(a[:, start:end], start)
    samplers[0].merge(samplers[1])
    samplers[2].merge(ColumnSampler.from_bytes(samplers[3].to_bytes()))
    samplers[2].merge(samplers[0])
    sample = samplers[2].result()
    chances = np.sum(a**2, axis=0) / np.sum(a**2)
    counts = np.bincount(sample.indices, sample.counts, 40)
    assert counts[0] == 0
    assert stats.chisquare(counts[1:], 100_000 * chances[1:]).pvalue > 0.001
    assert np.allclose(sample.probabilities, chances[sample.indices])
    assert np.array_equal(sample.columns, a[:, sample.indices])
    assert np.sum(sample.scaled() ** 2) == pytest.approx(np.sum(a**2))


def test_two_passes_over_shuffled_triples_draw_the_same_columns():
    a = skewed()
    one, two = ColumnSampler(60, 50, seed=7), TwoPassSampler(a.shape, 50, seed=7)
    one.update(a, 0)
    for seed in range(2):
        other = two.copy()
        for number, part in enumerate(shuffled_triples(a, 6, seed)):
            (other if number % 2 else two).update(part)
        two.merge(other)
        assert two.end_pass() == (seed == 0)
    for ours, theirs in zip(one.result(), two.result(), strict=True):
        np.testing.assert_allclose(ours, theirs)


def test_uniform_sampling_fails_where_a_few_columns_hold_the_mass():
    rng = np.random.default_rng(0)
    a = rng.normal(size=(20, 2000))
    a[:, :3] *= 300
    exact, bound = a @ a.T, np.sum(a**2) ** 2 / 50
    uniform, weighted = [], []
    for seed in range(200):
        drawn = a[:, rng.integers(0, 2000, 50)]
        uniform.append(np.sum((exact - drawn @ drawn.T * 2000 / 50) ** 2))
        found = product(a, None, 50, seed=seed)
        weighted.append(np.sum((exact - found.C @ found.R) ** 2))
    assert np.mean(weighted) <= bound
    assert min(uniform) > 5 * bound
    assert np.mean(uniform) > 100 * bound


@pytest.mark.parametrize("optimal", [True, False])
def test_the_product_is_unbiased_and_has_the_predicted_error(optimal):
    rng = np.random.default_rng(2)
    a, b = skewed(4, 30), rng.normal(size=(30, 5)) * rng.random((30, 1))
    results = [product(a, b, 10, optimal=optimal, seed=seed) for seed in range(1500)]
    misses = np.array([found.C @ found.R - a @ b for found in results])
    assert np.all(np.abs(misses.mean(axis=0)) < 4 * misses.std(axis=0) / np.sqrt(1500))
    squares = np.sum(misses**2, axis=(1, 2))
    predicted = results[0].bound ** 2 - np.sum((a @ b) ** 2) / 10
    assert abs(squares.mean() - predicted) < 4 * stats.sem(squares)
    assert np.mean([found.error**2 for found in results]) == pytest.approx(squares.mean(), rel=0.1)
    loose = np.sqrt(np.sum(a**2) * np.sum(b**2) / 10)
    assert results[0].bound < 0.9 * loose if optimal else results[0].bound == pytest.approx(loose)


def test_merged_and_two_pass_products_equal_one_pass():
    a, b = skewed(), skewed(7, 400, seed=1).T
    wanted = product(a, b, 30)
    halves = [ProductSketch(60, 7, samples=30) for _ in range(2)]
    halves[0].update(sparse.csc_matrix(a[:, 5:]), b[5:], column=5)
    halves[1].update(a[:, :5], sparse.csr_array(b[:5]), column=0)
    merged = ProductSketch.from_bytes(halves[0].to_bytes())
    merged.merge(halves[1])
    two = TwoPassProduct((67, 400), 60, samples=30)
    for _ in range(2):
        for part in shuffled_triples(np.vstack([a, b.T]), 5):
            two.update(part)
        two.end_pass()
    for found in (merged.result(), two.result()):
        for ours, theirs in zip(found, wanted, strict=True):
            np.testing.assert_allclose(ours, theirs)


def test_the_bound_for_the_identity_is_called_vacuous():
    assert product(np.eye(100), None, 50).vacuous
    assert not product(skewed(), None, 50).vacuous


@pytest.mark.parametrize(
    ("columns", "cause"),
    [
        ([[1, np.nan], [2, 3]], "row 0, column 6 is nan"),
        (sparse.csr_array([[0, 0], [-np.inf, 3]]), "row 1, column 5 is -inf"),
        ([[1e200], [0]], "is 1e\\+200"),
        ([[1, 2]], "columns of 2 values, got 1"),
        ([1, 2], "2 dimensions"),
        ([[1j], [0]], "real numbers"),
    ],
)
def test_bad_columns_are_refused_and_change_nothing(columns, cause):
    sampler = ColumnSampler(2, 3)
    before = sampler.to_bytes()
    with pytest.raises(ValueError, match=cause):
        sampler.update(columns, 5)
    assert sampler.to_bytes() == before


def test_passes_are_kept_in_step():
    first, second = TwoPassSampler((2, 2), 3), TwoPassSampler((2, 2), 3)
    first.update(np.eye(2))
    first.end_pass()
    with pytest.raises(ValueError, match="only 1 of 2 passes"):
        first.result()
    with pytest.raises(IncompatibleSketchError, match="different passes"):
        first.merge(second)
    with pytest.raises(IncompatibleSketchError, match="seed"):
        second.merge(TwoPassSampler((2, 2), 3, seed=1))
    first.update(2 * np.eye(2))
    with pytest.raises(ValueError, match="changed between passes"):
        first.end_pass()
