"""Reading part of a partition again, outside any consumer group."""

from collections.abc import Iterator
from contextlib import closing

from confluent_kafka import KafkaError, TopicPartition

from consumers.core.errors import InputError, RestartNeeded
from consumers.core.input import Messages
from consumers.runtime.kafka.clients import Clients
from consumers.runtime.kafka.fetching import Fetcher

_BATCH = 10_000
_POLL_S = 0.2
_GIVE_UP_AFTER_S = 300
_GONE = KafkaError._AUTO_OFFSET_RESET, KafkaError._UNKNOWN_PARTITION


def reread(
    clients: Clients, topic: str, partition: int, start: int, stop: int
) -> Iterator[Messages]:
    """The messages from offset `start` up to `stop`."""
    consumer = clients.consumer(clients.config.merge_group + ".reread")
    with closing(Fetcher(consumer, topic, _BATCH)) as fetcher:
        fetcher.take_over([partition])
        consumer.assign([TopicPartition(topic, partition, start)])
        waited_s = 0.0
        while start < stop:
            runs, events = fetcher.fetch(_POLL_S)
            consumer.poll(0)
            clients.raise_if_fatal()
            for _, messages in runs:
                if wanted := messages.between(start, stop):
                    yield wanted
                start = int(messages.offsets[-1]) + 1
            codes = [event.error.code() for event in events]
            if KafkaError._FATAL in codes:
                raise RestartNeeded(f"the Kafka client failed for good while it read {topic} again")
            if any(code in _GONE for code in codes):
                raise InputError(f"{topic}[{partition}] no longer holds offset {start}")
            if KafkaError._PARTITION_EOF in codes:
                return
            waited_s = 0 if runs else waited_s + _POLL_S
            if waited_s > _GIVE_UP_AFTER_S:
                raise RestartNeeded(f"Kafka did not answer while {topic} was read again")
