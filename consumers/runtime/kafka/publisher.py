"""Writes to a source topic as a collector does, for `send` and the demo."""

import time
from itertools import cycle

from confluent_kafka import KafkaException

from consumers.core.errors import UserError
from consumers.runtime.kafka import topics
from consumers.runtime.kafka.clients import Clients
from consumers.runtime.kafka.sender import Sender

_NEW_PARTITIONS = 4
_GIVE_UP_AFTER_S = 15


class Publisher:
    """Creates the topic if it is missing, and deals messages round-robin over its partitions."""

    def __init__(self, clients: Clients, topic: str) -> None:
        self._clients, self._topic = clients, topic
        self._partitions = cycle(range(self._count_partitions()))
        self._sender = Sender(clients.producer(), self._waiting)

    def send(self, value: bytes) -> None:
        try:
            self._sender.send(self._topic, value, partition=next(self._partitions))
        except KafkaException as error:
            problem = f"cannot send a message of {len(value):,} bytes to {self._topic}"
            raise UserError(f"{problem}: {error.args[0].str()}") from None

    def drain(self) -> None:
        self._sender.drain()

    def _count_partitions(self) -> int:
        admin, started_s = self._clients.admin(), time.monotonic()
        settings: dict[str, object] = {"max.message.bytes": self._clients.config.max_message_bytes}
        while True:
            try:
                topics.create(self._clients, admin, {self._topic: (_NEW_PARTITIONS, settings)})
                found = admin.list_topics(self._topic, timeout=3).topics[self._topic]
                if found.partitions:
                    return len(found.partitions)
            except KafkaException:
                admin.poll(0)
                self._clients.raise_if_refused()
            self._waiting(time.monotonic() - started_s)
            time.sleep(0.2)

    def _waiting(self, waited_s: float) -> None:
        if waited_s > _GIVE_UP_AFTER_S:
            raise UserError(self._clients.cannot_reach())
