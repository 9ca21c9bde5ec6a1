"""What the config knows of the top lists' keys, as series to join on `monitor` and `key`."""

from collections.abc import Iterator

from prometheus_client.core import GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from consumers.core.errors import printable
from consumers.core.messages.results import WindowResult, key_text
from consumers.runtime.worker_state import WorkerState
from consumers.web.rankings import ranked, speed_of
from consumers.web.wording import rate_unit

_LABELS = ("monitor", "key", "name")


class NameCollector(Collector):
    def __init__(self, worker_state: WorkerState) -> None:
        self._worker_state = worker_state

    def collect(self) -> Iterator[Metric]:
        names = GaugeMetricFamily(
            "sketchwatch_key_info", "1 for each listed key that has a name.", labels=_LABELS
        )
        shares = GaugeMetricFamily(
            "sketchwatch_utilisation_ratio", "Of a listed interface's speed.", labels=_LABELS
        )
        for running, view in self._worker_state.views():
            monitor, result = self._worker_state.plan.windowed.get(running.name), view.latest
            if not (monitor and running.publishes) or not isinstance(result, WindowResult):
                continue
            context = monitor.source.context
            found = ranked(result, rate_unit(monitor, result))
            # Two keys can print alike, and a repeated series would fail the whole scrape.
            for key, each in {printable(key_text(each.key)): each for each in found}.items():
                if name := printable(", ".join(context.names(each.key).values())):
                    names.add_metric((monitor.name, key, name), 1)
                if (speed := speed_of(context, each.key)) and each.rated and each.rated.bps:
                    shares.add_metric((monitor.name, key, name), each.rated.bps / speed)
        return iter((names, shares))
