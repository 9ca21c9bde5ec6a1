"""Fetching without librdkafka, against librdkafka, and handing back to it."""

import os
import random
import signal
from contextlib import closing, suppress

import pytest
from confluent_kafka import Consumer, Producer, TopicPartition

from consumers.core.units import now_ms
from consumers.runtime.kafka import direct_fetching
from consumers.runtime.kafka.direct_fetching import DirectFetcher
from consumers.runtime.kafka.record_batches import DirectFetchError, find_batches, messages_in
from sketches.extension import byte_view
from tests.integration.test_source_topics import CONFIG, events, windows
from tests.support.site import Site
from tests.support.tools import wait_until

DIRECT, HANDED_BACK = "fetched directly", "librdkafka reads"


def fill(site, codecs, sizes=(0, 1, 7, 130, 900, 70_000)):
    rng = random.Random(0)
    for codec in codecs:
        site.producer = Producer({**site.client, "compression.type": codec, "linger.ms": 50})
        for number in range(60):
            value = None if number % 9 == 0 else bytes([number]) * rng.choice(sizes)
            details = {"key": rng.choice([None, b"", b"k" * 200]), "headers": {"h": b"x" * number}}
            stamp_ms = now_ms() + rng.randrange(-(10**6), 1000)
            site.producer.produce(
                site.topic, value, partition=number % 2, timestamp=stamp_ms, **details
            )
        assert site.producer.flush(60) == 0
    return 60 * len(codecs)


def address(site):
    host, port = site.bootstrap.split(":")
    return host, int(port)


def fetch_all(site, offsets, epochs=None):
    found, ends = [], {}
    leaders = dict.fromkeys(offsets, address(site))
    with closing(DirectFetcher(site.topic, leaders, offsets, epochs or {}, 25)) as fetcher:
        while len(ends) < len(offsets):
            runs, happened = fetcher.fetch(0.1)
            ends |= {event.partition: event.offset for event in happened}
            for partition, run in runs:
                assert 0 < len(run) <= 25
                values = map(run.value, range(len(run)))
                found += zip(
                    [partition] * len(run), run.offsets, run.timestamps_ms, values, strict=True
                )
    return sorted(found), ends


@pytest.mark.parametrize(
    ("codecs", "stamps"),
    [(["none"] * 4, "LogAppendTime"), (["lz4", "none", "zstd", "gzip"], "CreateTime")],
)
def test_it_gives_what_librdkafka_gives(site, codecs, stamps):
    site.create_topic(2, message_timestamp_type=stamps)
    count, expected = fill(site, codecs) - 7, []
    with closing(Consumer({**site.client, "group.id": site.prefix})) as consumer:
        consumer.assign([TopicPartition(site.topic, 0, 0), TopicPartition(site.topic, 1, 7)])

        def consume():
            for m in consumer.consume(100, 0.1):
                expected.append((m.partition(), m.offset(), m.timestamp()[1], m.value() or b""))
            return len(expected) == count

        wait_until(consume, "the client's messages")
    assert fetch_all(site, {0: 0, 1: 7}) == (sorted(expected), {0: 120, 1: 120})


def test_what_is_unusual_is_refused(site):
    site.create_topic(2)
    fill(site, ["none", "snappy"])
    for offsets, epochs, cause in [
        ({0: 0}, {}, "snappy"),
        ({0: 0}, {0: 5}, "new leader"),
        ({0: 1000}, {}, "out of range"),
        ({7: 0}, {}, "Unknown topic or partition"),
    ]:
        with pytest.raises(DirectFetchError, match=cause):
            fetch_all(site, offsets, epochs)


def test_damaged_batches_never_point_outside_their_bytes(site):
    site.create_topic(2)
    fill(site, ["none", "lz4", "zstd"], sizes=(0, 5, 130))
    leader = direct_fetching._Leader(address(site))
    with leader.socket:
        leader.partitions.append(0)
        leader.ask(site.topic, {0: 0}, 1 << 20)
        [(_, _, sound)] = leader.answer()
    rng, whole = random.Random(1), 0
    for _ in range(3000):
        damaged = bytearray(sound[: rng.choice([len(sound), rng.randrange(1, len(sound))])])
        for _ in range(rng.randrange(4)):
            damaged[rng.randrange(len(damaged))] = rng.choice([0, 1, 127, 128, 255])
        with suppress(DirectFetchError):
            for run in messages_in(byte_view(damaged), find_batches(byte_view(damaged))):
                assert (
                    (run.starts > 0) & (run.starts <= run.ends) & (run.ends < len(run.data))
                ).all()
                assert (run.offsets[1:] > run.offsets[:-1]).all()
                whole += len(run) == 90
    assert 300 < whole < 1500


def test_a_busy_topic_is_counted_exactly_across_transactions(site):
    site.configure(CONFIG.format('idle = "1h"'))
    site.create_topic(2)
    site.produce(events(0, 15, 200))
    worker = site.start()
    site.wait_for(lambda: DIRECT in worker.log, "direct fetching")
    site.produce(events(15, 25, 200))
    assert windows(site, 10) == [(2000, False)] * 2
    assert HANDED_BACK not in worker.log
    plain, site.producer = site.producer, Producer({**site.client, "transactional.id": site.prefix})
    site.producer.init_transactions(60)
    for end in (site.producer.abort_transaction, site.producer.commit_transaction):
        site.producer.begin_transaction()
        site.produce(events(25, 35, 200))
        end(60)
    site.producer = plain
    site.produce(events(35, 55, 200))
    assert windows(site, 40) == [(2000, False)] * 5
    assert HANDED_BACK in worker.log


def test_a_log_that_is_cut_back_and_refilled_is_flagged(own_kafka, tmp_path):
    with Site(own_kafka.bootstrap, tmp_path) as site:
        site.configure(CONFIG.format('idle = "1h"'))
        site.create_topic(1)
        site.produce(events(0, 15, 100))
        segment = own_kafka.folder / f"data/{site.topic}-0/{0:020}.log"
        kept = segment.stat().st_size
        worker = site.start()
        site.wait_for(lambda: DIRECT in worker.log, "direct fetching")
        site.produce(events(15, 25, 100))
        assert windows(site, 10) == [(1000, False)] * 2
        worker.process.send_signal(signal.SIGSTOP)
        own_kafka.stop(signal.SIGKILL)
        os.truncate(segment, kept)
        own_kafka.start()
        site.producer = Producer(site.client)
        site.produce(events(25, 55, 100))
        worker.process.send_signal(signal.SIGCONT)
        found = windows(site, 40)  # Whether or not it lost its place in the group meanwhile.
        assert found[2][1] and found[3:] == [(1000, False)] * 2
        assert "was cut back" in worker.log
