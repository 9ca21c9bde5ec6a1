"""The frequent_directions monitor, sparse results, and the types of what is published."""

import msgspec
import numpy as np
import pytest
from scipy import sparse

from benchmarks.matrices.cases import low_rank, zipf_terms
from consumers.cli.array_files import ArrayFiles
from consumers.core.messages.matrices import MatrixFailure
from consumers.matrices import Result, encode_chunks, frequent_directions, job, store
from sketches.matrices import Cur
from tests.consumers.matrices.test_monitors import LAYOUTS
from tests.support.matrices import KINDS, Bench, assert_same, shuffled_with_repeats
from tests.support.monitors import rendered

DIRECTIONS = {"name": "fd", "kind": "frequent_directions", "directions": 12}
SPARSE = [
    {"name": "product", "kind": "product", "samples": 4, "sparse": True},
    {"name": "cur", "kind": "cur", "columns": 4, "rows": 4, "sparse": True},
]
TERMS = zipf_terms(200, 120, words=12)


def outcome(a, by="columns", **keys):
    [result] = (
        Bench([DIRECTIONS | keys]).send_chunks(encode_chunks("a", a, by=by, cells=900)).finish()
    )
    return result.message | result.arrays


def with_outliers(size, where=(7, 150, 299)):
    a = low_rank(40, 300, rank=4)
    a[:, where] += np.random.default_rng(1).normal(scale=size, size=(40, len(where)))
    return a


@pytest.mark.parametrize("layout", LAYOUTS)
def test_layout_order_repeats_and_restarts_do_not_change_results(layout, monkeypatch):
    a, kinds = TERMS[:, :40].toarray(), [*SPARSE, DIRECTIONS]
    wanted = Bench(kinds).send_chunks(encode_chunks("a", a)).finish()
    monkeypatch.setattr(job, "STEP_ENTRIES", 20_000)
    monkeypatch.setattr(store, "_LEAST_JOURNAL_BYTES", 1000)
    bench = Bench(kinds)
    for chunk in shuffled_with_repeats(LAYOUTS[layout](a)):
        bench.send_chunks([chunk]).restart()
    while len(bench.results()) < len(wanted):
        bench.wait(1).restart()
    assert_same(bench.finish(), wanted)


@pytest.mark.parametrize("components", [4, None])
@pytest.mark.parametrize("size", [0.5, 5, 5000])
def test_outliers_are_flagged_even_if_they_become_directions(size, components):
    found = outcome(with_outliers(size), **({"components": components} if components else {}))
    assert sorted(found["outliers"][:3]) == [7, 150, 299]
    assert found["flagged"] <= 4, "outliers tilt the directions, which may expose a long column"


@pytest.mark.parametrize(
    "a",
    [
        low_rank(40, 300, 4),
        low_rank(40, 300, 4, noise=0),
        np.random.default_rng(0).normal(size=(40, 300)),
        np.ones((5, 9)),
        np.zeros((5, 9)),
        np.ones((1, 1)),
    ],
)
def test_ordinary_columns_are_not_flagged(a):
    assert outcome(a)["flagged"] == 0


@pytest.mark.parametrize("by", ["columns", "rows"])
@pytest.mark.parametrize("observations", ["columns", "rows"])
def test_a_matrix_larger_than_a_band_has_the_directions_of_pca(by, observations, monkeypatch):
    monkeypatch.setattr(frequent_directions, "_BAND_SHARE", 10_000)
    a = with_outliers(1) + 30
    given = a if observations == "columns" else a.T
    found = outcome(given, by, observations=observations, center=True, components=4)
    centred, basis = a - a.mean(axis=1, keepdims=True), found["directions"]
    vectors, values, _ = np.linalg.svd(centred, full_matrices=False)
    assert np.abs(np.sum(basis * vectors[:, :4], axis=0)).min() > 0.999
    assert found["singular_values"] == pytest.approx(values[:4], rel=0.01)
    assert np.linalg.norm(centred @ centred.T - found["B"] @ found["B"].T, 2) <= found["bound"]
    outside = np.linalg.norm(centred - basis @ (basis.T @ centred), axis=0)
    assert found["distances"] == pytest.approx(outside)
    assert found["measured_error"] == pytest.approx(np.linalg.norm(outside))
    assert sorted(found["outliers"]) == [7, 150, 299]


@pytest.mark.parametrize("band_share", [8, 100_000])
def test_long_sparse_columns_are_sketched_over_many_steps(band_share, monkeypatch):
    monkeypatch.setattr(frequent_directions, "_BAND_SHARE", band_share)
    chunks = list(encode_chunks("a", TERMS, cells=2000))
    wanted = Bench([DIRECTIONS]).send_chunks(chunks).finish()
    monkeypatch.setattr(job, "STEP_ENTRIES", 400)
    bench, steps = Bench([DIRECTIONS]).send_chunks(chunks), 0
    while not bench.results():
        bench.wait(1).restart()
        steps += 1
    assert steps > 12
    assert_same(bench.results(), wanted)
    b = wanted[0].arrays["B"]
    assert np.linalg.norm(TERMS @ TERMS.T - b @ b.T, 2) <= wanted[0].message["bound"]


def test_a_useless_bound_and_a_better_method_are_named():
    bench = Bench([DIRECTIONS | {"directions": 2}, *KINDS[:2]])
    flat = sparse.eye_array(300)
    for result in bench.send_chunks(encode_chunks("a", flat)).finish():
        shown = rendered(result.message)
        assert "too large to be of use" in shown
        assert "sparse = true" in shown


def test_sparse_results_stay_sparse_in_messages_and_files(tmp_path):
    bench = Bench(SPARSE).send_chunks(encode_chunks("a", TERMS))
    product, cur = sorted(bench.finish(), key=lambda result: result.message["kind"] == "cur")
    c, r = product.arrays["C"], product.arrays["R"]
    missed = sparse.linalg.norm(TERMS @ TERMS.T - c @ r)
    assert missed == pytest.approx(product.message["measured_error"], rel=0.3)
    assert c.shape[1] > 4 * 4
    saved = ArrayFiles().collect(
        next(o.message for o in bench.outputs if o.message["kind"] == "cur"), tmp_path
    )
    loaded = Cur(**Result.load(saved["file"]).arrays)
    assert (TERMS[:, loaded.column_indices] != loaded.C).nnz == 0
    missed = np.linalg.norm(TERMS - loaded.C @ loaded.U @ loaded.R)
    assert missed == pytest.approx(cur.message["measured_error"])


def test_a_sparse_matrix_too_large_to_sample_densely():
    a = sparse.coo_array(([3.0, 4.0], ([5, 600_000], [1, 500_000])), shape=(700_000, 700_000))
    kinds = [{"name": "dense", "kind": "cur"}, {"name": "sparse", "kind": "cur", "sparse": True}]
    refused, done = Bench(kinds).send_chunks(encode_chunks("a", a)).finish()
    assert "memory_mb" in refused.message["error"]
    assert (done.message["measured_error"], done.message["row_indices"]) == (0, [5, 600_000])


def test_every_message_is_of_its_type():
    bench = Bench([*KINDS, DIRECTIONS], window_size=200)
    bench.send_chunks(encode_chunks("endless", with_outliers(5).T, shape=(None, 40), by="rows"))
    bench.send_chunks(encode_chunks("bad", [[np.nan]])).finish()
    assert len(bench.outputs) == 15
    for message in (output.message for output in bench.outputs):
        monitor = bench.plan.monitors[message["monitor"]]
        kind = MatrixFailure if "error" in message else monitor.result_type
        typed = msgspec.json.decode(msgspec.json.encode(message), type=kind)
        assert msgspec.to_builtins(typed) == message
        assert msgspec.json.schema(kind)
