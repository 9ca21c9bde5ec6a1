"""What operators and producers do to a source topic: replace it, cut it back, use transactions."""

import json
import time
from contextlib import closing

import pytest
from confluent_kafka import Consumer, KafkaException, Producer, TopicPartition

from consumers.core.config.kafka import KafkaConfig
from consumers.core.units import HOUR, iso_time, now_ms
from tests.support.tools import wait_until
from tests.support.traffic import START_MS

CONFIG = """
[[streams]]
name = "events"
topic = "$TOPIC"
format = "json"
time = "t"
grace = "1s"
{}

[[monitors]]
name = "top"
kind = "heavy_hitters"
key = ["k"]
window = "10s"
"""


def events(first_s, last_s, each=10, base_ms=START_MS):
    times = (base_ms + second * 1000 for second in range(first_s, last_s) for _ in range(each))
    return [json.dumps({"t": time_ms, "k": "a"}).encode() for time_ms in times]


def windows(site, last_s, base_ms=START_MS):
    """The records and the flag of each window, once the one that starts at `last_s` is final."""
    start = iso_time(base_ms + last_s * 1000)
    site.wait_for(lambda: any(r["window_start"] == start for r in site.finals("top")), start, 60)
    return [(r["records"], r.get("incomplete", False)) for r in site.finals("top")]


def replace_topic(site, partitions):
    site.admin.delete_topics([site.topic])[site.topic].result()

    def create():
        try:
            site.create_topic(partitions)
        except KafkaException:
            return False
        return True

    wait_until(create, "the old topic to go")
    site.producer = Producer(site.client)


@pytest.mark.parametrize(
    ("partitions", "each", "stopped"), [(1, 40, False), (5, 5, False), (2, 40, True)]
)
def test_a_topic_that_is_made_again_is_read_from_its_start(site, partitions, each, stopped):
    site.configure(CONFIG.format('idle = "1h"'))
    site.create_topic(3)
    site.produce(events(0, 25))
    worker = site.start()
    assert windows(site, 10) == [(100, False)] * 2
    site.wait_for(lambda: any(r["records"] == 50 for r in site.received()), "the open window")
    if stopped:
        assert worker.stop() == 0
    replace_topic(site, partitions)
    site.produce(events(25, 70, each))
    if stopped:
        site.start()
    found = windows(site, 50)
    assert found[2] == (50 + 5 * each, True)
    assert [records for records, _ in found[3:]] == [10 * each] * 3
    assert found[-1] == (10 * each, False)


def test_a_log_that_ends_before_the_committed_offset_is_read_on(site):
    """As after an unclean election. Moving the offset makes the same state on one broker."""
    site.configure(CONFIG.format('idle = "1h"'))
    site.create_topic(1)
    site.produce(events(0, 25))
    worker = site.start()
    windows(site, 10)
    assert worker.stop() == 0
    group = KafkaConfig(prefix=site.prefix).ingest_group("events")
    with closing(Consumer({**site.client, "group.id": group})) as consumer:
        [saved] = consumer.committed([TopicPartition(site.topic, 0)], 30)
        notes = json.dumps(json.loads(saved.metadata) | {"position": 400})
        consumer.commit(offsets=[TopicPartition(site.topic, 0, 300, notes)], asynchronous=False)
    worker = site.start()
    site.wait_for(lambda: "was cut back" in worker.log, "the error")
    site.produce(events(25, 50))
    assert windows(site, 30)[2:] == [(50, True), (100, False)]


def test_a_partition_behind_an_open_transaction_is_not_idle(site):
    site.configure(CONFIG.format('idle = "1s"'))
    site.create_topic(2)
    producer = Producer({**site.client, "transactional.id": site.prefix})
    producer.init_transactions(60)
    site.start().wait_ready()
    producer.begin_transaction()
    for value in events(0, 20):
        producer.produce(site.topic, value, partition=1)
    producer.flush()
    site.produce(events(0, 20), partition=0)
    site.wait_for(lambda: any(r["records"] for r in site.received()), "the other partition")
    time.sleep(6)  # Time enough to be taken for idle.
    producer.commit_transaction(60)
    assert windows(site, 10) == [(200, False)] * 2


@pytest.mark.parametrize(("start", "records"), [("latest", 50), ("30m", 80)])
def test_a_new_group_starts_where_it_is_told_and_flags_its_first_window(site, start, records):
    site.configure(CONFIG.format(f'idle = "1h"\nstart = "{start}"'))
    site.create_topic(2)
    site.produce(events(-20, 2), timestamp=now_ms() - HOUR)
    site.produce(events(2, 5))
    site.start().wait_ready()
    site.produce(events(5, 30))
    assert windows(site, 10) == [(records, True), (100, False)]


def test_a_message_of_bad_lines_is_one_dead_letter(site):
    site.configure(CONFIG.format('idle = "1h"'))
    site.create_topic(1)
    lines, controls = b"{bad\n" * 900, b"\x01" * 9000
    site.produce([lines, controls, *events(0, 15)])
    worker = site.start()
    assert windows(site, 0) == [(100, False)]
    letters = site.received("dead-letters")
    assert [(letter["offset"], letter["records"]) for letter in letters] == [(0, 900), (1, 1)]
    assert all(len(json.dumps(letter)) < 2 * letter["size"] for letter in letters)
    assert worker.metric("rejected_records_total") == 901
