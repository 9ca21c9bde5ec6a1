"""Where readers put what they have made of their input."""

import zlib
from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Callable
from typing import Protocol

from consumers.core.envelope import Envelope
from consumers.core.input import Messages, Reject
from consumers.core.statuses import IngestStatus

MAX_BODY_BYTES = 12 << 20
_ENVELOPE_BYTES = 512 << 10


class Recipient(Protocol):
    """A monitor, as far as sending to its merger goes."""

    id: bytes
    name: str
    spec: bytes


def home_shard(monitor_name: str, shards: int) -> int:
    """The partials partition of a monitor that does not spread itself over all of them."""
    return zlib.crc32(monitor_name.encode()) % shards


class Outbox(ABC):
    """Packs bodies into envelopes. Bodies for one monitor and shard arrive in the order sent."""

    def __init__(self, shards: int, clock: Callable[[], int]) -> None:
        self.shards = shards
        self._clock = clock
        self._waiting: dict[tuple[Recipient, int], list[bytes]] = defaultdict(list)
        self._sizes: dict[tuple[Recipient, int], int] = defaultdict(int)
        self._statuses: dict[Recipient, IngestStatus] = {}

    def send(self, monitor: Recipient, body: bytes, shard: int | None = None) -> None:
        """Queue at most MAX_BODY_BYTES for the monitor's merger, by default on its home shard."""
        route = monitor, home_shard(monitor.name, self.shards) if shard is None else shard
        self._waiting[route].append(body)
        self._sizes[route] += len(body)
        if self._sizes[route] >= _ENVELOPE_BYTES:
            self._post(route)

    def attach(self, monitor: Recipient, status: IngestStatus) -> None:
        """Let it go with the monitor's next envelope."""
        self._statuses[monitor] = status

    def flush(self) -> None:
        for route in list(self._waiting):
            self._post(route)

    def _post(self, route: tuple[Recipient, int]) -> None:
        monitor, shard = route
        del self._sizes[route]
        envelope = Envelope(monitor.id, monitor.spec, self._clock(), self._waiting.pop(route))
        envelope.status = self._statuses.pop(monitor, None)
        self.deliver(shard, envelope)

    @abstractmethod
    def deliver(self, shard: int, envelope: Envelope) -> None: ...

    @abstractmethod
    def reject(self, partition: int, messages: Messages, reject: Reject) -> None:
        """Report a skipped record as a dead letter."""
