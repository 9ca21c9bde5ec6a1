"""Sparse samples keep to their bytes and their bounds, and buy accuracy with them."""

import numpy as np
import pytest
from scipy import io, sparse

from benchmarks.matrices.cases import zipf_terms
from sketches.matrices import (
    Cur,
    CurSketch,
    ProductSketch,
    SparseCurSketch,
    SparseProductSketch,
    TwoPassSparseProduct,
)

A = zipf_terms(150, 200, 8)
B = zipf_terms(40, 200, 3, seed=1).T


def product_of(a, b=None, **keys):
    sketch = SparseProductSketch(a.shape[0], None if b is None else b.shape[1], **keys)
    sketch.update(a, b, column=0)
    return sketch.result()


def missed(exact, product):
    return sparse.linalg.norm(sparse.csr_array(exact - product.C @ product.R))


@pytest.mark.parametrize("a", [A, sparse.eye_array(150, 200).tocsc()], ids=["skewed", "flat"])
def test_the_product_is_unbiased_and_within_its_bound(a):
    found, exact = [product_of(a, B, max_bytes=4000, seed=seed) for seed in range(200)], a @ B
    square = np.mean([missed(exact, product) ** 2 for product in found])
    assert 0.5 < square / np.mean([product.bound**2 for product in found]) < 1
    mean = sum(product.C @ product.R for product in found) / len(found)
    assert sparse.linalg.norm(mean - exact) ** 2 < 1.5 * square / len(found)
    assert max(16 * (product.C.nnz + product.R.nnz) for product in found) <= 4000


def test_cuts_merges_and_bytes_do_not_change_the_product():
    wanted = product_of(A, max_bytes=5000)
    halves = [SparseProductSketch(150, max_bytes=5000) for _ in range(2)]
    for at in np.random.default_rng(0).permutation(200):
        halves[at % 2].update(A[:, [at]], column=at)
        assert halves[at % 2].nbytes < 1.13 * 5000 + 150 * 16 * 8 + 16
    halves[0].merge(SparseProductSketch.from_bytes(halves[1].to_bytes()))
    passes = in_merged_passes(TwoPassSparseProduct(A.shape, max_bytes=5000))
    for found in (halves[0].result(), passes.result()):
        assert np.allclose(found.C.toarray(), wanted.C.toarray())
        assert found[3:] == pytest.approx(wanted[3:])


@pytest.mark.parametrize("dense_part", [None, 0, 1, 3])
def test_the_sampler_holds_sparse_columns_as_such_and_draws_the_same(dense_part):
    wanted, *halves = (ProductSketch(150, samples=40) for _ in range(3))
    wanted.update(A.toarray(), column=0)
    for part in (1, 2, 0, 3):
        block = A[:, 50 * part : 50 * part + 50]
        halves[part % 2].update(block.toarray() if part == dense_part else block, column=50 * part)
    halves[0].merge(ProductSketch.from_bytes(halves[1].to_bytes()))
    assert np.allclose(halves[0].result().C, wanted.result().C)
    assert (halves[0].nbytes < wanted.nbytes / 2) == (dense_part is None)


def in_merged_passes(sketch):
    again = True
    while again:
        other = type(sketch).from_bytes(sketch.to_bytes())
        sketch.update(A[:70])
        other.update(A[70:].toarray(), row=70)
        sketch.merge(other)
        again = sketch.end_pass()
    return sketch


def test_cur_is_that_of_its_columns_and_rows():
    cur = in_merged_passes(SparseCurSketch(A.shape, max_bytes=30_000)).result()
    a = A.toarray()
    c, r = a[:, cur.column_indices], a[cur.row_indices]
    assert np.array_equal(cur.C.toarray(), c)
    assert np.array_equal(cur.R.toarray(), r)
    assert 25_000 < 16 * (cur.C.nnz + cur.R.nnz) + cur.U.nbytes <= 30_000
    assert np.allclose(cur.U, np.linalg.pinv(c) @ a @ np.linalg.pinv(r))
    assert cur.error == pytest.approx(np.linalg.norm(a - c @ cur.U @ r))
    assert np.linalg.norm(a - c @ cur.U @ r, 2) < cur.bound
    plain = Cur(c, cur.U, r, cur.column_indices, cur.row_indices)
    for query, documents in ((A[:, [3]], "columns"), (a[3], "rows")):
        ours, theirs = (dict(x.most_similar(query, 200, documents=documents)) for x in (cur, plain))
        assert ours == pytest.approx(theirs, abs=1e-6)


@pytest.mark.parametrize("a", [A, sparse.csr_array((5, 7)), sparse.csr_array((0, 0))])
def test_a_matrix_that_fits_is_exact(a):
    product = product_of(a, max_bytes=10**6)
    cur = SparseCurSketch(a.shape, max_bytes=10**6).fit(a).result()
    assert np.allclose((product.C @ product.R).toarray(), (a @ a.T).toarray())
    assert np.allclose(cur.C @ cur.U @ cur.R, a.toarray())
    assert (product.bound, cur.error) == (0, 0)


def test_too_few_bytes_are_refused():
    with pytest.raises(ValueError, match=r"one column takes \d+ bytes, and the sample has 50"):
        product_of(A, max_bytes=50)
    with pytest.raises(ValueError, match="fit in 50 bytes"):
        SparseCurSketch(A.shape, max_bytes=50).fit(A)


@pytest.mark.parametrize("name", ["illc1850.mtx.gz", "cryg2500.mtx"])
def test_equal_memory_halves_the_error_on_real_matrices(name, data):
    a = sparse.csc_array(io.mmread(data / "matrices" / name))
    rows, nbytes, exact = a.shape[0], 8 * a.shape[0] * 5, a @ a.T
    dense = ProductSketch(rows, samples=5)
    dense.update(a, column=0)
    assert missed(exact, product_of(a, max_bytes=nbytes)) < missed(exact, dense.result()) / 2
    cur = SparseCurSketch(a.shape, max_bytes=8 * 10 * sum(a.shape)).fit(a).result()
    assert cur.error < CurSketch(a.shape, 10, 10).fit(a).result().error
