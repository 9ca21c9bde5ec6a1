"""confluent-kafka clients, built from the [kafka] section."""

import logging
import threading
from collections.abc import Callable
from typing import Any

from confluent_kafka import Consumer, KafkaError, Message, Producer
from confluent_kafka.admin import AdminClient

from consumers.config.kafka import KafkaConfig
from consumers.config.security import SecurityConfig
from consumers.errors import UserError, printable
from consumers.kafka.admin import Admin
from consumers.kafka.refusals import refusal
from consumers.logs import Throttle

log = logging.getLogger(__name__)

MAX_MESSAGE_BYTES = 16 << 20


class Stopping(Exception):
    """The worker was told to stop while it waited for the broker."""


class Clients:
    def __init__(self, config: KafkaConfig) -> None:
        self.config = config
        self._security = _security_settings(config.security)
        self._last_error = ""
        self._refusal: str | None = None
        self._throttle = Throttle(log)

    def admin(self) -> AdminClient:
        return Admin(self._settings(), self.consumer)

    def consumer(self, group: str, **settings: Any) -> Consumer:
        fixed = {
            "group.id": group,
            "enable.auto.commit": False,
            "enable.auto.offset.store": False,
            "auto.offset.reset": "error",
            "enable.partition.eof": True,
            "fetch.wait.max.ms": 100,
            # Few, long runs from one partition decode faster than many short ones.
            "max.partition.fetch.bytes": 4 << 20,
            "fetch.max.bytes": 8 << 20,
            "queued.max.messages.kbytes": 32 << 10,
            "fetch.queue.backoff.ms": 5,
        }
        return Consumer(self._settings() | fixed | _dotted(settings))

    def producer(self, **settings: Any) -> Producer:
        fixed = {
            "enable.idempotence": True,
            "compression.type": "lz4",
            "message.max.bytes": MAX_MESSAGE_BYTES,
            "message.timeout.ms": 0,
            "queue.buffering.max.kbytes": 32 << 10,
        }
        return Producer(self._settings() | fixed | _dotted(settings))

    def cannot_reach(self) -> str:
        # A listener that expects another protocol hangs up, which librdkafka does not report.
        cause = self._last_error or (
            "no answer; if the broker is up, check that its listener speaks "
            f"{self.config.security.protocol}, the protocol in [kafka.security]"
        )
        return f"cannot reach Kafka at {self.config.bootstrap} ({cause})"

    def raise_if_refused(self) -> None:
        """For start-up, when waiting cannot help if the credentials or certificates are wrong."""
        if self._refusal:
            raise UserError(f"cannot connect to Kafka at {self.config.bootstrap}: {self._refusal}")

    def unreachable(self) -> None:
        self._throttle.warn("unreachable", "%s; retrying", self.cannot_reach())

    def _settings(self) -> dict[str, Any]:
        return {
            "bootstrap.servers": ",".join(self.config.servers),
            "client.id": "sketchwatch",
            "reconnect.backoff.max.ms": 1000,
            "topic.metadata.refresh.interval.ms": 5000,
            "allow.auto.create.topics": False,
            "error_cb": self._on_error,
            "log_level": 7 if log.isEnabledFor(logging.DEBUG) else 0,
            **self._security,
        }

    def _on_error(self, error: KafkaError) -> None:
        if error.code() != KafkaError._ALL_BROKERS_DOWN:
            refused = refusal(error, self.config.security)
            self._refusal = refused or self._refusal
            self._last_error = refused or printable(error.str(), 300)


def _security_settings(security: SecurityConfig) -> dict[str, Any]:
    settings: dict[str, Any] = {"security.protocol": security.protocol}
    if security.uses_sasl:
        settings["sasl.mechanism"] = security.mechanism
        settings["sasl.username"], settings["sasl.password"] = security.login()
    if security.uses_tls:
        security.tls_context()  # librdkafka would not say which file is at fault, or why.
        settings |= {
            "ssl.ca.location": security.ca_file,
            "ssl.certificate.location": security.cert_file,
            "ssl.key.location": security.key_file,
            "ssl.key.password": security.key_passphrase(),
            "ssl.endpoint.identification.algorithm": "https" if security.check_hostname else "none",
        }
    return {name: value for name, value in settings.items() if value}


def _dotted(settings: dict[str, Any]) -> dict[str, Any]:
    return {name.replace("_", "."): value for name, value in settings.items()}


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


def pause(stop: threading.Event, seconds: float) -> None:
    if stop.wait(seconds):
        raise Stopping
