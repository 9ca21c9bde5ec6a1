"""The compiled way of taking messages, against the client's own."""

import random
from contextlib import closing

import pytest
from confluent_kafka import KafkaError, TopicPartition

from consumers.core.config.kafka import KafkaConfig
from consumers.core.errors import InputError
from consumers.core.units import now_ms
from consumers.runtime.kafka.clients import Clients
from consumers.runtime.kafka.fetching import Fetcher
from consumers.runtime.kafka.rereading import reread
from tests.support.tools import wait_until


@pytest.fixture
def clients(site):
    rng = random.Random(0)
    site.create_topic(3)
    for stamp in range(1, 40):
        sizes = [rng.choice([0, 1, 7, 900, 70_000]) for _ in range(10)]
        site.produce(
            [None, *map(rng.randbytes, sizes)], timestamp=now_ms() - stamp * 1000, key=b"key"
        )
    return Clients(KafkaConfig(bootstrap=site.bootstrap))


def test_both_ways_give_the_same_messages(site, clients):
    everything = [TopicPartition(site.topic, partition, 0) for partition in range(3)]
    expected, found, ends = [], [], {}
    with closing(clients.consumer(site.prefix)) as consumer:
        consumer.assign(everything)

        def consume():
            for m in consumer.consume(100, 0.1):
                if not m.error():
                    expected.append((m.partition(), m.offset(), m.timestamp()[1], m.value() or b""))
            return len(expected) == 39 * 11

        wait_until(consume, "the client's messages")

    with (
        closing(clients.consumer(site.prefix)) as consumer,
        closing(Fetcher(consumer, site.topic, 50)) as fetcher,
    ):
        fetcher.take_over(range(3))
        consumer.assign(everything)

        def fetch():
            runs, events = fetcher.fetch(0.1)
            for partition, run in runs:
                values = map(run.value, range(len(run)))
                found.extend(
                    (partition, *row)
                    for row in zip(run.offsets, run.timestamps_ms, values, strict=True)
                )
            ends.update(
                {
                    e.partition: e.offset
                    for e in events
                    if e.error.code() == KafkaError._PARTITION_EOF
                }
            )
            return len(ends) == 3

        wait_until(fetch, "the end of each partition")
    assert sorted(found, key=lambda row: row[0]) == sorted(expected)
    assert ends == {0: 143, 1: 143, 2: 143}


def test_a_range_is_read_again_unless_it_is_deleted(site, clients):
    offsets = [offset for run in reread(clients, site.topic, 1, 5, 100) for offset in run.offsets]
    assert offsets == list(range(5, 100))
    cut = TopicPartition(site.topic, 1, 10)
    site.admin.delete_records([cut])[cut].result()
    with pytest.raises(InputError, match="no longer holds offset 5"):
        list(reread(clients, site.topic, 1, 5, 100))
