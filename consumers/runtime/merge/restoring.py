"""Copies the bulk of a changelog into its table. Faust, which is far slower, reads the rest."""

import logging
import time
from collections.abc import Callable, Mapping
from contextlib import closing

from confluent_kafka import Consumer, KafkaError, KafkaException, TopicPartition

from consumers.core.rocks import Write
from consumers.runtime.kafka.clients import Clients

log = logging.getLogger(__name__)

_LONGEST_S = 20  # The group waits 30 s for a member that is busy with its last assignment.
_POLL_TIMEOUT_S = 2
_BATCH_BYTES, _BYTES_PER_KEY = 16 << 20, 200

# Takes a partition, writes to apply all at once, and the last offset that they cover.
Apply = Callable[[int, list[Write], int], None]


def restore(clients: Clients, starts: Mapping[int, int], apply: Apply) -> None:
    """Read each partition from its start. It may stop anywhere, so it reports no Kafka error."""
    topic, deadline_s = clients.config.topic("state"), time.monotonic() + _LONGEST_S
    # It joins no group, and commits nothing.
    settings = {"queued_max_messages_kbytes": 8 << 10, "fetch_wait_max_ms": 10}
    try:
        with closing(clients.consumer(clients.config.merge_group, **settings)) as consumer:
            for partition, start in starts.items():
                consumer.assign([TopicPartition(topic, partition, start)])
                _copy(consumer, partition, apply, deadline_s)
    except (KafkaException, TimeoutError) as error:
        log.debug("Faust reads the rest of %s: %r", topic, error)


def _copy(consumer: Consumer, partition: int, apply: Apply, deadline_s: float) -> None:
    """Most values are deleted soon after they are written, and so never reach RocksDB."""
    writes: dict[bytes, bytes | None] = {}
    offset = nbytes = 0
    while True:
        message = consumer.poll(_POLL_TIMEOUT_S)
        if message is None or time.monotonic() > deadline_s:
            raise TimeoutError
        if (error := message.error()) and error.code() != KafkaError._PARTITION_EOF:
            raise KafkaException(error)
        if not error:
            key, value, offset = message.key() or b"", message.value(), message.offset() or 0
            nbytes += _BYTES_PER_KEY + len(value or b"") - len(writes.get(key) or b"")
            writes[key] = value
        if writes and (error or nbytes > _BATCH_BYTES):
            apply(partition, list(writes.items()), offset)
            writes, nbytes = {}, 0
        if error:
            return
