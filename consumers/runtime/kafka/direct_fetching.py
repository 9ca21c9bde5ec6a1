"""Fetches a topic's partitions from their leaders, with no object made for each message.

librdkafka allocates, queues and frees each message, which costs more than sketching it. This reads
only the usual case: plain connections, steady leaders and no transactions. For anything else it
raises DirectFetchError, and librdkafka goes on from the last message that was delivered.
"""

import selectors
import socket
import struct
import time
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from confluent_kafka import KafkaError

from consumers.core.config.kafka import KafkaConfig
from consumers.core.input import Messages
from consumers.runtime.kafka.fetching import FetchEvent
from consumers.runtime.kafka.record_batches import (
    COUNT,
    EPOCH,
    NEXT_OFFSET,
    DirectFetchError,
    find_batches,
    messages_in,
)
from sketches.extension import Array, byte_view

Address = tuple[str, int]

_FETCH, _VERSION, _READ_COMMITTED = 1, 11, 1  # Kafka 2.3 and later have this version.
_WAIT_MS = 100
_TIMEOUT_S = 2
_FEWEST_BYTES, _MOST_BYTES, _LARGEST_RESPONSE = 1 << 20, 12 << 20, 64 << 20
_END = KafkaError(KafkaError._PARTITION_EOF)


def can_fetch_directly(config: KafkaConfig) -> bool:
    return config.security.protocol == "PLAINTEXT" and not config.client_settings


class _Leader:
    """A connection that always has one request under way."""

    def __init__(self, address: Address) -> None:
        self.partitions: list[int] = []  # A broker serves them in order, until the answer is full.
        self.socket = socket.create_connection(address, _TIMEOUT_S)
        self.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self.asked_s = 0.0

    def ask(self, topic: str, offsets: Mapping[int, int], size: int) -> None:
        parts = [
            struct.pack(">hhi", _FETCH, _VERSION, 0),
            _string("sketchwatch"),
            # No replica; no fetch session; one topic.
            struct.pack(">iiiibiii", -1, _WAIT_MS, size // 2, size, _READ_COMMITTED, 0, -1, 1),
            _string(topic),
            struct.pack(">i", len(self.partitions)),
            *(struct.pack(">iiqqi", n, -1, offsets[n], -1, size) for n in self.partitions),
            struct.pack(">i", 0),  # No partitions to forget,
            _string(""),  # and no rack.
        ]
        self.socket.sendall(struct.pack(">i", sum(map(len, parts))) + b"".join(parts))
        self.asked_s = time.monotonic()

    def answer(self) -> Iterator[tuple[int, int, Array]]:
        """Each partition, the offset at which it ends, and its record batches."""
        (size,) = struct.unpack(">I", self._receive(4).data)
        if size > _LARGEST_RESPONSE:
            raise DirectFetchError(f"an answer of {size:,} bytes")
        data, at = self._receive(size), 0

        def take(layout: str) -> tuple[Any, ...]:
            nonlocal at
            at += struct.calcsize(layout)
            return struct.unpack_from(layout, data.data, at - struct.calcsize(layout))

        _require_no_error(take(">8xh8x")[0])
        take(f">{take('>H')[0]}x")  # The topic's name.
        for _ in range(take(">i")[0]):
            partition, error, end, aborted = take(">ih8xq8xi")
            _require_no_error(error)
            if aborted > 0:
                raise DirectFetchError("a transaction")
            length = max(take(">4xi")[0], 0)
            yield partition, end, data[at : at + length]
            at += length

    def _receive(self, size: int) -> Array:
        buffer, filled = np.empty(size, np.uint8), 0
        while filled < size:
            if not (count := self.socket.recv_into(buffer.data[filled:])):
                raise DirectFetchError("the broker closed the connection")
            filled += count
        return byte_view(buffer)


class DirectFetcher:
    def __init__(
        self,
        topic: str,
        leaders: Mapping[int, Address],
        offsets: Mapping[int, int],
        epochs: dict[int, int],
        batch_size: int,
    ) -> None:
        """`epochs` has the leader epoch of each partition's last message. It is updated."""
        self._topic, self._offsets, self._epochs = topic, dict(offsets), epochs
        self._batch_size, self._size = batch_size, _FEWEST_BYTES
        self._selector = selectors.DefaultSelector()
        self._leaders: dict[Address, _Leader] = {}
        self._pending: Iterator[tuple[int, Messages] | FetchEvent] = iter(())
        self._ends: dict[int, int] = {}  # As last reported.
        try:
            for partition in self._offsets:
                if (address := leaders[partition]) not in self._leaders:
                    self._leaders[address] = leader = _Leader(address)
                    self._selector.register(leader.socket, selectors.EVENT_READ, leader)
                self._leaders[address].partitions.append(partition)
            for leader in self._leaders.values():
                leader.ask(self._topic, self._offsets, self._size)
        except (OSError, KeyError) as error:
            self.close()
            raise DirectFetchError(f"no leader to connect to: {error!r}") from None

    def fetch(self, timeout_s: float) -> tuple[list[tuple[int, Messages]], list[FetchEvent]]:
        """Like Fetcher.fetch. After a DirectFetchError, only `close` may be called."""
        try:
            found = next(self._pending, None)
            if found is None:
                self._pending = self._next_answer(timeout_s)
                found = next(self._pending, None)
        except (OSError, struct.error, KeyError) as error:
            raise DirectFetchError(repr(error)) from None
        return ([], [found]) if isinstance(found, FetchEvent) else ([found] if found else [], [])

    def close(self) -> None:
        self._selector.close()
        for leader in self._leaders.values():
            leader.socket.close()

    def _next_answer(self, timeout_s: float) -> Iterator[tuple[int, Messages] | FetchEvent]:
        ready = [key.data for key, _ in self._selector.select(timeout_s)]
        for leader in self._leaders.values():
            if leader not in ready and time.monotonic() - leader.asked_s > _TIMEOUT_S:
                raise DirectFetchError("a broker did not answer")
        if not ready:
            return
        leader = min(ready, key=lambda waiting: waiting.asked_s)
        found = [(n, end, data, find_batches(data)) for n, end, data in leader.answer()]
        firsts = dict(self._offsets)
        for partition, _, data, batches in found:
            if len(batches):
                self._advance(partition, data, batches)
                leader.partitions.remove(partition)
                leader.partitions.append(partition)
        # The broker serves the next request while this answer is decoded.
        leader.ask(self._topic, self._offsets, self._size)
        for partition, end, data, batches in found:
            for messages in messages_in(data, batches) if len(batches) else ():
                # The first batch may begin before the offset that was asked for.
                first = int(messages.offsets.searchsorted(firsts[partition]))
                for start in range(first, len(messages), self._batch_size):
                    yield partition, messages.take(slice(start, start + self._batch_size))
            if self._offsets[partition] == end != self._ends.get(partition):
                self._ends[partition] = end
                yield FetchEvent(partition, end, _END)

    def _advance(self, partition: int, data: Array, batches: Array) -> None:
        # Under a new leader the log may have been cut back and refilled, which librdkafka checks.
        known = self._epochs.get(partition, -1)
        if (batches[:, EPOCH] != (batches[0, EPOCH] if known < 0 else known)).any():
            raise DirectFetchError("a new leader")
        self._epochs[partition] = int(batches[0, EPOCH])
        self._offsets[partition] = max(int(batches[-1, NEXT_OFFSET]), self._offsets[partition])
        wanted = len(data) * self._batch_size * 9 // 10 // max(int(batches[:, COUNT].sum()), 1)
        self._size = min(max(wanted, _FEWEST_BYTES), _MOST_BYTES)


def _string(text: str) -> bytes:
    return struct.pack(">h", len(text.encode())) + text.encode()


def _require_no_error(code: int) -> None:
    if code:
        raise DirectFetchError(KafkaError(code).str())
