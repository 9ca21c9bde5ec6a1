"""Closed and failed Kafka clients. None of this needs a broker."""

import pytest
from confluent_kafka import Consumer, KafkaError, KafkaException

from consumers.core.errors import RestartNeeded, UserError
from consumers.runtime.kafka.fetching import Fetcher
from consumers.runtime.kafka.sender import Sender, _failure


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


def test_an_error_of_the_client_itself_restarts_the_worker_and_is_no_refusal():
    assert isinstance(_failure("t", KafkaError(KafkaError._DESTROY)), RestartNeeded)
    assert isinstance(_failure("t", KafkaError(KafkaError.MSG_SIZE_TOO_LARGE)), UserError)
