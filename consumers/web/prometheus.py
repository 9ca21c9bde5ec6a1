"""The latest results as Prometheus series. They are made for each scrape, so none goes stale."""

from collections.abc import Iterator

from prometheus_client.core import GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from consumers.core.errors import printable
from consumers.core.messages.common import Json
from consumers.core.messages.results import Group, WindowResult, key_text
from consumers.core.units import now_ms
from consumers.runtime.worker_state import WorkerState

_MEANINGS = {
    "estimate": "The estimate in the last final window.",
    "estimate_lower": "Its lower bound.",
    "estimate_upper": "Its upper bound.",
    "sampling_lower": "Its lower bound, with the error from sampling in routers.",
    "sampling_upper": "Its upper bound, with that error.",
    "bps": "A key's true rate in the last final window.",
    "pps": "The same in packets.",
    "group_bps": "A group's true rate in the last final window.",
    "group_pps": "The same in packets.",
    "window_bps": "The true rate of all flows in the last final window.",
    "window_pps": "The same in packets.",
    "variance": "The variance of a key's weight in the last final window.",
    "window_records": "Records in the last final window.",
    "window_weight": "The sum of weights in the last final window.",
    "window_length_seconds": "The length of a window.",
    "window_end_timestamp_seconds": "When the last final window ended.",
    "window_incomplete": "1 if the last final window lacks records.",
    "window_overflow_records": "Records of the last final window that are in no reported group.",
    "alert_firing": "1 for each key for which an alert is firing.",
    "alerts_firing": "How many keys an alert is firing for.",
    "watermark_delay_seconds": "How far the final windows are behind the wall clock.",
}


class EstimateCollector(Collector):
    def __init__(self, worker_state: WorkerState) -> None:
        self._worker_state = worker_state

    def collect(self) -> Iterator[Metric]:
        families = {
            name: GaugeMetricFamily(f"sketchwatch_{name}", text) for name, text in _MEANINGS.items()
        }
        series: dict[tuple[str, tuple[tuple[str, str], ...]], float] = {}
        for rule in self._worker_state.plan.alerts if self._worker_state.shard_count else ():
            series["alerts_firing", (("alert", rule.name),)] = 0
        for monitor, view in self._worker_state.views():
            for alert in view.alerts:
                named = (("alert", alert.alert),)
                key = printable(key_text(alert.key))
                series["alert_firing", (*named, ("monitor", monitor.name), ("key", key))] = 1
                series["alerts_firing", named] = series.get(("alerts_firing", named), 0) + 1
            if not monitor.publishes:
                continue
            labels = (("monitor", monitor.name), ("kind", monitor.config.kind))
            if view.watermark_ms is not None:
                series["watermark_delay_seconds", labels] = (now_ms() - view.watermark_ms) / 1000
            result = view.latest
            if not isinstance(result, WindowResult):
                continue
            start_s, end_s = (edge_ms / 1000 for edge_ms in result.span)
            series["window_records", labels] = result.records
            series["window_weight", labels] = result.total
            series["window_length_seconds", labels] = end_s - start_s
            series["window_end_timestamp_seconds", labels] = end_s
            series["window_incomplete", labels] = bool(result.incomplete)
            overflow = result.overflow.records if result.overflow else 0
            series["window_overflow_records", labels] = overflow
            if result.variance is not None:
                series["variance", labels] = result.variance
            for reading in result.readings():
                keyed = (*labels, ("key", printable(key_text(reading.key))))
                # Two keys can print alike, and a repeated series would fail the whole scrape.
                series.setdefault(("estimate", keyed), reading.estimate)
                series.setdefault(("estimate_lower", keyed), reading.lower)
                series.setdefault(("estimate_upper", keyed), reading.upper)
            for name, of, value in _flow_series(result):
                named_key = () if of is None else (("key", printable(key_text(of))),)
                if value is not None:
                    series.setdefault((name, (*labels, *named_key)), value)
        for (name, pairs), value in series.items():
            families[name].add_sample(f"sketchwatch_{name}", dict(pairs), value)
        return iter(families.values())


def _flow_series(result: WindowResult) -> Iterator[tuple[str, Json | None, float | None]]:
    yield "window_bps", None, result.bps
    yield "window_pps", None, result.pps
    for rate in result.rates or () if result.groups is not None else ():
        yield "group_bps", rate.key, rate.bps
        yield "group_pps", rate.key, rate.pps
    for part in result.parts:
        group = part.group if isinstance(part, Group) else {}
        for rate in part.rates or ():
            yield "bps", group | rate.key, rate.bps
            yield "pps", group | rate.key, rate.pps
        for item in part.items or ():
            if item.sampling:
                yield "sampling_lower", group | item.key, item.sampling.lower
                yield "sampling_upper", group | item.key, item.sampling.upper
