"""The streams and monitors that a worker runs."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property

from consumers.core.config.alert import AlertConfig
from consumers.core.config.settings import Settings
from consumers.core.config.stream import StreamConfig
from consumers.core.errors import ConfigError, printable, suggest
from consumers.core.format import Format
from consumers.core.merger import Merger, MergerContext
from consumers.core.metrics import Metrics
from consumers.core.monitor import Monitor
from consumers.core.outbox import Outbox
from consumers.core.reader import Checkpoint, Reader, ReaderContext
from consumers.core.statuses import Statuses


@dataclass(eq=False)
class Stream:
    config: StreamConfig
    format: Format
    monitors: list[Monitor] = field(default_factory=list)

    @property
    def name(self) -> str:
        return self.config.name

    @property
    def topic(self) -> str:
        return self.format.topic

    def reader(
        self,
        partition: int,
        outbox: Outbox,
        metrics: Metrics,
        saved: Checkpoint,
        now_ms: int,
        topic_id: str = "",
    ) -> Reader:
        context = ReaderContext(self.format, self.monitors, partition, outbox, metrics, topic_id)
        return self.monitors[0].reader_type(context, saved, now_ms)


@dataclass(eq=False)
class Plan:
    settings: Settings
    rebuild: Callable[[bytes], Monitor]  # From a `spec`, as sent by a worker with another config.
    streams: dict[str, Stream] = field(default_factory=dict)
    monitors: dict[str, Monitor] = field(default_factory=dict)
    # By monitor id, the mergers that also run alert rules.
    mergers: dict[bytes, Callable[[MergerContext, bytes | None], Merger]] = field(
        default_factory=dict
    )
    alerts: list[AlertConfig] = field(default_factory=list)
    statuses: Statuses = field(default_factory=Statuses)  # As this worker's shards hear them.

    @cached_property
    def by_id(self) -> dict[bytes, Monitor]:
        """All that run, including those that exist only to serve an alert rule."""
        return {m.id: m for stream in self.streams.values() for m in stream.monitors}

    def stream(self, name: str | None) -> Stream:
        """The named stream, or the only one."""
        if not name and len(self.streams) == 1:
            return next(iter(self.streams.values()))
        if name not in self.streams:
            problem = f'no stream "{printable(name)}"' if name else "say which stream is meant"
            raise ConfigError(f"{problem}. {suggest(name or '', self.streams)}")
        return self.streams[name]

    def merger(self, monitor: Monitor, context: MergerContext, saved: bytes | None) -> Merger:
        return self.mergers.get(monitor.id, monitor.merger)(context, saved)
