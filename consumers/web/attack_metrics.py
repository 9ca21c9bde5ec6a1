"""The attacks and surges that are firing, as Prometheus series. They go when it ends."""

from collections.abc import Iterator

from prometheus_client.core import GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from consumers.core.errors import printable
from consumers.core.messages.attacks import AttackAlert
from consumers.core.messages.results import key_text
from consumers.flows.attacks.wording import is_surge
from consumers.runtime.worker_state import WorkerState

_OF_ATTACK = {  # Named after the alert's fields.
    "bps": "An attack's rate, in bits a second.",
    "pps": "The same in packets.",
    "peak_bps": "Its highest rate so far.",
    "peak_pps": "The same in packets.",
    "duration_seconds": "How long it has lasted.",
}
_OF_SURGE = _OF_ATTACK | {"bps": "A surge's rate, in bits a second."}
_OF_VECTOR = {
    "vector_bps": "The rate of one of an attack's vectors.",
    "vector_pps": "The same in packets.",
    "vector_sources": "About how many addresses it comes from.",
    "vector_collateral_bps": "Ordinary traffic that its filter would also drop, if that is known.",
}
_INFO = "vector_info"
_LONGEST_FILTER = 4000


class AttackCollector(Collector):
    def __init__(self, worker_state: WorkerState) -> None:
        self._worker_state = worker_state

    def collect(self) -> Iterator[Metric]:
        meanings = _OF_ATTACK | _OF_VECTOR
        meanings[_INFO] = "1, with a vector's filter, main AS and main interface as labels."
        families = {
            f"{kind}_{name}": GaugeMetricFamily(f"sketchwatch_{kind}_{name}", text)
            for kind, own in (("attack", meanings), ("surge", _OF_SURGE))
            for name, text in own.items()
        }
        for _, view in self._worker_state.views():
            for alert in view.alerts:
                for name, labels, value in _series(alert) if isinstance(alert, AttackAlert) else ():
                    families[name].add_sample(families[name].name, labels, value)
        return iter(families.values())


def _series(alert: AttackAlert) -> Iterator[tuple[str, dict[str, str], float]]:
    victim = {
        "monitor": alert.monitor,
        "victim": printable(key_text(alert.key)),
        "network": printable(alert.network or ""),
        "direction": alert.direction,
    }
    for name in _OF_ATTACK:
        yield f"{'surge' if is_surge(alert) else 'attack'}_{name}", victim, getattr(alert, name)
    if is_surge(alert):
        return
    names = [vector.name for vector in alert.vectors]
    for index, vector in enumerate(alert.vectors):
        # Two reflections from unknown ports can have one name, and a series must not repeat.
        repeats = names[:index].count(vector.name)
        labels = victim | {"vector": f"{vector.name}_{repeats + 1}" if repeats else vector.name}
        # A 0 beside an unsafe filter would say that it does no harm.
        is_known = vector.collateral_known and (vector.separable or vector.collateral_bps > 0)
        for name in _OF_VECTOR:
            if is_known or name != "vector_collateral_bps":
                yield f"attack_{name}", labels, getattr(vector, name.removeprefix("vector_"))
        details = {
            "filter": printable(vector.filter, _LONGEST_FILTER),
            "separable": "yes" if vector.separable else "no",
            "source_as": printable(vector.source_as[0].name) if vector.source_as else "",
            "interface": printable(vector.interfaces[0].name) if vector.interfaces else "",
        }
        yield f"attack_{_INFO}", labels | details, 1
