import numpy as np
import pytest
from scipy import linalg, sparse
from scipy.sparse import csgraph

from benchmarks.matrices.cases import regression, two_cliques
from sketches.matrices import GraphSparsifier, RowSparsifier, graph


def sparsify(i, j, weights=1.0, **options):
    sketch = GraphSparsifier(**options)
    sketch.update(i, j, weights)
    return sketch.result()


def laplacian(i, j, weights, size):
    adjacency = sparse.coo_array((np.broadcast_to(weights, len(i)), (i, j)), (size, size))
    return csgraph.laplacian((adjacency + adjacency.T).toarray())


def eigenvalues(i, j, weights, small):
    """Of the sparsifier's Laplacian against the graph's, where the latter is not zero."""
    size = max(i.max(), j.max()) + 1
    values, vectors = linalg.eigh(laplacian(i, j, weights, size))
    real = values > 1e-12 * values[-1]
    white = vectors[:, real] / np.sqrt(values[real])
    return linalg.eigvalsh(white.T @ laplacian(*small.edges.T, small.weights, size) @ white)


def test_two_cliques_keep_their_bridge_and_a_quarter_of_their_edges_at_most():
    i, j = two_cliques(500)
    small = sparsify(i, j)
    assert small.weights[(small.edges == [0, 500]).all(axis=1)].tolist() == [1]
    assert len(small.edges) <= len(i) / 4
    found = eigenvalues(i, j, 1.0, small)
    assert len(found) == 999
    assert 0.7**2 <= found[0] <= found[-1] <= 1.3**2
    assert (small.lowest**2, small.highest**2) == pytest.approx((found[0], found[-1]))


def test_a_real_graph_with_loops_repeats_and_several_components(data):
    i, j = np.loadtxt(data / "matrices/email-Eu-core.edges", int).T
    small = sparsify(i, j, epsilon=0.6)
    found = eigenvalues(i, j, 1.0, small)
    assert len(small.edges) < 0.9 * small.total_edges
    assert 0.4**2 <= small.lowest**2 <= found[0] + 1e-9
    assert found[-1] - 1e-9 <= small.highest**2 <= 1.6**2


def test_uneven_weights():
    i, j = two_cliques(150)
    weights = np.random.default_rng(0).lognormal(0, 2, len(i))
    small = sparsify(i, j, weights)
    found = eigenvalues(i, j, weights, small)
    assert len(small.edges) < len(i) / 2
    assert 0.7**2 <= found[0] <= found[-1] <= 1.3**2


def test_a_graph_too_large_to_invert_keeps_the_guarantee(monkeypatch):
    monkeypatch.setattr(graph, "_GROUP_NODES", 300)
    i, j = two_cliques(400)
    small = sparsify(i, j)
    found = eigenvalues(i, j, 1.0, small)
    assert len(small.edges) < 0.8 * len(i)
    assert 0.7**2 <= small.lowest**2 <= found[0] + 1e-9
    assert found[-1] - 1e-9 <= small.highest**2 <= 1.3**2


def test_order_direction_and_merges_do_not_matter():
    i, j = (ends * 10**12 for ends in two_cliques(120))
    first, second = GraphSparsifier(), GraphSparsifier()
    first.update(j[::-1], i[::-1], 0.25)
    second.update(i, j, 0.75)
    first.merge(GraphSparsifier.from_bytes(second.to_bytes()))
    for ours, theirs in zip(first.result(), sparsify(i, j), strict=True):
        np.testing.assert_array_equal(ours, theirs)


def test_empty_and_bad_graphs():
    assert sparsify([], []).edges.shape == sparsify([3], [3]).edges.shape == (0, 2)
    with pytest.raises(ValueError, match="from 1 to 2 has weight -1"):
        sparsify([0, 1], [1, 2], [1, -1])


def test_rows_on_two_workers_give_the_same_sparsifier():
    a, _ = regression(4000, 6)
    sketch = RowSparsifier(6)
    for _ in range(2):
        other = sketch.copy()
        sketch.update(sparse.csr_array(a[1500:]), 1500)
        other.update(a[:1500])
        sketch.merge(RowSparsifier.from_bytes(other.to_bytes()))
        sketch.end_pass()
    wanted = RowSparsifier(6).fit(a).result()
    assert set(np.abs(a[:, :5]).argmax(axis=0)) <= set(wanted.indices)
    for ours, theirs in zip(sketch.result(), wanted, strict=True):
        np.testing.assert_allclose(ours, theirs)
    assert RowSparsifier(3).fit(np.zeros((9, 3))).result().B.shape == (0, 3)
