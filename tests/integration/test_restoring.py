"""The copy of a changelog that comes before Faust's own recovery."""

import random

import pytest

from consumers.core.config.kafka import KafkaConfig
from consumers.runtime.kafka.clients import Clients
from consumers.runtime.merge import restoring
from tests.support.pipeline import MemoryTable


@pytest.fixture
def changelog(site):
    """Clients, and the writes that each of two partitions has. A third is empty."""
    rng, topic, logs = random.Random(0), f"{site.prefix}.state", {0: [], 1: []}
    site.create_topic(3, topic)
    for _ in range(3000):
        partition, key = rng.randrange(2), b"%d" % rng.randrange(300)
        value = rng.choice((None, b"", rng.randbytes(500)))
        site.producer.produce(topic, value, key, partition)
        logs[partition].append((key, value))
    assert site.producer.flush(30) == 0
    return Clients(KafkaConfig(bootstrap=site.bootstrap, prefix=site.prefix)), logs


def table_after(writes):
    table = MemoryTable()
    table.write(writes)
    return table


def test_each_batch_leaves_the_table_as_the_log_has_it_at_that_offset(changelog, monkeypatch):
    monkeypatch.setattr(restoring, "_BATCH_BYTES", 50_000)
    monkeypatch.setattr(restoring, "_POLL_TIMEOUT_S", 15)
    (clients, logs), reached = changelog, {0: [], 1: []}
    tables = {0: MemoryTable(), 1: table_after(logs[1][:700])}

    def apply(partition, writes, offset):
        tables[partition].write(writes)
        assert tables[partition] == table_after(logs[partition][: offset + 1])
        reached[partition].append(offset)

    restoring.restore(clients, {0: 0, 2: 0, 1: 700}, apply)
    for partition, offsets in reached.items():
        assert len(offsets) > 2
        assert offsets[-1] == len(logs[partition]) - 1
    assert reached[1][0] > 700


def test_an_offset_that_the_log_lacks_is_left_to_faust(changelog):
    applied = []
    restoring.restore(changelog[0], {0: 10**6}, lambda *batch: applied.append(batch))
    assert applied == []
