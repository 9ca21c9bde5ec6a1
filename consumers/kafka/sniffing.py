"""A look at a topic's latest messages, outside any consumer group."""

import threading
from collections.abc import Callable, Iterator

from confluent_kafka import Consumer, KafkaException, TopicPartition

from consumers.kafka.clients import Clients, pause

_TIMEOUT_S = 2
_LOOK_BACK = 10


def latest(
    clients: Clients, topic: str, stop: threading.Event, wanted: Callable[[], bool]
) -> Iterator[bytes]:
    """The last few messages and then new ones, as long as `wanted`. The topic need not exist."""
    consumer = clients.consumer(
        clients.config.merge_group + ".reread",
        auto_offset_reset="earliest",
        max_partition_fetch_bytes=1 << 16,
        queued_max_messages_kbytes=1024,
        fetch_wait_max_ms=500,
        fetch_queue_backoff_ms=1000,
    )
    try:
        while wanted() and not _assign(consumer, topic):
            pause(stop, 0.5)
        while wanted():
            polled = consumer.consume(_LOOK_BACK, 0.2)
            yield from filter(None, (message.value() for message in polled if not message.error()))
            pause(stop, 0.2)
    finally:
        consumer.close()


def _assign(consumer: Consumer, topic: str) -> bool:
    try:
        found = consumer.list_topics(topic, timeout=_TIMEOUT_S).topics[topic].partitions
        places = [TopicPartition(topic, partition) for partition in found]
        for place in places:
            first, end = consumer.get_watermark_offsets(place, timeout=_TIMEOUT_S) or (0, 0)
            place.offset = max(first, end - _LOOK_BACK)
        consumer.assign(places)
    except KafkaException:  # The stages say what is wrong with the broker.
        return False
    return bool(places)
