"""The metrics of the worker's process."""

import time
from collections.abc import Iterator

from prometheus_client import CollectorRegistry, ProcessCollector
from prometheus_client.core import GaugeMetricFamily, Metric

_START_TIME = "sketchwatch_process_start_time_seconds"


class ProcessMetrics:
    """Prometheus's usual ones, but with a start time that moves when a worker restarts itself.

    It does that by `exec`, which leaves the system's record of the start as it was.
    """

    def __init__(self, registry: CollectorRegistry) -> None:
        self._started_s = time.time()
        self._system = ProcessCollector(namespace="sketchwatch", registry=None)
        registry.register(self)

    def collect(self) -> Iterator[Metric]:
        yield from (metric for metric in self._system.collect() if metric.name != _START_TIME)
        yield GaugeMetricFamily(_START_TIME, "When the worker last started.", self._started_s)
