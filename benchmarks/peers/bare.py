"""The limit of the Python client: take the bytes, and do nothing with them."""

import gc
import signal

from confluent_kafka import Message

from benchmarks.peers import work
from consumers.core.config.kafka import KafkaConfig
from consumers.runtime.kafka.clients import Clients

if __name__ == "__main__":
    clients = Clients(KafkaConfig(bootstrap=work.BOOTSTRAP))
    consumer = clients.consumer(
        work.GROUP, auto_offset_reset="earliest", enable_partition_eof=False
    )
    consumer.subscribe([work.TOPIC])
    gc.disable()  # The collector would walk every message.
    count, warm = 0, False
    while count < work.LIMIT:
        # The batch size at which this loop is fastest.
        polled = consumer.consume(min(2000, work.LIMIT - count), 0.1)
        b"".join(map(Message.value, polled))  # type: ignore[arg-type]
        count += len(polled)
        if not warm and count >= work.WARM_UP:
            warm = True
            work.mark(count)
    work.mark(count)
    signal.pause()
