"""What a worker knows right now: written by its drivers, read by the web server and the demo."""

import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

from consumers.core.merger import Output, View
from consumers.core.metrics import Metrics
from consumers.core.monitor import Monitor
from consumers.core.outbox import home_shard
from consumers.runtime.plan import Plan
from consumers.runtime.state.shard import Shard

STALLED_AFTER_S = 60.0


@dataclass
class Heartbeat:
    """When a driver last made progress, and what it is waiting for."""

    waiting_for: str | None = "start-up"  # None when it is ready.
    beat_s: float = field(default_factory=time.monotonic)

    def beat(self) -> None:
        self.beat_s = time.monotonic()

    @property
    def stalled(self) -> bool:
        return time.monotonic() - self.beat_s > STALLED_AFTER_S


class WorkerState:
    """Drivers replace the dictionaries whole, so readers in other threads need no lock."""

    def __init__(self, plan: Plan) -> None:
        self.plan = plan
        self.metrics = Metrics()
        self.heartbeats: dict[str, Heartbeat] = {}
        self.url = ""  # Where other workers reach this one.
        self.shard_count = 0  # 0 until the merge stage has started here.
        self.shards: dict[int, Shard] = {}  # Those that this worker owns and has recovered.
        self.owners: dict[int, str] = {}  # The URL of each shard's worker.
        self.listeners: list[Callable[[Output], None]] = []  # Told of each delivered output.
        self._show_zeros()
        self.metrics.reload_ok.set(1)
        self.metrics.ready.set_function(
            lambda: not any(p.waiting_for for p in self.heartbeats.values())
        )

    def adopt(self, plan: Plan) -> None:
        """Each driver goes over to it between two checkpoints."""
        self.plan = plan
        self._show_zeros()

    def delivered(self, output: Output) -> None:
        self.metrics.published.labels(self.plan.settings.kafka.topic(output.topic)).inc()
        for listener in self.listeners:
            listener(output)

    def heartbeat(self, driver: str) -> Heartbeat:
        self.heartbeats = {**self.heartbeats, driver: Heartbeat()}
        return self.heartbeats[driver]

    def shards_of(self, monitor: Monitor) -> list[int]:
        if monitor.sharded or not self.shard_count:
            return list(range(self.shard_count))
        return [home_shard(monitor.name, self.shard_count)]

    def views(self) -> Iterator[tuple[Monitor, View]]:
        """A view for each merger on this worker, including those that serve only alert rules."""
        for monitor in self.plan.by_id.values():
            for shard in filter(None, map(self.shards.get, self.shards_of(monitor))):
                if view := shard.view(monitor):
                    yield monitor, view

    def _show_zeros(self) -> None:
        """Prometheus sees no increase in a counter that first appears with a value."""
        metrics, topic = self.metrics, self.plan.settings.kafka.topic
        for stream in self.plan.streams.values():
            for counter in (
                metrics.records,
                metrics.input_bytes,
                metrics.rejected,
                metrics.partial_bytes,
            ):
                counter.labels(stream.name)
            metrics.paused.labels(stream.name)
            metrics.lost.labels(stream.topic)
        metrics.lost.labels(topic("partials"))
        for name in self.plan.monitors:
            metrics.late.labels(name)
            metrics.monitor_errors.labels(name)
        for name in ("estimates", "alerts"):
            metrics.published.labels(topic(name))
        for outcome in ("applied", "refused"):
            metrics.reloads.labels(outcome)
        for stage in ("ingest", "merge"):
            metrics.rebalances.labels(stage)
            metrics.kafka_errors.labels(stage)
