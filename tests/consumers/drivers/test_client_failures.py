"""Closed and failed Kafka clients. None of this needs a broker."""

import pytest
from confluent_kafka import Consumer, KafkaError, KafkaException

from consumers.errors import RestartNeeded
from consumers.kafka.fetching import Fetcher
from consumers.kafka.sender import Sender


def test_a_closed_consumers_handle_is_not_used():
    consumer = Consumer({"group.id": "tests", "log_level": 0})
    fetcher = Fetcher(consumer, "flows", 10)
    fetcher.close()
    with pytest.raises(RuntimeError, match="closed"):
        fetcher.fetch(0)
    with pytest.raises(RuntimeError, match="closed"):
        fetcher.take_over([0])
    fetcher.close()


def test_a_fatal_producer_error_restarts_the_worker():
    class Failed:
        def produce(self, *_, **__):
            raise KafkaException(KafkaError(KafkaError._FATAL, "out of sequence", fatal=True))

    with pytest.raises(RestartNeeded, match="out of sequence"):
        Sender(Failed(), print).send("partials", b"")
