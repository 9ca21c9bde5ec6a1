"""Producing with back-pressure."""

from collections.abc import Callable
from typing import Any

from confluent_kafka import KafkaError, KafkaException, Message, Producer

from consumers.core.errors import RestartNeeded, UserError


class Sender:
    """A producer that waits instead of growing, and for which a refused message is an error."""

    def __init__(self, producer: Producer, waiting: Callable[[float], None]) -> None:
        """`waiting` is told how many seconds a wait has lasted, and may raise to end it."""
        self._producer, self._waiting = producer, waiting
        self._failure: Exception | None = None
        self.last_offsets: dict[tuple[str | None, int | None], int] = {}

    def send(self, topic: str, value: bytes, **details: Any) -> None:
        try:
            try:
                self._producer.produce(topic, value, on_delivery=self._delivered, **details)
            except BufferError:
                self.drain()
                self._producer.produce(topic, value, on_delivery=self._delivered, **details)
        except KafkaException as error:
            raise _failure(topic, error.args[0]) from None

    def drain(self) -> None:
        """Return once the broker has acknowledged everything."""
        waited_s = 0.0
        try:
            while self._producer.flush(0.5) and not self._failure:
                waited_s += 0.5
                self._waiting(waited_s)
        except KafkaException as error:  # The binding raises a fatal error from any call.
            raise _failure("its topics", error.args[0]) from None
        if self._failure:
            raise self._failure

    def _delivered(self, error: KafkaError | None, message: Message) -> None:
        if error:
            self._failure = self._failure or _failure(message.topic(), error)
        else:
            self.last_offsets[message.topic(), message.partition()] = message.offset() or 0


def _failure(topic: str | None, error: KafkaError) -> Exception:
    # The client's own errors have negative codes. Only the broker's are refusals.
    if error.fatal() or error.code() < 0:
        return RestartNeeded(f"the Kafka producer failed for good: {error.str()}")
    return UserError(f"Kafka refused a message for {topic}: {error.str()}")
