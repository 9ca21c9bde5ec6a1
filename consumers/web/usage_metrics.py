"""The present rates of the links and networks that the config lists, as Prometheus series."""

from collections.abc import Iterator
from typing import cast

from prometheus_client.core import GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from consumers.core.errors import printable
from consumers.flows.usage.merger import UsageMerger
from consumers.flows.usage.monitor import UsageMonitor
from consumers.flows.usage.present import present, source_ases
from consumers.flows.usage.question import UsageQuestion
from consumers.runtime.worker_state import WorkerState

_MEANINGS = {
    "link_bps": "A listed interface's rate over the last minute.",
    "link_utilisation_ratio": "The same, as a share of its speed.",
    "link_speed_bps": "Its speed, from the config.",
    "network_bps": "A named network's rate over the last minute.",
    "source_as_bps": "The rate from each of the 20 largest ASes into the external links.",
}


class UsageCollector(Collector):
    def __init__(self, worker_state: WorkerState) -> None:
        self._worker_state = worker_state

    def collect(self) -> Iterator[Metric]:
        worker_state = self._worker_state
        families = {n: GaugeMetricFamily(f"sketchwatch_{n}", text) for n, text in _MEANINGS.items()}
        # Two interfaces can have one name, and a repeated series would fail the whole scrape.
        series: dict[tuple[str, tuple[tuple[str, str], ...]], float] = {}
        for monitor in worker_state.plan.of_kind(UsageMonitor).values():
            for shard in filter(
                None, map(worker_state.shards.get, worker_state.shards_of(monitor))
            ):
                with shard.reading(monitor) as merger:
                    found = list(_series(monitor, cast(UsageMerger, merger))) if merger else []
                for name, labels, value in found:
                    pairs = ("monitor", monitor.name), *labels.items()
                    series.setdefault((name, pairs), value)
        for (name, pairs), value in series.items():
            shown = {label: printable(text, 255) for label, text in pairs}
            families[name].add_sample(families[name].name, shown, value)
        return iter(families.values())


def _series(
    monitor: UsageMonitor, merger: UsageMerger
) -> Iterator[tuple[str, dict[str, str], float]]:
    catalog, is_quiet = monitor.catalog, merger.is_quiet
    for kind in "link", "network":
        now = present(merger.live, UsageQuestion(kind), catalog, 1, is_quiet)
        for item in (item for item in now.items if item.is_listed):
            key = item.key | ({"external": str(item.external).lower()} if kind == "link" else {})
            if item.speed_bps:
                yield "link_speed_bps", key, item.speed_bps
            for direction, rate in ("in", item.inbound), ("out", item.outbound):
                if rate.bps is None:
                    continue
                yield f"{kind}_bps", key | {"direction": direction}, rate.bps
                if item.speed_bps:
                    share = rate.bps / item.speed_bps
                    yield "link_utilisation_ratio", key | {"direction": direction}, share
    for number, bps in () if is_quiet else source_ases(merger.live, catalog).items():
        name = catalog.context.as_name(number) or ""
        yield "source_as_bps", {"asn": str(number), "name": name}, round(bps)
