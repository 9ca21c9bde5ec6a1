"""Matrices through real Kafka."""

import shutil
from pathlib import Path

import numpy as np

from benchmarks.matrices.cases import low_rank, two_cliques
from consumers.core.config.stream import StreamConfig
from consumers.matrices import Result, ResultReader, encode_chunks
from consumers.matrices.format import MatrixChunks
from tests.support.matrices import assert_same, shuffled_with_repeats
from tests.support.tools import cli, replay

STREAM = '[[streams]]\nname = "m"\ntopic = "$TOPIC"\nformat = "matrix"\n'
KINDS = {
    "product": "samples = 20",
    "cur": "columns = 12\nrows = 12",
    "least_squares": "epsilon = 0.3",
    "sparsifier": "epsilon = 0.5",
    "frequent_directions": "directions = 8\ncomponents = 4",
}


def monitor(kind, keys):
    return f'[[monitors]]\nname = "{kind}"\nkind = "{kind}"\n{keys}\n'


def results(site):
    """Each result once. One that repeats must have the same content."""
    reader, found = ResultReader(), {}
    for result in filter(None, map(reader.add, site.received())):
        key = result.message["monitor"], result.message["matrix"]
        assert found.setdefault(key, result) == result
    return list(found.values())


def test_shuffled_repeated_chunks_and_a_kill_give_the_results_of_replay(site, tmp_path):
    config = site.configure(STREAM + "".join(monitor(*kind) for kind in KINDS.items()))
    tall, wide = low_rank(20_000, 12, 4), low_rank(150, 120, 5)
    np.save(tmp_path / "tall.npy", tall)
    np.save(tmp_path / "wide.npy", wide)
    i, j = two_cliques(90)
    np.savetxt(
        tmp_path / "graph.edges", np.c_[i, j, np.random.default_rng(0).random(len(i))], "%d %d %g"
    )
    files = [tmp_path / name for name in ("tall.npy", "wide.npy", "graph.edges")]
    edges = MatrixChunks(StreamConfig(name="m")).read_file(files[2], lambda _: None)
    first, *rest = encode_chunks("tall", tall, by="rows", cells=6000)
    last, *more = encode_chunks("wide", wide, cells=1000)
    chunks = shuffled_with_repeats([*rest, *more])
    half = len(chunks) // 2

    site.create_topic(4)
    site.produce([*chunks[:half], *(messages.value(0) for messages in edges)])
    worker = site.start()
    # Results force a checkpoint, so the stored state now holds parts of the other two.
    site.wait_for(lambda: len(results(site)) == len(KINDS), "the graph's results")
    read = worker.metric("records_total")
    site.produce([*chunks[half:], last])
    site.wait_for(lambda: worker.metric("records_total") > read, "more chunks to be read")
    worker.kill()
    shutil.rmtree(site.folder / "state")
    worker = site.start()
    site.produce([*chunks[::3], first])

    wanted = []
    for message in replay("-c", config, "--out", tmp_path / "out", *files):
        file = message.pop("file", None)
        wanted.append(Result(message, Path(file).read_bytes() if file else b""))
    assert len(wanted) == 3 * len(KINDS)
    site.wait_for(lambda: len(results(site)) == len(wanted), "all results")
    assert_same(results(site), wanted)
    assert any(message.get("npz", {}).get("parts", 0) > 1 for message in site.received())
    assert worker.metric("matrices_total", outcome="completed") >= len(KINDS)


def test_send_an_expiry_on_an_idle_topic_and_a_bad_matrix(site, tmp_path):
    config = site.configure(STREAM + monitor("least_squares", 'timeout = "2s"'))
    site.create_topic(4)
    (tmp_path / "fit.csv").write_text("1,0,2\n0,1,3\n1,1,5\n")
    sent = cli("send", "-c", config, "--bootstrap", site.bootstrap, tmp_path / "fit.csv")
    assert sent.returncode == 0, sent.stderr
    site.produce(encode_chunks("short", np.eye(3), shape=(3, 9), column=2))
    site.produce(encode_chunks("nan", [[1, np.nan]]))
    worker = site.start()
    site.wait_for(lambda: len(results(site)) == 3, "three results")
    found = {result.message["matrix"]: result.message for result in results(site)}
    assert np.allclose(found["fit"]["coefficients"], [2, 3])
    assert found["short"]["error"] == "no chunk came for 2s; missing columns 0-1, 5-8"
    assert "row 0, column 1 is nan" in found["nan"]["error"]
    assert site.wait_for(lambda: site.received("dead-letters"), "a dead letter")[0][
        "reason"
    ].startswith('matrix "nan"')
    for outcome in ("completed", "expired", "failed"):
        assert worker.metric("matrices_total", outcome=outcome) == 1
