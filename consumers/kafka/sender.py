"""Producing with back-pressure."""

from collections.abc import Callable
from typing import Any

from confluent_kafka import KafkaError, Message, Producer

from consumers.errors import UserError


class Sender:
    """A producer that waits instead of growing, and for which a refused message is an error."""

    def __init__(self, producer: Producer, waiting: Callable[[float], None]) -> None:
        """`waiting` is told how many seconds a wait has lasted, and may raise to end it."""
        self._producer, self._waiting = producer, waiting
        self._refusal: str | None = None
        self.last_offsets: dict[tuple[str | None, int | None], int] = {}

    def send(self, topic: str, value: bytes, **details: Any) -> None:
        try:
            self._producer.produce(topic, value, on_delivery=self._delivered, **details)
        except BufferError:
            self.drain()
            self._producer.produce(topic, value, on_delivery=self._delivered, **details)

    def drain(self) -> None:
        """Return once the broker has acknowledged everything."""
        waited_s = 0.0
        while self._producer.flush(0.5):
            waited_s += 0.5
            self._waiting(waited_s)
        if self._refusal:
            raise UserError(self._refusal)

    def _delivered(self, error: KafkaError | None, message: Message) -> None:
        if error:
            self._refusal = f"Kafka refused a message for {message.topic()}: {error.str()}"
        else:
            self.last_offsets[message.topic(), message.partition()] = message.offset() or 0
