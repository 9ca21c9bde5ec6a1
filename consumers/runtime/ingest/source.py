"""Brings each reader its next messages: through librdkafka, or directly while the topic is busy."""

import logging
import time
from collections.abc import Mapping

from confluent_kafka import Consumer, KafkaError, KafkaException, TopicPartition

from consumers.core.config.kafka import KafkaConfig
from consumers.core.errors import printable
from consumers.core.input import Messages
from consumers.core.reader import Reader
from consumers.runtime.ingest.offset_poller import OffsetPoller
from consumers.runtime.ingest.offsets import epoch_of
from consumers.runtime.kafka.direct_fetching import Address, DirectFetcher
from consumers.runtime.kafka.fetching import Event, Fetcher
from consumers.runtime.kafka.record_batches import Unusual

log = logging.getLogger(__name__)

_BATCH = 30_000
_BUSY = 250  # Messages in one fetch. Below this, librdkafka's cost does not show.
_FIRST_WAIT_S, _LONGEST_WAIT_S = 2.0, 600.0

Fetched = tuple[list[tuple[int, Messages]], list[Event]]


class MessageSource:
    """During direct fetching the consumer is paused, but keeps the group and the commits.

    The leader epoch of each partition's last message is kept. With it, a seek makes librdkafka
    check that the log was not cut back and filled again.
    """

    def __init__(
        self,
        consumer: Consumer,
        config: KafkaConfig,
        topic: str,
        readers: Mapping[int, Reader],
        poller: OffsetPoller,
    ) -> None:
        self._consumer, self._topic, self._readers, self._poller = consumer, topic, readers, poller
        self._library = Fetcher(consumer, topic, _BATCH)
        self._is_plain = config.security.protocol == "PLAINTEXT" and not config.client_settings
        self._direct: DirectFetcher | None = None
        self._leaders: Mapping[int, Address] = {}
        self._epochs: dict[int, int] = {}
        self._unchecked: set[int] = set()  # Their epochs are the committed ones.
        self._is_busy = self.is_paused = False
        self._changed_s, self._wait_s = 0.0, 0.0

    @property
    def is_closed(self) -> bool:
        return self._library.is_closed

    def fetch(self, timeout_s: float) -> Fetched:
        """What the last call gave must have reached the readers."""
        try:
            if self._is_busy and time.monotonic() - self._changed_s >= self._wait_s:
                self._go_direct()
            if self._direct:
                if self._poller.leaders != self._leaders:
                    raise Unusual("a new leader")
                runs, events = self._direct.fetch(timeout_s)
                self._unchecked.difference_update(partition for partition, _ in runs)
                return runs, events + self._library.fetch(0)[1]
        except Unusual as cause:
            log.info("librdkafka reads %s for a while: %s", self._topic, printable(str(cause)))
            longer_s = 2 * self._wait_s if time.monotonic() - self._changed_s < 60 else 0
            self._wait_s = min(max(longer_s, _FIRST_WAIT_S), _LONGEST_WAIT_S)
            self.hand_back()
        runs, events = self._checked(*self._library.fetch(timeout_s))
        self._is_busy = self._is_plain and sum(len(run) for _, run in runs) >= _BUSY
        return runs, events

    def hand_back(self) -> None:
        """Leave all to librdkafka. Call before changing the readers."""
        self._is_busy = False
        self.epochs()
        if self._direct:
            self._direct.close()
            self._direct, self._changed_s = None, time.monotonic()
            self._consumer.resume(self._partitions())
            for partition in self._readers:
                self.seek(partition)

    def pause(self) -> None:
        self.hand_back()
        self.is_paused = True
        self._consumer.pause(self._consumer.assignment())

    def resume(self) -> None:
        """Go on where the readers are."""
        self.hand_back()
        self.is_paused = False
        self._consumer.resume(self._consumer.assignment())
        for partition in self._readers:
            self.seek(partition)

    def epochs(self) -> Mapping[int, int]:
        if self._readers and not self._direct and not self.is_closed:
            for at in self._consumer.position(self._partitions()):
                if at.offset >= 0:  # A seek clears it.
                    self._epochs[at.partition] = epoch_of(at)
        return self._epochs

    def assign(self, epochs: Mapping[int, int]) -> list[TopicPartition]:
        """Start these partitions where their new readers are."""
        self._epochs |= epochs
        self._unchecked |= {partition for partition, epoch in epochs.items() if epoch >= 0}
        if epochs:
            self._library.take_over(epochs)
        starts = list(map(self._place, epochs))
        self._consumer.incremental_assign(starts)
        if starts:  # A pause outlives the assignment in which it was made.
            (self._consumer.pause if self.is_paused else self._consumer.resume)(starts)
        return starts

    def forget(self, partition: int) -> None:
        """Its reader has gone, or has been moved to another place in the log."""
        self._epochs.pop(partition, None)
        self._unchecked.discard(partition)

    def seek(self, partition: int) -> None:
        where = self._place(partition)
        try:
            self._consumer.seek(where)
        except KafkaException:  # The client does not seek on a partition that is not being fetched.
            self._consumer.incremental_unassign([where])
            self.assign({partition: epoch_of(where)})
        else:
            self._unchecked.discard(partition)

    def close(self) -> None:
        """Closes the consumer, which revokes its partitions."""
        self.hand_back()
        self._library.close()

    def _checked(self, runs: list[tuple[int, Messages]], events: list[Event]) -> Fetched:
        """An assignment checks no epoch, so seek as soon as librdkafka is fetching."""
        again = self._unchecked.intersection(partition for partition, _ in runs)
        for partition in again:
            self.seek(partition)
        stale = {(partition, KafkaError._PARTITION_EOF) for partition in again}
        events = [event for event in events if (event.partition, event.error.code()) not in stale]
        return [run for run in runs if run[0] not in again], events

    def _go_direct(self) -> None:
        self.epochs()
        self._is_busy, self._changed_s = False, time.monotonic()
        offsets = {partition: reader.position for partition, reader in self._readers.items()}
        self._leaders = self._poller.leaders
        self._direct = DirectFetcher(self._topic, self._leaders, offsets, self._epochs, _BATCH)
        self._consumer.pause(self._partitions())
        log.info("%s is busy, so it is fetched directly", self._topic)

    def _place(self, partition: int) -> TopicPartition:
        position, epoch = self._readers[partition].position, self._epochs.get(partition, -1)
        return TopicPartition(self._topic, partition, position, leader_epoch=epoch)

    def _partitions(self) -> list[TopicPartition]:
        return [TopicPartition(self._topic, partition) for partition in self._readers]
