"""The compacted topic that holds archived values by their digests, a partition for each shard."""

import threading
import time
from collections.abc import Iterable, Iterator
from contextlib import closing
from functools import cached_property

from confluent_kafka import Consumer, KafkaError, KafkaException, Message, TopicPartition
from confluent_kafka.admin import AdminClient, ConfigResource, ResourceType

from consumers.core.errors import UserError
from consumers.runtime.kafka import topics
from consumers.runtime.kafka.clients import Clients, pause
from consumers.runtime.kafka.sender import Sender

_TIMEOUT_S, _GIVE_UP_AFTER_S = 5, 30
_FIRST_RUN, _LONGEST_RUN = 64, 1024


class HistoryTopic:
    """It makes its clients on first use. After an error, use a new one."""

    def __init__(self, clients: Clients, shards: int, stop: threading.Event) -> None:
        self._clients, self._shards, self._stop = clients, shards, stop
        self.name = clients.config.topic("history")
        self._checked_id = ""

    def identify(self, *, create: bool) -> str | None:
        """The topic's id. Raises UserError if it cannot be made, or would lose what it is given."""
        self._admin.poll(0)
        config = self._clients.config
        if create and not topics.identify(self._admin, [self.name]):
            settings: dict[str, object] = {
                "max.message.bytes": config.max_message_bytes,
                "segment.bytes": config.segment_bytes,
                "cleanup.policy": "compact",
            }
            topics.create(self._clients, self._admin, {self.name: (self._shards, settings)})
        found = topics.identify(self._admin, [self.name]).get(self.name)
        if found and found != self._checked_id:
            self._check()
            self._checked_id = found
        return found

    def write(self, shard: int, values: Iterable[tuple[bytes, bytes | None]]) -> None:
        """None deletes a value. Returns once the broker has them all."""
        for digest, value in values:
            self._sender.send(self.name, value, key=digest, partition=shard)  # type: ignore[arg-type]
        self._sender.drain()

    def read(self, shard: int) -> Iterator[Message]:
        """In runs that go back from the end, so that the newest values come first."""
        group = self._clients.config.merge_group  # It joins no group, and commits nothing.
        with closing(self._clients.consumer(group, queued_max_messages_kbytes=8 << 10)) as consumer:
            where = TopicPartition(self.name, shard)
            first, end = consumer.get_watermark_offsets(where, timeout=_TIMEOUT_S) or (0, 0)
            length = _FIRST_RUN
            while end > first:
                start = max(end - length, first)
                consumer.assign([TopicPartition(self.name, shard, start)])
                yield from self._until(consumer, end)
                end, length = start, min(2 * length, max(_LONGEST_RUN, (end - first) // 8))

    def _until(self, consumer: Consumer, end: int) -> Iterator[Message]:
        last_message_s = time.monotonic()
        while True:
            message = consumer.poll(0.5)
            if message is None:
                self._waiting(time.monotonic() - last_message_s)
            elif error := message.error():
                if error.code() == KafkaError._PARTITION_EOF:
                    return
                raise KafkaException(error)
            elif (message.offset() or 0) >= end:
                return
            else:
                yield message
                last_message_s = time.monotonic()

    def _check(self) -> None:
        resource = ConfigResource(ResourceType.TOPIC, self.name)
        asked = self._admin.describe_configs([resource], request_timeout=_TIMEOUT_S)
        policy = asked[resource].result()["cleanup.policy"].value
        found = self._admin.list_topics(self.name, timeout=_TIMEOUT_S).topics[self.name]
        if not found.partitions:  # This broker has yet to hear of it.
            raise KafkaException(KafkaError(KafkaError.UNKNOWN_TOPIC_OR_PART))
        if policy != "compact" or len(found.partitions) < self._shards:
            raise UserError(f"it needs cleanup.policy=compact and {self._shards} partitions")

    def _waiting(self, waited_s: float) -> None:
        pause(self._stop, 0)
        if waited_s > _GIVE_UP_AFTER_S:
            raise TimeoutError("Kafka does not answer")

    @cached_property
    def _admin(self) -> AdminClient:
        return self._clients.admin()

    @cached_property
    def _sender(self) -> Sender:
        # The values are compressed already.
        settings = {"compression_type": "none", "message_timeout_ms": 1000 * _GIVE_UP_AFTER_S}
        return Sender(self._clients.producer(**settings), self._waiting)
