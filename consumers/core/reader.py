"""The ingest side of a stream: one reader for each source partition or file."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

from consumers.core.config.stream import StreamConfig
from consumers.core.format import Format
from consumers.core.input import Messages, Reject
from consumers.core.metrics import Metrics
from consumers.core.outbox import Outbox, Recipient


class Checkpoint(NamedTuple):
    """What is committed to Kafka: where to read again from, and at most 4 kB of metadata."""

    offset: int
    metadata: str = ""


@dataclass(frozen=True)
class ReaderContext:
    format: Format
    monitors: Sequence[Recipient]  # Of the kinds whose `reader_type` this is.
    partition: int
    outbox: Outbox
    metrics: Metrics
    topic_id: str = ""  # Tells a topic from an earlier one of the same name. Files have none.
    urgent: frozenset[bytes] = frozenset()  # The ids of the monitors for which an alert may wait.

    @property
    def stream(self) -> StreamConfig:
        return self.format.stream


class Reader(ABC):
    """Turns messages into bodies for mergers, and keeps nothing that the log cannot rebuild.

    The driver calls `read` as messages come. About twice a second it calls `flush`, waits until
    all that was sent is delivered, commits `checkpoint()`, and, if that worked, calls `announce`.
    After a crash or a rebalance a new reader starts from the last checkpoint, and a stopped worker
    may wake and send stale bodies, so mergers must recognise repeats.
    """

    def __init__(self, context: ReaderContext, saved: Checkpoint, now_ms: int) -> None:
        self.context = context
        self.position = saved.offset  # The next offset to read.
        self.resumed_at = saved.offset  # How far the last owner is known to have read.

    @abstractmethod
    def read(self, messages: Messages, now_ms: int) -> None:
        """Take in at least one message, and move `position` past the last."""

    def succeed(self, last: Self) -> None:
        """It takes the place of this reader, after a reload."""

    def isolate(
        self, messages: Messages, error: Exception, read: Callable[[Messages], None]
    ) -> None:
        """Narrow an error down to its message, which is rejected, by reading each half again."""
        first, stop = int(messages.offsets[0]), int(messages.offsets[-1]) + 1
        if len(messages) > 1:
            middle = int(messages.offsets[len(messages) // 2])
            read(messages.between(first, middle))
            read(messages.between(middle, stop))
            return
        if first >= self.resumed_at:
            reason = f"sketchwatch failed on it: {error!r}"
            self.context.outbox.reject(self.context.partition, messages, Reject(0, reason))
        self.position = stop

    def flush(self, now_ms: int) -> None:
        """Send whatever the next checkpoint depends on."""

    def checkpoint(self) -> Checkpoint:
        return Checkpoint(self.position)

    def announce(self, partitions: int, now_ms: int) -> None:
        """Send what may be said only once it is committed. The topic has this many partitions."""

    def caught_up(self, since_ms: int, checked_ms: int) -> None:
        """All that the partition held at `checked_ms` has been read.

        The broker has answered without a break since `since_ms`, so a pause after then is real.
        """

    def skip_to(self, offset: int) -> None:
        """The records before `offset` were deleted before they were read."""
        self.position = offset

    def rewind_to(self, offset: int) -> None:
        """The log was cut back to `offset`, so later offsets will be used again."""
        self.position = self.resumed_at = min(self.position, offset)

    def failed(self) -> None:
        """`read` raised after it had moved `position`, so records before there may be missing."""

    def finish(self, now_ms: int) -> None:
        """The file has ended. `flush` and `announce` follow once more."""
