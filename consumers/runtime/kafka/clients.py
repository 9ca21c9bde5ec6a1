"""confluent-kafka clients, built from the [kafka] section."""

import logging
import threading
from collections.abc import Callable
from typing import Any, TypeVar

from confluent_kafka import Consumer, KafkaError, KafkaException, Producer, TopicPartition
from confluent_kafka.admin import AdminClient

from consumers.core.config.kafka import KafkaConfig
from consumers.core.config.security import SecurityConfig
from consumers.core.errors import ConfigError, RestartNeeded, UserError, printable
from consumers.core.logs import Throttle
from consumers.runtime.kafka.oauth import TokenSource
from consumers.runtime.kafka.refusals import refusal

log = logging.getLogger(__name__)

MAX_MESSAGE_BYTES = 16 << 20

C = TypeVar("C")


class Stopping(Exception):
    """The worker was told to stop while it waited for the broker."""


class Clients:
    def __init__(self, config: KafkaConfig) -> None:
        self.config = config
        self._security = _security_settings(config.security)
        self._last_error = ""
        self._refusal: str | None = None
        self._fatal: str | None = None
        self._throttle = Throttle(log)

    def admin(self) -> AdminClient:
        return self._make(AdminClient, {})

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
        return self._make(Consumer, fixed | _dotted(settings))

    def producer(self, **settings: Any) -> Producer:
        fixed = {
            "enable.idempotence": True,
            "compression.type": self.config.compression or "lz4",
            "batch.size": min(self.config.value_bytes, 1_000_000),
            "message.max.bytes": self.config.max_message_bytes,
            "message.timeout.ms": 0,
            "queue.buffering.max.kbytes": 32 << 10,
        }
        return self._make(Producer, fixed | _dotted(settings))

    def cannot_reach(self) -> str:
        # A listener that expects another protocol hangs up, which librdkafka does not report.
        cause = self._last_error or (
            "no answer; if the broker is up, check that its listener speaks "
            f"{self.config.security.protocol}, the protocol in [kafka.security]"
        )
        return f"cannot reach Kafka at {self.config.bootstrap} ({cause})"

    def raise_if_refused(self) -> None:
        """For start-up, when waiting cannot help if the credentials or certificates are wrong."""
        if self.config.security.uses_oauth:
            try:
                TokenSource(self.config.security).token()
            except OSError as error:
                self._last_error = str(error)
        if self._refusal:
            raise UserError(f"cannot connect to Kafka at {self.config.bootstrap}: {self._refusal}")

    def raise_if_fatal(self) -> None:
        """A client that has reported a fatal error never works again."""
        if self._fatal:
            raise RestartNeeded(f"a Kafka client failed for good: {self._fatal}")

    def unreachable(self) -> None:
        self._throttle.warn("unreachable", "%s; retrying", self.cannot_reach())

    def _make(self, kind: Callable[[dict[str, Any]], C], settings: dict[str, Any]) -> C:
        try:
            return kind(self._settings() | settings | self.config.client_settings)
        except KafkaException as error:
            if not self.config.client:
                raise
            raise ConfigError(f"[kafka.client]: {printable(error.args[0].str(), 300)}") from None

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
        if error.fatal() or error.code() == KafkaError._FATAL:
            self._fatal = self._fatal or printable(error.str(), 300)
        if error.code() != KafkaError._ALL_BROKERS_DOWN:
            refused = refusal(error, self.config.security)
            self._refusal = refused or self._refusal
            self._last_error = refused or printable(error.str(), 300)


def _security_settings(security: SecurityConfig) -> dict[str, Any]:
    settings: dict[str, Any] = {"security.protocol": security.protocol}
    if security.uses_sasl:
        settings["sasl.mechanism"] = security.mechanism
    if security.uses_oauth:
        client_id, secret = security.oauth_login()
        security.token_tls_context()
        settings |= {
            "sasl.oauthbearer.method": "oidc",
            "sasl.oauthbearer.token.endpoint.url": security.token_url,
            "sasl.oauthbearer.client.id": client_id,
            "sasl.oauthbearer.client.secret": secret,
            "sasl.oauthbearer.scope": security.scope,
            "sasl.oauthbearer.extensions": security.extensions,
            "https.ca.location": security.token_ca_file,
        }
    elif security.uses_sasl:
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


def committed(
    consumer: Consumer, partitions: list[TopicPartition], timeout_s: float
) -> list[TopicPartition]:
    """The group's offsets. Raises KafkaException if any one of them is not to be had."""
    found: list[TopicPartition] = consumer.committed(partitions, timeout=timeout_s)
    for error in filter(None, (partition.error for partition in found)):
        raise KafkaException(error)
    return found


def pause(stop: threading.Event, seconds: float) -> None:
    if stop.wait(seconds):
        raise Stopping
