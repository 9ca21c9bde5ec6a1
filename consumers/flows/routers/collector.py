"""A worker's views of its streams, and their Prometheus series."""

from collections.abc import Iterator
from typing import get_args

from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from consumers.core.messages.routers import ExportProblem
from consumers.core.units import epoch_ms, now_ms
from consumers.flows.routers.view import RouterView

_LABELS = ("stream", "router", "name")


class RouterViews(Collector):
    def __init__(self) -> None:
        self.by_stream: dict[str, RouterView] = {}

    def collect(self) -> Iterator[Metric]:
        def gauge(name: str, meaning: str, labels: tuple[str, ...] = _LABELS) -> GaugeMetricFamily:
            return GaugeMetricFamily(f"sketchwatch_{name}", meaning, labels=labels)

        flows = CounterMetricFamily("sketchwatch_router_flows", "Flows decoded.", labels=_LABELS)
        seen = gauge("router_last_seen_timestamp_seconds", "When its last flow reached Kafka.")
        rate = gauge("router_sampling_rate", "The sampling rate in use.")
        offset = gauge("router_clock_offset_seconds", "Its flows' dates less their arrival.")
        problems = gauge("router_warning", "1 if it has this problem.", (*_LABELS, "problem"))
        for stream, view in list(self.by_stream.items()):
            listing = view.listing(now_ms())
            for router in listing.routers:
                labels = [stream, router.address or "", router.name or ""]
                flows.add_metric(labels, router.flows)
                seen.add_metric(labels, epoch_ms(router.last_seen) / 1000)
                rate.add_metric(labels, router.sampling_rate)
                if router.clock_offset_seconds is not None:
                    offset.add_metric(labels, router.clock_offset_seconds)
                found = {warning.problem for warning in router.warnings}
                for problem in get_args(ExportProblem):
                    problems.add_metric([*labels, problem], problem in found)
            heard = {router.name for router in listing.routers}
            for known in view.source.context.routers:
                if known.name not in heard:
                    flows.add_metric([stream, str(known.address), known.name], 0)
        return iter((flows, seen, rate, offset, problems))
