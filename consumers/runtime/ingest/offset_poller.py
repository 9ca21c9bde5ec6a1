"""What ingest needs to know from the broker, asked in the background so that it never waits."""

import threading
from dataclasses import dataclass, field

from confluent_kafka import (
    IsolationLevel,
    KafkaError,
    KafkaException,
    TopicCollection,
    TopicPartition,
)
from confluent_kafka.admin import OffsetSpec

from consumers.core.errors import RestartNeeded
from consumers.core.units import SECOND, now_ms
from consumers.runtime.kafka.clients import Clients, committed

_EVERY_S = 1.0
_TIMEOUT_S = 3
# A longer break between two answers may hide an outage, in which producers held records back.
_BREAK_MS = 4 * SECOND


@dataclass(frozen=True)
class Snapshot:
    partitions: int = 0  # 0 while the topic does not exist.
    ends: dict[int, int] = field(default_factory=dict)  # The offset after each partition's last.
    checked_ms: int = 0  # When the ends were asked for.
    # For each partition, since when it has answered every poll.
    since_ms: dict[int, int] = field(default_factory=dict)
    merged: dict[int, int] = field(default_factory=dict)  # The merge stage's committed offsets.


class OffsetPoller:
    def __init__(self, clients: Clients, topic: str, shards: int, stop: threading.Event) -> None:
        self._clients, self._topic, self._shards, self._stop = clients, topic, shards, stop
        self._admin = clients.admin()
        # It never joins the group. The admin client's call for a group's offsets crashes
        # librdkafka 2.16 if a broker answers that it is not the coordinator, as a new one does.
        self._offset_consumer = clients.consumer(clients.config.merge_group)
        self.snapshot = Snapshot()
        self.problem: str | None = "Kafka"
        self.was_missing = False
        self.leaders: dict[int, tuple[str, int]] = {}  # Host and port, as `describe` last saw.
        self.thread = threading.Thread(target=self._run, name="poller", daemon=True)

    def describe(self) -> tuple[str, int] | None:
        """The topic's id and number of partitions, asked now. None if it does not exist."""
        names = TopicCollection([self._topic])
        try:
            found = self._admin.describe_topics(names, request_timeout=_TIMEOUT_S)
            topic = found[self._topic].result()
        except KafkaException as error:
            if error.args[0].code() == KafkaError.UNKNOWN_TOPIC_OR_PART:
                return None
            raise
        led = (partition for partition in topic.partitions if partition.leader)
        self.leaders = {each.id: (each.leader.host, each.leader.port) for each in led}
        return str(topic.topic_id), len(topic.partitions)

    def offsets(self, partitions: list[int], which: OffsetSpec) -> dict[int, int]:
        """Asked now. A partition that does not answer is left out."""
        if not partitions:
            return {}
        wanted = {TopicPartition(self._topic, partition): which for partition in partitions}
        # Records in an open transaction count: a partition that waits for them is not idle.
        futures = self._admin.list_offsets(
            wanted, isolation_level=IsolationLevel.READ_UNCOMMITTED, request_timeout=_TIMEOUT_S
        )
        return {at.partition: f.result().offset for at, f in futures.items() if not f.exception()}

    def _run(self) -> None:
        while not self._stop.is_set():
            try:
                self._refresh()
            except KafkaException:
                self.problem = "Kafka"
                self._clients.unreachable()
            self._admin.poll(0)
            self._stop.wait(_EVERY_S)
        self._offset_consumer.close()

    def _refresh(self) -> None:
        topic = self._admin.list_topics(self._topic, timeout=_TIMEOUT_S).topics[self._topic]
        before, checked_ms = self.snapshot, now_ms()
        ends = self.offsets(list(topic.partitions), OffsetSpec.latest())
        unbroken = before.since_ms if now_ms() - before.checked_ms < _BREAK_MS else {}
        since_ms = {partition: unbroken.get(partition, checked_ms) for partition in ends}
        count = len(topic.partitions) or before.partitions
        self.snapshot = Snapshot(count, ends, checked_ms, since_ms, self._merged() or before.merged)
        if topic.error and topic.error.code() == KafkaError.UNKNOWN_TOPIC_OR_PART:
            self.was_missing = True
            self.problem = f"the topic {self._topic}, which does not exist"
        else:
            self.problem = f"the topic {self._topic}: {topic.error.str()}" if topic.error else None

    def _merged(self) -> dict[int, int]:
        topic = self._clients.config.topic("partials")
        shards = [TopicPartition(topic, number) for number in range(self._shards)]
        try:
            found = committed(self._offset_consumer, shards, _TIMEOUT_S)
        except KafkaException:
            found = []
        for message in self._offset_consumer.consume(
            100, 0
        ):  # Errors queue up until they are taken.
            if (error := message.error()) and (error.fatal() or error.code() == KafkaError._FATAL):
                raise RestartNeeded(f"a Kafka client failed for good: {error.str()}")
        return {shard.partition: max(shard.offset, 0) for shard in found}
