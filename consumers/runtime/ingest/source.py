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
from consumers.runtime.kafka.direct_fetching import Address, DirectFetcher, can_fetch_directly
from consumers.runtime.kafka.fetching import Fetcher, FetchEvent
from consumers.runtime.kafka.record_batches import DirectFetchError

log = logging.getLogger(__name__)

_BATCH = 30_000
# A fetch of this many messages starts direct fetching. Below it, librdkafka is cheap enough.
_BUSY_MESSAGES = 250
_FIRST_WAIT_S, _LONGEST_WAIT_S = 2.0, 600.0

Fetched = tuple[list[tuple[int, Messages]], list[FetchEvent]]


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
        self._fetcher = Fetcher(consumer, topic, _BATCH)
        self._can_fetch_directly = can_fetch_directly(config)
        self._direct: DirectFetcher | None = None
        self._leaders: Mapping[int, Address] = {}
        self._epochs: dict[int, int] = {}
        # Partitions whose epoch comes from a commit, and has yet to be checked against the log.
        self._unchecked: set[int] = set()
        self._is_busy = self.is_paused = self._is_direct_logged = False
        self._changed_s, self._wait_s = 0.0, 0.0

    @property
    def is_closed(self) -> bool:
        return self._fetcher.is_closed

    def fetch(self, timeout_s: float) -> Fetched:
        """The next messages and events. The readers must have read those of the last call."""
        try:
            if self._is_busy and time.monotonic() - self._changed_s >= self._wait_s:
                self._start_direct_fetching()
            if self._direct:
                if self._poller.leaders != self._leaders:
                    raise DirectFetchError("a new leader")
                runs, events = self._direct.fetch(timeout_s)
                self._unchecked.difference_update(partition for partition, _ in runs)
                return runs, events + self._fetcher.fetch(0)[1]
        except DirectFetchError as cause:
            log.info("librdkafka reads %s for a while: %s", self._topic, printable(str(cause)))
            self._is_direct_logged = False
            longer_s = 2 * self._wait_s if time.monotonic() - self._changed_s < 60 else 0
            self._wait_s = min(max(longer_s, _FIRST_WAIT_S), _LONGEST_WAIT_S)
            self.stop_direct_fetching()
        runs, events = self._checked(*self._fetcher.fetch(timeout_s))
        self._is_busy = (
            self._can_fetch_directly and sum(len(run) for _, run in runs) >= _BUSY_MESSAGES
        )
        return runs, events

    def stop_direct_fetching(self) -> None:
        """Go back to fetching through librdkafka. Call before changing the readers."""
        self._is_busy = False
        self.epochs()
        if self._direct:
            self._direct.close()
            self._direct, self._changed_s = None, time.monotonic()
            self._consumer.resume(self._partitions())
            for partition in self._readers:
                self.seek(partition)

    def pause(self) -> None:
        self.stop_direct_fetching()
        self.is_paused = True
        self._consumer.pause(self._consumer.assignment())

    def resume(self) -> None:
        """Resume each partition at its reader's position."""
        self.stop_direct_fetching()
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
            self._fetcher.take_over(epochs)
        starts = list(map(self._place, epochs))
        self._consumer.incremental_assign(starts)
        if starts:  # A pause outlives the assignment in which it was made.
            (self._consumer.pause if self.is_paused else self._consumer.resume)(starts)
        return starts

    def forget(self, partition: int) -> None:
        """Drop the partition's leader epoch, once its reader is gone or has been repositioned."""
        self._epochs.pop(partition, None)
        self._unchecked.discard(partition)

    def seek(self, partition: int) -> None:
        where = self._place(partition)
        try:
            self._consumer.seek(where)
        except KafkaException:  # The client does not seek on a partition that is not being fetched.
            self.reassign(partition)
        else:
            self._unchecked.discard(partition)

    def reassign(self, partition: int) -> None:
        """Start fetching a partition afresh, at its reader's position."""
        if self._direct:  # It hands back by itself when a fetch fails.
            return
        where = self._place(partition)
        self._consumer.incremental_unassign([where])
        self.assign({partition: epoch_of(where)})

    def close(self) -> None:
        """Closes the consumer, which revokes its partitions."""
        self.stop_direct_fetching()
        self._fetcher.close()

    def _checked(self, runs: list[tuple[int, Messages]], events: list[FetchEvent]) -> Fetched:
        """Drop the first messages of each unchecked partition, and seek to fetch them again.

        librdkafka checks the leader epoch on a seek but not on an assignment, and can seek only
        once it is fetching.
        """
        again = self._unchecked.intersection(partition for partition, _ in runs)
        for partition in again:
            self.seek(partition)
        stale = {(partition, KafkaError._PARTITION_EOF) for partition in again}
        events = [event for event in events if (event.partition, event.error.code()) not in stale]
        return [run for run in runs if run[0] not in again], events

    def _start_direct_fetching(self) -> None:
        self.epochs()
        self._is_busy, self._changed_s = False, time.monotonic()
        offsets = {partition: reader.position for partition, reader in self._readers.items()}
        self._leaders = self._poller.leaders
        self._direct = DirectFetcher(self._topic, self._leaders, offsets, self._epochs, _BATCH)
        self._consumer.pause(self._partitions())
        if not self._is_direct_logged:  # Every reload and rebalance starts it again.
            log.info("%s is busy, so it is fetched directly", self._topic)
        self._is_direct_logged = True

    def _place(self, partition: int) -> TopicPartition:
        position, epoch = self._readers[partition].position, self._epochs.get(partition, -1)
        return TopicPartition(self._topic, partition, position, leader_epoch=epoch)

    def _partitions(self) -> list[TopicPartition]:
        return [TopicPartition(self._topic, partition) for partition in self._readers]
