"""Stored Frequent Directions and sparse samples stay readable. Run this file to write them."""

import msgspec
import numpy as np
import pytest
from scipy import sparse

from consumers.matrices import ResultReader, encode_chunks, job, merger
from sketches import CorruptSketchError
from sketches import matrices as library
from sketches.matrices.extension import dense
from tests.consumers.matrices.test_stored import FOLDER
from tests.support.matrices import Bench, assert_same

FILE = FOLDER / "sparse-and-directions-v1.msgpack"
A = sparse.csc_array(np.maximum(np.arange(1.0, 73).reshape(8, 9) ** 2 % 23 - 10, 0))
KINDS = [
    {"name": "product", "kind": "product", "samples": 5, "sparse": True},
    {"name": "cur", "kind": "cur", "columns": 3, "rows": 3, "sparse": True},
    {"name": "directions", "kind": "frequent_directions", "directions": 2},
]
CHUNKS = list(encode_chunks("a", A, by="rows", cells=60))


def sketches():
    directions, product = (
        library.FrequentDirections(8, 2),
        library.SparseProductSketch(8, max_bytes=300),
    )
    directions.update(A)
    product.update(A, column=0)
    passes = (
        library.TwoPassSparseProduct(A.shape, 5, max_bytes=300).fit(A),
        library.SparseCurSketch(A.shape, max_bytes=400).fit(A),
    )
    return {type(sketch).__name__: sketch for sketch in (directions, product, *passes)}


@pytest.fixture(scope="module")
def stored():
    return msgspec.msgpack.decode(FILE.read_bytes())


def test_sketches(stored):
    for name, fresh in sketches().items():
        data = stored["sketches"][name]
        for ours, theirs in zip(type(fresh).from_bytes(data).result(), fresh.result(), strict=True):
            np.testing.assert_allclose(dense(ours), dense(theirs), atol=1e-6)
        with pytest.raises(CorruptSketchError):
            type(fresh).from_bytes(data[:-1])


def test_a_sampler_that_holds_sparse_columns():
    fresh = library.ProductSketch(8, samples=20)
    fresh.update(A.toarray(), column=0)
    stored = library.ProductSketch.from_bytes((FOLDER / "product-v2.bin").read_bytes())
    np.testing.assert_allclose(stored.result().C, fresh.result().C)


def test_state_and_results(stored):
    bench = Bench(KINDS, table=stored["table"])
    bench.logs = stored["logs"]
    wanted = [ResultReader().add(message) for message in stored["results"]]
    assert_same(bench.wait(2).finish(), wanted)


if __name__ == "__main__":
    results = [output.message for output in Bench(KINDS).send_chunks(CHUNKS).outputs]
    # So that the table holds snapshots from the middle of a later pass.
    job.STEP_ENTRIES = merger._STEPS_PER_SNAPSHOT = 1
    midway = Bench(KINDS).send_chunks(CHUNKS).wait(1)
    midway.restart()
    assert not midway.outputs
    assert sum(key[18:19] == b"s" for key in midway.table) == len(KINDS)
    fixtures = {
        "sketches": {name: sketch.to_bytes() for name, sketch in sketches().items()},
        "logs": midway.logs,
        "table": dict(midway.table),
        "results": results,
    }
    with FILE.open("xb") as file:
        file.write(msgspec.msgpack.encode(fixtures))
