"""Readers and mergers together: order, repeats, restarts, expiry and bad chunks."""

import json

import msgspec
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

from benchmarks.matrices.cases import low_rank
from consumers.cli.array_files import ArrayFiles
from consumers.demo import matrices as demo
from consumers.matrices import ResultReader, encode_chunks, job, sparsifier, store
from consumers.matrices.chunk import ChunkError, decode
from tests.support.matrices import KINDS, Bench, assert_same, shuffled_with_repeats

A = low_rank(900, 8, rank=3)
A[:, 2] = 0
CUR = [KINDS[1]]


def as_triples(a, parts=5):
    cells = [[int(i), int(j), a[i, j]] for i, j in np.argwhere(a)]
    head = {"matrix": "a", "shape": a.shape}
    chunks = [head | {"part": part, "triples": cells[part::parts]} for part in range(parts)]
    return [*chunks[:-1], chunks[-1] | {"parts": parts}]


def as_json_lines(a):
    head = {"matrix": "a", "shape": a.shape}
    for at, column in enumerate(a.T):
        held = np.flatnonzero(column)
        line = {"indices": held.tolist(), "values": column[held].tolist()}
        yield head | {"column": at, "columns": [line if at % 3 == 2 else column.tolist()]}


LAYOUTS = {
    "columns": lambda a: encode_chunks("a", a, cells=2000),
    "rows": lambda a: encode_chunks("a", a, by="rows", cells=500),
    "blocks": lambda a: encode_chunks("a", a, cells=400),
    "sparse rows": lambda a: encode_chunks("a", sparse.coo_matrix(a), by="rows", cells=3000),
    "triples": as_triples,
    "json": as_json_lines,
    "mixed": lambda a: [
        *encode_chunks("a", a[:, :3], shape=a.shape),
        *encode_chunks("a", a[:, 3:], shape=a.shape, column=3, by="rows", cells=2000),
    ],
}


@pytest.fixture(scope="module")
def wanted():
    return Bench().send_chunks(encode_chunks("a", A)).finish()


def errors(bench):
    return [
        (r.message["matrix"], r.message["error"]) for r in bench.results() if "error" in r.message
    ]


def column(at, values=(1, 2), **fields):
    return {"matrix": "bad", "shape": [2, 6], "column": at, "columns": [list(values)], **fields}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_layout_order_repeats_and_restarts_do_not_change_results(layout, wanted, monkeypatch):
    monkeypatch.setattr(job, "STEP_ENTRIES", 10_000)
    monkeypatch.setattr(store, "_LEAST_JOURNAL_BYTES", 1000)
    monkeypatch.setattr(sparsifier, "_BAND_SHARE", 15_000)
    bench, chunks = Bench(), shuffled_with_repeats(LAYOUTS[layout](A))
    for chunk in chunks:
        bench.send_chunks([chunk]).restart()
    for _ in range(200):
        if len(bench.results()) < len(wanted):
            bench.wait(1).restart()
    assert_same(bench.send_chunks(chunks).finish(), wanted)
    bench.wait(8 * 86_400).restart()
    assert len(bench.table) == 1, "only the checkpoint is left"


def test_results_are_those_of_the_matrix(wanted):
    by_kind = {r.message["kind"]: r.message | r.arrays for r in wanted}
    cur, product, fit, rows = map(by_kind.get, ("cur", "product", "least_squares", "sparsifier"))
    assert cur["measured_error"] == pytest.approx(
        np.linalg.norm(A - cur["C"] @ cur["U"] @ cur["R"])
    )
    assert np.linalg.norm(A @ A.T - product["C"] @ product["R"]) < 2 * product["bound"]
    least = np.linalg.norm(A[:, :-1] @ np.linalg.lstsq(A[:, :-1], A[:, -1])[0] - A[:, -1])
    assert least < np.linalg.norm(A[:, :-1] @ fit["coefficients"] - A[:, -1]) < 1.2 * least
    assert np.allclose(rows["B"], A[rows["indices"]] * rows["scales"][:, None])
    assert rows["kept"] < 300


def test_a_product_of_two_matrices_and_least_squares_take_one_pass():
    a, b = low_rank(5, 300, 2), low_rank(300, 4, 2, seed=1)
    bench = Bench([KINDS[0] | {"samples": 5000}, KINDS[2]])
    found = bench.send_chunks(encode_chunks("ab", a, b=b, cells=500)).results()[0]
    missed = np.linalg.norm(a @ b - found.arrays["C"] @ found.arrays["R"])
    assert missed == pytest.approx(found.message["measured_error"], rel=0.5)
    assert missed < 2 * found.message["bound"]
    assert (len(bench.results()), bench.rereads) == (2, 0)


def test_many_matrices_in_flight_share_a_small_memory():
    chunks = [c for n in range(12) for c in encode_chunks(f"m{n}", A * (n + 1), cells=2000)]
    tight = Bench(KINDS[:2], memory_mb=2).send_chunks(shuffled_with_repeats(chunks))
    assert_same(tight.finish(), Bench(KINDS[:2]).send_chunks(chunks).finish())
    with tight.shard.reading(tight.plan.monitors["cur"]) as merger:
        assert [bool(m.shape and m.summary) for m in merger.view().recent] == [True] * 10


def test_a_zero_matrix_has_results():
    results = Bench().send_chunks(encode_chunks("zero", np.zeros((5, 4)), cells=5)).finish()
    assert [r.message.get("error") for r in results] == [None] * 4
    assert b"null" not in msgspec.json.encode([r.message for r in results])


def test_a_new_revision_is_a_new_matrix():
    bench = Bench(CUR)
    for revision in ("1", "2", "1"):
        bench.send_chunks(encode_chunks("a", A, revision=revision))
    assert len({output.key for output in bench.outputs}) == len(bench.finish()) == 2


@pytest.mark.parametrize(
    ("chunks", "missing"),
    [
        ([column(1), column(4)], "missing columns 0, 2-3, 5"),
        (list(LAYOUTS["rows"](A))[1:], "missing rows 0-61"),
        (list(LAYOUTS["blocks"](A))[:-1], "missing 100 cells, the first at row 800, column 7"),
        (as_triples(A)[1:], "missing parts 0"),
        (as_triples(A)[2:4], 'missing parts 0-1 and the last part, which gives "parts"'),
    ],
)
def test_an_unfinished_matrix_expires_but_not_while_ingest_lags(chunks, missing):
    bench = Bench(CUR, timeout="1m").wait(1).send_chunks(chunks)
    assert not bench.wait(59).wait(3600, lagging=[1]).results()
    assert [error for _, error in errors(bench.wait(1))] == [f"no chunk came for 1m; {missing}"]
    labels = {"monitor": "cur", "outcome": "expired"}
    assert bench.metrics.registry.get_sample_value("sketchwatch_matrices_total", labels) == 1


@pytest.mark.parametrize(
    ("chunks", "cause"),
    [
        ([column(0), column(3, [1, np.nan]), column(4)], "row 1, column 3 is nan"),
        (encode_chunks("bad", [[np.inf, 0]]), "row 0, column 0 is inf"),
        ([column(6)], "columns 6 to 6 do not fit a matrix of 6 columns"),
        ([column(0, [1, 2, 3])], "column 0 has 3 values, not 2"),
        ([column(0), column(1, shape=[2, 7])], 'disagree on "shape": [2,6] and [2,7]'),
        ([column(0), column(0, [1, 3])], "came twice with different values"),
        ([column(0, shape=[2, 10**15])], "to sketch, and memory_mb is 1024"),
        ([column(0, shape=[2, 10**30])], "shape[1]"),
        ([column(0, colour=1)], 'unknown field "colour"'),
        ([next(encode_chunks("bad", A))[:-8]], "promises 57,600 bytes of values"),
        ([column(0, columns=[[1, 2]] * 4), column(3, columns=[[1, 2]] * 3)], "overlap"),
        ([as_triples(A)[0] | {"matrix": "bad", "triples": [[900, 0, 1]]}], "outside the 900 × 8"),
        (
            [
                {"matrix": "bad", "shape": [1, 1], "part": n, "parts": 2, "triples": [[0, 0, 1]]}
                for n in (0, 1)
            ],
            "a cell was given more than once",
        ),
    ],
)
def test_a_bad_matrix_fails_once_and_alone(chunks, cause):
    good = list(LAYOUTS["columns"](A))
    bench = Bench(CUR).send_chunks([*good[:2], *chunks, b"\xff", b"[]", *good[2:]])
    assert len(bench.finish()) == 2
    [(matrix, error)] = errors(bench)
    assert matrix == "bad"
    assert cause in error
    assert sum(reason.startswith("not a matrix chunk") for reason in bench.rejects) == 2


def test_a_matrix_that_retention_has_cut_can_be_sent_again():
    chunks = list(LAYOUTS["columns"](A))
    bench = Bench(CUR).send_chunks(chunks[:-1])
    bench.logs[1][0] = None
    assert errors(bench.send_chunks(chunks[-1:])) == [
        ("a", "its second pass failed: m[1] no longer holds offset 0")
    ]
    assert "C" in bench.send_chunks(chunks).finish()[1].arrays


@pytest.mark.parametrize("form", [np.asarray, sparse.csc_array])
def test_an_endless_stream_is_sketched_per_window(form):
    a = low_rank(6, 250, 2)
    chunks = encode_chunks("feed", form(a), shape=(6, None), cells=6 * 35)
    results = Bench(KINDS[:2], window_size=100).send_chunks(shuffled_with_repeats(chunks)).finish()
    results.sort(key=lambda result: result.message["window"]["start"])
    for start, pair in zip((0, 100), (results[:2], results[2:4]), strict=True):
        assert pair[0].message.pop("window") == {
            "of": "columns",
            "start": start,
            "end": start + 100,
        }
        pair[1].message.pop("window")
        alone = encode_chunks("feed", a[:, start : start + 100])
        assert_same(pair, Bench(KINDS[:2]).send_chunks(alone).finish())
    assert [result.message["incomplete"] for result in results[4:]] == [True, True]
    assert results[5].message["summary"].endswith("missing columns 50-99")


def test_a_large_result_is_split_and_put_together():
    a = low_rank(70_000, 12)
    bench = Bench(CUR).send_chunks(encode_chunks("a", a))
    values = [msgspec.json.encode(output.message) for output in bench.outputs]
    assert len(values) > 2
    assert max(map(len, values)) < 900_000
    reader = ResultReader()
    *early, result = map(reader.add, [*values[:0:-1], values[1], values[0]])
    assert not any(early)
    assert np.array_equal(result.arrays["C"], a[:, result.arrays["column_indices"]])
    damaged = json.loads(values[0])
    damaged["npz"]["data"] = damaged["npz"]["data"][4:]
    with pytest.raises(ValueError, match="digest"):
        list(map(reader.add, [damaged, *values[1:]]))


def test_a_matrix_id_cannot_choose_the_output_folder(tmp_path):
    bench = Bench(CUR)
    for name in ("../x", "..\\x"):
        bench.send_chunks(encode_chunks(name, A))
    files = ArrayFiles()
    for output in bench.outputs:
        files.collect(output.message, tmp_path)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["cur-.._x-2.npz", "cur-.._x.npz"]


SOUND = [next(encode_chunks("a", x)) for x in (np.eye(2), sparse.eye_array(2))]
SOUND += [json.dumps(x).encode() for x in (column(0), as_triples(np.eye(2), 1)[0])]


@given(st.sampled_from(SOUND), st.integers(0, 150), st.integers(0, 3), st.binary(max_size=3))
def test_a_damaged_chunk_is_refused_or_usable(sound, at, cut, patch):
    try:
        chunk = decode(sound[:at] + patch + sound[at + cut :])
    except ChunkError:
        return
    assert decode(chunk.encode()).checksum() == chunk.checksum()


def test_the_demo_feed_gives_a_result_for_each_monitor():
    feed, bench = demo.MatrixFeed(), Bench(demo.MONITORS)
    for elapsed_s in (0, 1, 5):
        bench.send_chunks(feed.messages(elapsed_s, bench.now_ms))
    assert [result.message.get("error") for result in bench.results()] == [None] * 4
