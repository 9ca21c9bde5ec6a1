"""The merge side of a monitor: one merger for each monitor on each shard that it uses."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal, NamedTuple

from consumers.core.input import Messages
from consumers.core.messages import Message
from consumers.core.messages.alerts import Alert
from consumers.core.messages.results import WindowResult
from consumers.core.metrics import Metrics
from consumers.core.store import Store

# (topic, partition, first offset, offset past the last) -> those messages, read again.
# Raises InputError when they are gone.
Reread = Callable[[str, int, int, int], Iterator[Messages]]


class Output(NamedTuple):
    """A message for users. One that repeats after a crash has the same key and content."""

    topic: Literal["estimates", "alerts"]
    key: str
    message: Message


@dataclass(frozen=True)
class MergerContext:
    store: Store
    shard: int
    shards: int
    publish: Callable[[Output], None]
    metrics: Metrics
    reread: Reread
    scratch: Path  # For local caches that can be rebuilt from the facts. It may not exist yet.


@dataclass
class View:
    """What a merger shows to /metrics, the API and the live page."""

    latest: Message | None = None  # The last final result.
    current: WindowResult | None = None  # The result so far of the window that is still open.
    alerts: list[Alert] = field(default_factory=list)  # Those that are firing.
    recent: list[Message] = field(default_factory=list)  # The last outputs that are not windows.
    watermark_ms: int | None = None
    grace_ms: int = 0


class Merger(ABC):
    """A deterministic function of its envelopes: no clock, no randomness, no other input.

    Large state lives in `context.store`, and small state that changes lives in `save()`. After a
    crash a new merger gets the last saved state and facts, then the envelopes that came after.
    """

    def __init__(self, context: MergerContext, saved: bytes | None) -> None:
        self.context = context

    @abstractmethod
    def apply(self, bodies: list[bytes], sent_ms: int) -> None:
        """Take in one envelope, and publish whatever follows from it."""

    @abstractmethod
    def save(self) -> bytes: ...

    @abstractmethod
    def view(self) -> View:
        """Must not change what `apply` does next."""

    def missed(self) -> None:
        """Envelopes were deleted from the partials topic before they were read."""

    def drop_rules(self) -> None:
        """Its last alert rule has left the config: resolve the alerts, and forget them."""

    def finish(self) -> None:
        """All files have been replayed: report what is still unfinished."""

    def close(self) -> None:
        """Release local resources. The merger is not used again."""
