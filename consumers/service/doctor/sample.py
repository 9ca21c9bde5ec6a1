"""The newest messages of a topic, and when they came. It joins no group and commits nothing."""

import time
from collections import defaultdict
from contextlib import closing
from typing import NamedTuple

import numpy as np
from confluent_kafka import Consumer, KafkaError, KafkaException, Message, TopicPartition

from consumers.core.input import Messages
from consumers.core.units import HOUR, MINUTE, SECOND, now_ms
from consumers.runtime.kafka.clients import Clients
from consumers.service.doctor.cluster import TIMEOUT_S
from sketches.extension import Array

STEP_MS = 5 * SECOND
_LOOK_BACK_MS = 16 * MINUTE  # Three flushes, if they are five minutes apart.
_MESSAGES, _BYTES = 20_000, 64 << 20


class TopicSample(NamedTuple):
    held: int  # Messages in the topic.
    older: int  # Those of them that are over an hour old.
    runs: list[Messages]  # One for each partition that has any.
    newest_ms: int  # Kafka's timestamp, or 0.
    arrivals: Array  # Messages in each step up to then.


def take_sample(clients: Clients, group: str, topic: str, partitions: list[int]) -> TopicSample:
    with closing(clients.consumer(group, auto_offset_reset="earliest")) as consumer:
        spans = {n: _span(consumer, TopicPartition(topic, n)) for n in partitions}
        spans = {n: span for n, span in spans.items() if span[0] < span[1]}
        if not spans:
            return TopicSample(0, 0, [], 0, np.zeros(0))
        runs = _read_ends(consumer, topic, spans)
        consumer.unassign()  # Or each question below would wait behind a fetch.

        def since(time_ms: int) -> int:
            asked = [TopicPartition(topic, number, max(time_ms, 0)) for number in spans]
            found = consumer.offsets_for_times(asked, timeout=TIMEOUT_S)
            return sum(max(spans[p.partition][1] - p.offset, 0) for p in found if p.offset >= 0)

        held = sum(end - first for first, end in spans.values())
        newest_ms = max([0, *(int(run.timestamps_ms.max()) for run in runs)])
        counts, deadline_s = [0], time.monotonic() + TIMEOUT_S
        for back_ms in range(STEP_MS, _LOOK_BACK_MS, STEP_MS):
            if counts[-1] < held and newest_ms and time.monotonic() < deadline_s:
                counts.append(since(newest_ms + 1 - back_ms))
        return TopicSample(
            held, held - since(now_ms() - HOUR), runs, newest_ms, np.diff(counts)[::-1]
        )


def _span(consumer: Consumer, partition: TopicPartition) -> tuple[int, int]:
    return consumer.get_watermark_offsets(partition, timeout=TIMEOUT_S) or (0, 0)


def _read_ends(consumer: Consumer, topic: str, spans: dict[int, tuple[int, int]]) -> list[Messages]:
    share = _MESSAGES // len(spans) + 1
    consumer.assign([TopicPartition(topic, n, max(a, b - share)) for n, (a, b) in spans.items()])
    found: dict[int, list[Message]] = defaultdict(list)
    unread, size, deadline_s = set(spans), 0, time.monotonic() + TIMEOUT_S
    while unread and size < _BYTES and time.monotonic() < deadline_s:
        for message in consumer.consume(500, 0.1):
            number, error = message.partition() or 0, message.error()
            if error is None and number in unread:
                found[number].append(message)
                size += len(message)
                if (message.offset() or 0) + 1 >= spans[number][1]:
                    unread.discard(number)
            elif error and error.code() == KafkaError._PARTITION_EOF:
                unread.discard(number)
            elif error and error.code() == KafkaError.TOPIC_AUTHORIZATION_FAILED:
                raise KafkaException(error)
    return [
        Messages.of(
            [message.value() or b"" for message in run],
            np.array([message.offset() for message in run]),
            np.array([message.timestamp()[1] for message in run]),
        )
        for run in found.values()
    ]
