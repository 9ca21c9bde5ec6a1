"""Moves a busy consumer's partitions from librdkafka to direct fetching, and back."""

import logging
import time
from collections.abc import Callable, Mapping

from confluent_kafka import Consumer, TopicPartition

from consumers.core.config.kafka import KafkaConfig
from consumers.core.errors import printable
from consumers.core.input import Messages
from consumers.core.reader import Reader
from consumers.runtime.ingest.offset_poller import OffsetPoller
from consumers.runtime.kafka.direct_fetching import Address, DirectFetcher
from consumers.runtime.kafka.fetching import Event, Fetcher
from consumers.runtime.kafka.record_batches import Unusual

log = logging.getLogger(__name__)

_BUSY = 250  # Messages in one fetch. Below this, librdkafka's cost does not show.
_FIRST_WAIT_S, _LONGEST_WAIT_S = 2.0, 600.0


class FastPath:
    """While it is on, the consumer's partitions are paused. It keeps the group and the commits."""

    def __init__(
        self,
        config: KafkaConfig,
        topic: str,
        readers: Mapping[int, Reader],
        poller: OffsetPoller,
        seek: Callable[[int, int], None],
        batch_size: int,
    ) -> None:
        """`seek` sends the consumer to a partition's next message, given the last one's epoch."""
        self._topic, self._readers, self._poller, self._seek = topic, readers, poller, seek
        self._batch_size = batch_size
        self._is_possible = config.security.protocol == "PLAINTEXT" and not config.client_settings
        self._direct: DirectFetcher | None = None
        self._leaders: Mapping[int, Address] = {}
        self._epochs: dict[int, int] = {}
        self._is_busy = False
        self._changed_s, self._wait_s = 0.0, 0.0

    def fetch(
        self, consumer: Consumer, library: Fetcher, timeout_s: float
    ) -> tuple[list[tuple[int, Messages]], list[Event]]:
        """What the last call gave must have reached the readers."""
        self._consumer = consumer
        try:
            if self._is_busy and time.monotonic() - self._changed_s >= self._wait_s:
                self._start()
            if self._direct:
                if self._poller.leaders != self._leaders:
                    raise Unusual("a new leader")
                runs, events = self._direct.fetch(timeout_s)
                return runs, events + library.fetch(0)[1]
        except Unusual as cause:
            log.info("librdkafka reads %s for a while: %s", self._topic, printable(str(cause)))
            is_lasting = time.monotonic() - self._changed_s < 60
            self._wait_s = min(2 * self._wait_s, _LONGEST_WAIT_S) if is_lasting else 0
            self._wait_s = max(self._wait_s, _FIRST_WAIT_S)
            self.stop()
        runs, events = library.fetch(timeout_s)
        self._is_busy = self._is_possible and sum(len(run) for _, run in runs) >= _BUSY
        return runs, events

    def stop(self) -> None:
        """Call before the consumer is paused, moved or given other partitions."""
        self._is_busy = False
        if self._direct:
            self._direct.close()
            self._direct, self._changed_s = None, time.monotonic()
            self._consumer.resume(self._partitions())
            for partition in self._readers:
                self._seek(partition, self._epochs.get(partition, -1))

    def forget(self, partition: int) -> None:
        """Its reader has gone, or has been moved to another place in the log."""
        self._epochs.pop(partition, None)

    def _start(self) -> None:
        self._is_busy, self._changed_s = False, time.monotonic()
        for at in self._consumer.position(self._partitions()):
            if at.offset >= 0 and at.leader_epoch is not None:
                self._epochs[at.partition] = at.leader_epoch
        self._consumer.pause(self._partitions())
        offsets = {partition: reader.position for partition, reader in self._readers.items()}
        self._leaders = self._poller.leaders
        self._direct = DirectFetcher(self._topic, offsets, self._epochs, self._batch_size)
        self._direct.connect(self._leaders)
        log.info("%s is busy, so it is fetched directly", self._topic)

    def _partitions(self) -> list[TopicPartition]:
        return [TopicPartition(self._topic, partition) for partition in self._readers]
