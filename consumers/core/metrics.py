"""The pipeline's Prometheus metrics. Each label has a bounded number of values."""

from typing import TypeVar, cast

from prometheus_client import (
    CollectorRegistry,
    Counter,
    Gauge,
    disable_created_metrics,
)
from prometheus_client.registry import Collector

from consumers.core.process_metrics import ProcessMetrics

disable_created_metrics()

C = TypeVar("C", bound=Collector)


class Metrics:
    def __init__(self) -> None:
        self.registry = CollectorRegistry()
        self._counters: dict[str, Counter] = {}
        self._collectors: dict[type, Collector] = {}
        ProcessMetrics(self.registry)
        counter, gauge = self.counter, self._gauge
        self.records = counter("records", "Records decoded.", "stream")
        self.input_bytes = counter("input_bytes", "Bytes of messages read.", "stream")
        self.rejected = counter("rejected_records", "Records skipped as unreadable.", "stream")
        self.late = counter("late_records", "Records that came after their window.", "monitor")
        self.lost = counter("lost_messages", "Messages deleted before they were read.", "topic")
        self.partial_bytes = counter("partial_bytes", "Bytes sent to the merge stage.", "stream")
        self.published = counter("published_messages", "Results and alerts delivered.", "topic")
        self.rebalances = counter("rebalances", "Changes of assigned partitions.", "stage")
        self.kafka_errors = counter("kafka_errors", "Kafka errors that were retried.", "stage")
        self.alertmanager_failures = counter("alertmanager_failures", "Failed deliveries.")
        self.monitor_errors = counter("monitor_errors", "Failures inside a monitor.", "monitor")
        self.truncated = counter("truncated_messages", "Outputs cut to the message limit.", "topic")
        self.recreated = counter("recreated_topics", "Own topics made again.", "topic")
        self.reloads = counter("reloads", "Reloads that were applied or refused.", "outcome")
        self.reload_ok = gauge("reload_ok", "0 while a changed config or file is refused.")
        self.restart_needed = gauge("restart_needed", "1 if a change waits for a restart.")
        self.snmp_up = gauge("snmp_up", "1 if the router answered its last poll.", "router")
        self.missing_replicas = gauge("missing_replicas", "Replicas that a topic lacks.", "topic")
        self.ready = gauge("ready", "1 if /readyz passes.")
        self.lag = gauge("lag_messages", "Messages not yet read.", "stream", "partition")
        self.merge_lag = gauge("merge_lag_messages", "Partials not yet applied.", "partition")
        self.paused = gauge("ingest_paused", "1 while ingest waits for the merge stage.", "stream")
        self.state_bytes = gauge("state_bytes", "The size of the state directory.")

    def counter(self, name: str, meaning: str, *labels: str) -> Counter:
        """The counter sketchwatch_<name>_total, made on first use."""
        if name not in self._counters:
            self._counters[name] = Counter(
                name, meaning, labels, "sketchwatch", registry=self.registry
            )
        return self._counters[name]

    def collector(self, kind: type[C]) -> C:
        """The worker's one collector of this class, made on first use."""
        made = kind()
        if self._collectors.setdefault(kind, made) is made:  # Streams start in parallel threads.
            self.registry.register(made)
        return cast(C, self._collectors[kind])

    def most_late(self) -> int:
        """The late records of the monitor that has the most: each counts the same records."""
        return int(max(by_label(self.late, "monitor").values(), default=0))

    def _gauge(self, name: str, meaning: str, *labels: str) -> Gauge:
        return Gauge(name, meaning, labels, "sketchwatch", registry=self.registry)


def by_label(metric: Counter | Gauge, label: str) -> dict[str, float]:
    """A metric's values, summed for each value of one label."""
    sums: dict[str, float] = {}
    for family in metric.collect():
        for sample in family.samples:
            sums[sample.labels[label]] = sums.get(sample.labels[label], 0) + sample.value
    return sums


def total(metric: Counter | Gauge) -> int:
    return int(sum(sample.value for family in metric.collect() for sample in family.samples))
