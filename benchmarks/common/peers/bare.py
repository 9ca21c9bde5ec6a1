"""The limit: librdkafka hands over each message, and compiled code frees it unread."""

import ctypes
import signal

import numpy as np
from confluent_kafka import TopicPartition

from benchmarks.common.peers import work
from consumers.core.allocator import keep_freed_memory
from consumers.core.config.kafka import KafkaConfig
from consumers.runtime.kafka import fetching
from consumers.runtime.kafka.clients import Clients
from sketches.extension import Array, kernel


@kernel
def _free(pointers: Array, release: int) -> None:
    for message in pointers:
        fetching._call(release, message)


if __name__ == "__main__":
    keep_freed_memory()
    clients = Clients(KafkaConfig(bootstrap=work.BOOTSTRAP))
    consumer = clients.consumer(work.GROUP, enable_partition_eof=False, **fetching.SIZES)
    fetcher, pointers = fetching.Fetcher(consumer, work.TOPIC, 1), np.empty(2000, np.int64)
    partitions = consumer.list_topics(work.TOPIC).topics[work.TOPIC].partitions
    fetcher.take_over(partitions)
    consumer.assign([TopicPartition(work.TOPIC, number, 0) for number in partitions])
    count, warm = 0, False
    while count < work.LIMIT:
        room = min(len(pointers), work.LIMIT - count)
        taken = fetching._consume(fetcher._queue, 100, ctypes.c_void_p(pointers.ctypes.data), room)
        _free(pointers[:taken], fetching._RELEASE)
        count += taken
        if not warm and count >= work.WARM_UP:
            warm = True
            work.mark(count)
    work.mark(count)
    signal.pause()
