"""The streams and monitors that a worker runs."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, TypeVar, cast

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
from consumers.events.monitor import WindowMonitor

M = TypeVar("M", bound=Monitor)
MergerFactory = Callable[[MergerContext, bytes | None], Merger]


@dataclass(frozen=True, eq=False)
class Stream:
    config: StreamConfig
    format: Format
    monitors: tuple[Monitor, ...]  # With those that exist only to serve an alert rule.
    urgent: frozenset[bytes] = frozenset()  # The ids of those for which an alert may wait.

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
        context = ReaderContext(
            self.format, self.monitors, partition, outbox, metrics, topic_id, self.urgent
        )
        return self.monitors[0].reader_type(context, saved, now_ms)


@dataclass(frozen=True, eq=False)
class Plan:
    settings: Settings
    rebuild: Callable[[bytes], Monitor]  # From a `spec`, as sent by a worker with another config.
    streams: Mapping[str, Stream]
    monitors: Mapping[str, Monitor]  # By name, in the order of the config.
    mergers: Mapping[bytes, MergerFactory]  # By monitor id, those that also run alert rules.
    alerts: tuple[AlertConfig, ...]
    statuses: Statuses = field(default_factory=Statuses)  # As this worker's shards hear them.
    warnings: tuple[str, ...] = ()  # Of what the config allows, but cannot mean.

    @cached_property
    def by_id(self) -> dict[bytes, Monitor]:
        """All that run, including those that exist only to serve an alert rule."""
        return {m.id: m for stream in self.streams.values() for m in stream.monitors}

    @cached_property
    def by_lineage(self) -> dict[bytes, Monitor]:
        return {monitor.lineage: monitor for monitor in self.by_id.values()}

    @cached_property
    def windowed(self) -> dict[str, WindowMonitor[Any]]:
        """Those that publish a result for each window."""
        return self.of_kind(cast(Any, WindowMonitor))

    def of_kind(self, kind: type[M]) -> dict[str, M]:
        return {name: m for name, m in self.monitors.items() if isinstance(m, kind)}

    def stream(self, name: str | None) -> Stream:
        return self.streams[stream_named(name, self.streams)]

    def merger(self, monitor: Monitor, context: MergerContext, saved: bytes | None) -> Merger:
        return self.mergers.get(monitor.id, monitor.merger)(context, saved)


def stream_named(name: str | None, names: Collection[str]) -> str:
    """That name, or without one, the name of the only stream."""
    if not name and len(names) == 1:
        return next(iter(names))
    if name is None or name not in names:
        problem = f'no stream "{printable(name)}"' if name else "say which stream is meant"
        raise ConfigError(f"{problem}. {suggest(name or '', names)}")
    return name
