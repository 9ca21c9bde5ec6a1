"""The ingest group's committed offsets, and where a partition starts that has none."""

from contextlib import suppress
from typing import NamedTuple

import msgspec
from confluent_kafka import Consumer, KafkaError, KafkaException, TopicPartition
from confluent_kafka.admin import OffsetSpec

from consumers.core.reader import Checkpoint
from consumers.core.units import now_ms
from consumers.runtime.ingest.offset_poller import OffsetPoller
from consumers.runtime.kafka.clients import committed

_TIMEOUT_S = 5


class Topic(NamedTuple):
    name: str
    id: str
    partitions: int


class _CommitMetadata(msgspec.Struct):
    topic_id: str = ""


class Start(NamedTuple):
    checkpoint: Checkpoint
    epoch: int = -1  # The leader epoch of the last message read. It shows a truncation since.


def to_commit(topic: str, topic_id: str, partition: int, start: Start) -> TopicPartition:
    """Kafka commits by topic name, so the metadata holds the topic's id to detect a recreation."""
    checkpoint = start.checkpoint
    notes = msgspec.json.decode(checkpoint.metadata or "{}") | {"topic_id": topic_id}
    metadata = msgspec.json.encode(notes).decode()
    return TopicPartition(topic, partition, checkpoint.offset, metadata, start.epoch)


def starts(
    consumer: Consumer, poller: OffsetPoller, topic: Topic, assigned: list[int], age_ms: int | None
) -> dict[int, Start]:
    """Where each assigned partition is read from. Raises KafkaException if it is not known yet.

    Only a group with no offset at all goes by `age_ms`. A partition that is added later, or a topic
    that replaces another, is read from its beginning.
    """
    numbers = sorted({*assigned, *range(topic.partitions)})
    found = committed(consumer, [TopicPartition(topic.name, n) for n in numbers], _TIMEOUT_S)
    saved = {
        at.partition: Start(Checkpoint(at.offset, at.metadata or ""), epoch_of(at))
        for at in found
        if at.offset >= 0 and _topic_id(at.metadata) in ("", topic.id)
    }
    if age_ms is not None and all(at.offset < 0 for at in found):
        saved = {
            n: Start(Checkpoint(at)) for n, at in _offsets_at_age(poller, numbers, age_ms).items()
        }
        # Commit for all partitions. Otherwise other workers would take theirs for newly added ones,
        # and read them from the beginning.
        first = [to_commit(topic.name, topic.id, *entry) for entry in saved.items()]
        with suppress(KafkaException):
            consumer.commit(offsets=first, asynchronous=False)
    return {partition: saved.get(partition, Start(Checkpoint(0))) for partition in assigned}


def epoch_of(at: TopicPartition) -> int:
    return -1 if at.leader_epoch is None else at.leader_epoch


def _offsets_at_age(poller: OffsetPoller, partitions: list[int], age_ms: int) -> dict[int, int]:
    ends = poller.offsets(partitions, OffsetSpec.latest())
    since = OffsetSpec.for_timestamp(max(now_ms() - age_ms, 0))
    found = poller.offsets(partitions, since) if age_ms else ends
    if min(len(ends), len(found)) < len(partitions):
        raise KafkaException(KafkaError(KafkaError.LEADER_NOT_AVAILABLE))
    return {n: ends[n] if found[n] < 0 else found[n] for n in partitions}


def _topic_id(metadata: str | None) -> str:
    try:
        return msgspec.json.decode(metadata or "{}", type=_CommitMetadata).topic_id
    except msgspec.DecodeError:
        return ""
