"""The metrics of a duplicates monitor."""

from prometheus_client import Counter

from consumers.core.messages.duplicates import RELATIONS
from consumers.core.metrics import Metrics


class Counters:
    """Making these starts each series at 0."""

    def __init__(self, metrics: Metrics, monitor: str) -> None:
        def counter(name: str, meaning: str) -> Counter:
            return metrics.counter(name, meaning, "monitor").labels(monitor)

        self.indexed = counter("documents_indexed", "Documents added to the index.")
        self.capped = counter("documents_capped", "Documents with more matches than max_matches.")
        self.empty = counter("documents_empty", "Pages with almost no text, which match nothing.")
        found = metrics.counter("duplicates", "Pairs of duplicates found.", "monitor", "relation")
        self.found = {relation: found.labels(monitor, relation) for relation in RELATIONS}
