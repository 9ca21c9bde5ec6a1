"""What earlier releases wrote stays readable. Run this file to write a new set of fixtures."""

from pathlib import Path

import msgspec
import numpy as np
import pytest
from scipy import sparse

from consumers.flows.graph.sketch import EdgeSample
from consumers.matrices import ResultReader, encode_chunks, store
from sketches import CorruptSketchError
from sketches import matrices as library
from sketches.extension import Keys
from tests.support.matrices import KINDS, Bench, assert_same

FOLDER = Path(__file__).parents[2] / "fixtures/matrices"
A = np.arange(1.0, 25).reshape(8, 3) ** 2 % 11
SMALL = [KINDS[0] | {"samples": 3}, *KINDS[1:]]
CHUNKS = [
    *encode_chunks("a", A[:4], shape=A.shape, by="rows", cells=6),
    *encode_chunks("a", sparse.csr_array(A[4:6]), shape=A.shape, row=4),
    *encode_chunks("a", A[6:].astype(np.float32), shape=A.shape, row=6),
]


def sketches():
    columns, product = library.ColumnSampler(8, 4), library.ProductSketch(8, samples=4)
    fit, graph = library.LeastSquares(2, 0.9, 0.9), library.GraphSparsifier()
    columns.update(A, 0)
    product.update(A, column=0)
    fit.update(A, row=0)
    graph.update([0, 1], [1, 2], [3, 4])
    passes = (
        library.TwoPassSampler(A.shape, 4),
        library.TwoPassProduct(A.shape, 5, samples=4),
        library.CurSketch(A.shape, 2, 2),
        library.RowSparsifier(3),
    )
    made = [columns, product, fit, graph, *(sketch.fit(A) for sketch in passes)]
    return {type(sketch).__name__: sketch for sketch in made}


def links():
    sketch = EdgeSample(5)
    sketch.update(Keys.of([(1, 2), (2, 1), (2, 3)]), np.array([1.0, 2, 4]))
    return sketch


@pytest.fixture(scope="module")
def stored():
    return msgspec.msgpack.decode((FOLDER / "v1.msgpack").read_bytes())


def test_sketches(stored):
    for name, fresh in sketches().items():
        data = stored["sketches"][name]
        for ours, theirs in zip(type(fresh).from_bytes(data).result(), fresh.result(), strict=True):
            np.testing.assert_allclose(ours, theirs, atol=1e-6)
        with pytest.raises(CorruptSketchError):
            type(fresh).from_bytes(data[:-1])
    merged = links()
    merged.merge(EdgeSample.from_bytes(stored["links"]))
    assert sorted(merged.weights) == [6, 8]


def test_chunks_state_bodies_and_results(stored):
    bench = Bench(SMALL, table=stored["table"])
    bench.logs = stored["logs"]
    bench.send_chunks(stored["chunks"][-1:])
    wanted = [ResultReader().add(message) for message in stored["results"]]
    assert_same(bench.finish(), wanted)
    assert_same(Bench(SMALL).send_chunks(stored["chunks"]).finish(), wanted)


if __name__ == "__main__":
    store._LEAST_JOURNAL_BYTES = 0  # So that the table holds snapshots as well as notes.
    midway = Bench(SMALL).wait(1).send_chunks(CHUNKS[:-1])
    midway.restart()
    assert {key[18:19] for key in midway.table} >= {b"s", b"n"}
    fixtures = {
        "sketches": {name: sketch.to_bytes() for name, sketch in sketches().items()},
        "links": links().to_bytes(),
        "chunks": CHUNKS,
        "logs": midway.logs,
        "table": dict(midway.table),
        "results": [output.message for output in Bench(SMALL).send_chunks(CHUNKS).outputs],
    }
    with (FOLDER / "v1.msgpack").open("xb") as file:
        file.write(msgspec.msgpack.encode(fixtures))
