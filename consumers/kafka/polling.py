"""From the client's message objects to runs of bytes, with no Python code for each message."""

from collections.abc import Iterator
from itertools import pairwise
from operator import itemgetter
from typing import Any

import numpy as np
from confluent_kafka import KafkaError, KafkaException, Message, TopicPartition

from consumers.errors import InputError
from consumers.formats.messages import Messages
from consumers.kafka.clients import Clients
from sketches._native import Array

_REREAD_PATIENCE_S = 300


def split_events(polled: list[Any]) -> tuple[list[Any], list[Any]]:
    """The messages, and the errors and end-of-partition marks that came between them."""
    events = list(filter(Message.error, polled))
    for event in events:
        # Events are few and mostly come last, so this beats a second pass over the messages.
        at = len(polled) - 1
        if polled[at] is not event:
            at = polled.index(event)
        del polled[at]
    return polled, events


def by_partition(polled: list[Any]) -> Iterator[tuple[int, list[Any]]]:
    partitions = np.fromiter(map(Message.partition, polled), np.int32, len(polled))
    edges = [*np.flatnonzero(np.diff(partitions, prepend=-1)).tolist(), len(polled)]
    runs: dict[int, list[Any]] = {}
    for start, end in pairwise(edges):
        runs.setdefault(int(partitions[start]), []).extend(polled[start:end])
    return iter(runs.items())


def to_messages(run: list[Any]) -> Messages:
    first, last = run[0].offset(), run[-1].offset()
    offsets: Array = np.arange(first, first + len(run))
    if last != offsets[-1]:  # Transactions and compaction leave holes.
        offsets = np.fromiter(map(Message.offset, run), np.int64, len(run))

    def timestamps() -> Array:
        return np.fromiter(map(itemgetter(1), map(Message.timestamp, run)), np.int64, len(run))

    values: list[Any] = list(map(Message.value, run))
    try:
        return Messages.of(values, offsets, timestamps)
    except TypeError:  # A tombstone.
        return Messages.of([value or b"" for value in values], offsets, timestamps)


def reread(
    clients: Clients, topic: str, partition: int, start: int, stop: int
) -> Iterator[Messages]:
    """The messages from offset `start` up to `stop`, read outside any consumer group."""
    consumer = clients.consumer(clients.config.merge_group + ".reread")
    try:
        consumer.assign([TopicPartition(topic, partition, start)])
        empty_polls = 0
        while start < stop:
            polled, events = split_events(consumer.consume(64, 0.2))
            run = [message for message in polled if message.offset() < stop]
            if run:
                yield to_messages(run)
            start = polled[-1].offset() + 1 if polled else start
            for error in map(Message.error, events):
                if error and error.code() == KafkaError._AUTO_OFFSET_RESET:
                    raise InputError(f"{topic}[{partition}] no longer holds offset {start}")
                if error and error.code() == KafkaError._PARTITION_EOF:
                    return
            empty_polls = 0 if polled else empty_polls + 1
            if empty_polls * 0.2 > _REREAD_PATIENCE_S:
                raise KafkaException(KafkaError(KafkaError._TIMED_OUT))
    finally:
        consumer.close()
