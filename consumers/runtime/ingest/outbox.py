"""Produces ingest's partials and dead letters to their topics."""

import base64
import logging
from contextlib import suppress
from typing import Any

import msgspec

from consumers.core.config.kafka import KafkaConfig
from consumers.core.envelope import Envelope
from consumers.core.errors import printable
from consumers.core.input import Messages, Reject
from consumers.core.logs import Throttle
from consumers.core.messages.dead_letters import DeadLetter
from consumers.core.metrics import Metrics
from consumers.core.outbox import Outbox
from consumers.core.units import now_ms
from consumers.runtime import pieces
from consumers.runtime.ingest.backlog import Backlog
from consumers.runtime.kafka.sender import Sender
from consumers.runtime.plan import Stream

log = logging.getLogger(__name__)

_QUOTED_BYTES = 64 << 10


class KafkaOutbox(Outbox):
    def __init__(
        self, stream: Stream, config: KafkaConfig, shards: int, sender: Sender, metrics: Metrics
    ) -> None:
        super().__init__(shards, now_ms)
        self._stream, self._sender = stream, sender
        self._partials, self._dead_letters = config.topic("partials"), config.topic("dead-letters")
        self._partial_bytes = metrics.partial_bytes.labels(stream.name)
        self._rejected = metrics.rejected.labels(stream.name)
        self._throttle = Throttle(log, 60)
        self._backlogs = [Backlog() for _ in range(shards)]
        self._value_bytes = config.value_bytes
        # Not sent yet, since more records of the same message may be rejected.
        self._dead_letter: DeadLetter | None = None

    def deliver(self, shard: int, envelope: Envelope) -> None:
        for value in pieces.split(envelope, self._value_bytes):
            self._sender.send(self._partials, value, partition=shard)
            self._partial_bytes.inc(len(value))
            self._backlogs[shard].sent(len(value))

    def flush(self) -> None:
        super().flush()
        self._send_dead_letter()

    def drain(self) -> None:
        """Return once the broker has acknowledged everything."""
        self.flush()
        self._sender.drain()
        for shard, backlog in enumerate(self._backlogs):
            backlog.delivered(self._sender.last_offsets.get((self._partials, shard), 0))

    def backlog_bytes(self, shard: int, applied_offset: int) -> float:
        return self._backlogs[shard].estimate(applied_offset)

    def reject(self, partition: int, messages: Messages, reject: Reject) -> None:
        """One dead letter per message, with its first reason. Its rejects must be consecutive."""
        topic, offset = self._stream.topic, int(messages.offsets[reject.message])
        self._rejected.inc()
        if self._dead_letter and (self._dead_letter.partition, self._dead_letter.offset) == (
            partition,
            offset,
        ):
            self._dead_letter.records += 1
            return
        self._send_dead_letter()
        value, reason = messages.value(reject.message), printable(reject.reason, 500)
        self._dead_letter = DeadLetter(
            stream=self._stream.name,
            topic=topic,
            partition=partition,
            offset=offset,
            reason=reason,
            size=len(value),
            **_quote(value[: min(_QUOTED_BYTES, self._value_bytes // 4)]),
        )
        message = "skipped a record of %s[%d] at offset %d: %s. See the topic %s"
        self._throttle.warn("reject", message, topic, partition, offset, reason, self._dead_letters)

    def _send_dead_letter(self) -> None:
        letter, self._dead_letter = self._dead_letter, None
        if letter:
            key = f"{letter.topic}/{letter.partition}/{letter.offset}"
            self._sender.send(self._dead_letters, msgspec.json.encode(letter), key=key)


def _quote(value: bytes) -> dict[str, Any]:
    """As text, unless JSON's escapes, of up to six bytes for one, would more than double it."""
    with suppress(UnicodeDecodeError):
        text = value.decode()
        if len(msgspec.json.encode(text)) <= 2 * len(value) + 64:
            return {"value": text}
    return {"value_base64": base64.b64encode(value).decode()}
