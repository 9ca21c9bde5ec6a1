"""Matrix monitors driven in this process, with a log that can be read again and a set clock."""

import json
from pathlib import Path

import numpy as np
import pytest
from threadpoolctl import threadpool_limits

from consumers.core.config.settings import Settings
from consumers.core.errors import InputError
from consumers.core.input import Messages
from consumers.core.metrics import Metrics
from consumers.core.outbox import Outbox
from consumers.core.reader import Checkpoint
from consumers.matrices import ResultReader
from consumers.runtime.state.shard import Shard, ShardSetup
from consumers.service import planning
from sketches.matrices.extension import dense
from tests.support.outputs import published
from tests.support.pipeline import MemoryTable

KINDS = [
    {"name": "product", "kind": "product", "samples": 20},
    {"name": "cur", "kind": "cur", "columns": 6, "rows": 10},
    {"name": "least_squares", "kind": "least_squares", "epsilon": 0.5, "delta": 0.5},
    {"name": "sparsifier", "kind": "sparsifier", "epsilon": 0.5},
]


@pytest.fixture(autouse=True, scope="module")
def one_blas_thread():
    """As in the service: on busy cores, BLAS threads mostly wait for each other."""
    with threadpool_limits(1, "blas"):
        yield


class Bench(Outbox):
    def __init__(self, monitors=KINDS, partitions=3, table=None, **keys):
        super().__init__(1, lambda: self.now_ms)
        self.now_ms, self.metrics, self.table = 10**12, Metrics(), MemoryTable(table or {})
        streams = ({"name": "m", "format": "matrix"},)
        self.plan = planning.build(
            Settings(streams=streams, monitors=tuple(m | keys for m in monitors))
        )
        self.logs = [[] for _ in range(partitions)]
        self.outputs, self.rejects, self.rereads, self._dealt = [], [], 0, 0
        self._setup = ShardSetup(self.plan, 1, self.metrics, self._reread, Path("unused"))
        self.shard, stream = Shard(0, self.table, self._setup), self.plan.stream("m")
        self.readers = [
            stream.reader(n, self, self.metrics, Checkpoint(0), self.now_ms)
            for n in range(partitions)
        ]

    def send_chunks(self, chunks):
        for chunk in chunks:
            self._dealt += 1
            partition = self._dealt % len(self.logs)
            log = self.logs[partition]
            log.append(chunk if isinstance(chunk, bytes) else json.dumps(chunk).encode())
            self.readers[partition].read(
                Messages.of(log[-1:], np.array([len(log) - 1])), self.now_ms
            )
            self.flush()
        return self

    def wait(self, seconds, lagging=()):
        self.now_ms += seconds * 1000
        for partition, reader in enumerate(self.readers):
            if partition not in lagging:
                reader.caught_up(0, self.now_ms)
            reader.announce(len(self.readers), self.now_ms)
        self.flush()
        return self

    def restart(self):
        """Checkpoint, and go on from nothing but the table."""
        self.table.write(write for step in self.shard.prepare() for write in step)
        self.shard.close()
        self.shard = Shard(0, self.table, self._setup)

    def finish(self):
        self.outputs += published(self.shard.finish())
        return self.results()

    def results(self):
        reader = ResultReader()
        return [result for output in self.outputs if (result := reader.add(output.message))]

    def deliver(self, shard, envelope):
        self.outputs += published(self.shard.apply(envelope))

    def reject(self, partition, messages, reject):
        self.rejects.append(reject.reason)

    def _reread(self, topic, partition, start, stop):
        self.rereads += 1
        for offset in range(start, stop):
            if self.logs[partition][offset] is None:
                raise InputError(f"{topic}[{partition}] no longer holds offset {offset}")
            yield Messages.of([self.logs[partition][offset]], np.array([offset]))


def shuffled_with_repeats(chunks, seed=0):
    chunks = list(chunks)
    order = np.random.default_rng(seed).permutation(len(chunks) * 4 // 3 + 1)
    return [chunks[at % len(chunks)] for at in order]


def densely(arrays):
    return {name: dense(array) for name, array in arrays.items()}


def assert_same(found, wanted):
    """Lists of Results that are equal up to rounding, in any order."""

    def keyed(results):
        return {(r.message["monitor"], r.message["matrix"]): r for r in results}

    assert len(found) == len(wanted)
    found, wanted = keyed(found), keyed(wanted)
    assert found.keys() == wanted.keys()
    for key, result in wanted.items():
        assert "error" not in result.message, result.message
        ours, theirs = (r.message | densely(r.arrays) for r in (found[key], result))
        assert ours.keys() == theirs.keys(), ours
        for name, value in theirs.items():
            if np.asarray(value).dtype.kind == "f":
                slack = 1e-7 * np.abs(value).max(initial=0)
                np.testing.assert_allclose(ours[name], value, 1e-7, slack, err_msg=f"{key} {name}")
            else:
                np.testing.assert_array_equal(ours[name], value, f"{key} {name}")
