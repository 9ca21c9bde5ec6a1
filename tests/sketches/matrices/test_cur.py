import numpy as np
import pytest
from scipy import sparse

from benchmarks.matrices.cases import low_rank
from sketches.matrices import CurSketch


@pytest.mark.parametrize("noise", [0.01, 0.3, 3])
def test_cur_is_close_to_the_best_rank_10_error(noise):
    a = low_rank(600, 800, 10, noise)
    best = np.linalg.norm(np.linalg.svdvals(a)[10:])
    for seed in range(3):
        cur = CurSketch(a.shape, 100, 100, seed=seed).fit(a).result()
        assert len(cur.column_indices) <= 100 >= len(cur.row_indices)
        assert np.array_equal(cur.C, a[:, cur.column_indices])
        assert np.array_equal(cur.R, a[cur.row_indices])
        assert np.linalg.norm(a - cur.C @ cur.U @ cur.R) <= 1.5 * best


def test_both_middles_follow_their_definitions_when_r_is_rank_deficient():
    a = low_rank(40, 30, rank=3, noise=0)
    fitted = CurSketch(a.shape, 20, 20).fit(a).result()
    assert np.allclose(fitted.C @ fitted.U @ fitted.R, a)
    trials = [CurSketch(a.shape, 60, 20, "sampled", seed).fit(a).result() for seed in range(100)]
    # R spans A's rows here, so the sampled U is unbiased.
    mean = np.mean([cur.C @ cur.U @ cur.R for cur in trials], axis=0)
    assert np.linalg.norm(mean - a) < 0.05 * np.linalg.norm(a) < np.mean([t.error for t in trials])


def test_blocks_in_any_order_on_two_workers_give_the_same_result():
    a = low_rank(50, 70, rank=4)
    sketch, more = CurSketch(a.shape, 10, 12), True
    while more:
        other = CurSketch.from_bytes(sketch.to_bytes())
        other.update(sparse.coo_array(a[20:, 30:]), 20, 30)
        sketch.update(a[:20])
        other.update(a[20:, :30], row=20)
        sketch.merge(other)
        more = sketch.end_pass()
    for ours, theirs in zip(
        sketch.result(), CurSketch(a.shape, 10, 12).fit(a).result(), strict=True
    ):
        np.testing.assert_allclose(ours, theirs, atol=1e-9)


@pytest.mark.parametrize("middle", ["least_squares", "sampled"])
def test_a_zero_matrix_gives_empty_factors(middle):
    cur = CurSketch((3, 4), 2, 2, middle).fit(np.zeros((3, 4))).result()
    assert np.array_equal(cur.C @ cur.U @ cur.R, np.zeros((3, 4)))
    assert (cur.error, cur.most_similar([1, 2, 3], 1)) == (0, [(0, 0.0)])


@pytest.mark.parametrize("documents", ["columns", "rows"])
def test_the_most_similar_documents_are_those_of_the_whole_matrix(documents):
    terms = low_rank(80, 300, rank=5, noise=0.001)
    terms[:, 7] = 0
    a, query = terms if documents == "columns" else terms.T, terms[:, 42]
    cur = CurSketch(a.shape, 40, 40).fit(a).result()
    cosines = query @ terms / np.linalg.norm(query) / np.linalg.norm(terms, axis=0).clip(1e-9)
    for cosine, scores in ((True, cosines), (False, query @ terms)):
        indices, found = zip(
            *cur.most_similar(query, 5, documents=documents, cosine=cosine), strict=True
        )
        assert list(indices) == np.argsort(-scores)[:5].tolist()
        assert found == pytest.approx(scores[list(indices)], rel=0.01)
    with pytest.raises(ValueError, match="query of 80 values, got 3"):
        cur.most_similar([1, 2, 3], documents=documents)
