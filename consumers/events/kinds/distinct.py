"""How many different keys were there?"""

from typing import Any

from consumers.core.config.section import check_choice
from consumers.core.messages.results import Interval, Report
from consumers.events.config import WindowConfig
from consumers.events.format import RecordFormat
from consumers.events.groups.pairs import DistinctPairs, Label, Pairs
from consumers.events.monitor import WindowMonitor, percent
from consumers.events.window import Window
from consumers.formats.batch import Batch
from sketches.base import Item
from sketches.exaloglog import ExaLogLog
from sketches.k_min_values import KMinValues
from sketches.minimum_hash import MinimumHash

Counter = ExaLogLog | KMinValues | MinimumHash
_METHODS: dict[str, tuple[type[Counter], float]] = {
    "exaloglog": (ExaLogLog, 0.02),
    "k_min_values": (KMinValues, 0.02),
    "minimum_hash": (MinimumHash, 0.1),
}


class DistinctConfig(WindowConfig, frozen=True, kw_only=True):
    method: str = "exaloglog"

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("method", self.method, _METHODS)


class DistinctMonitor(WindowMonitor[Counter]):
    question = "distinct {key}"
    sums_weights = False
    config_type = DistinctConfig
    config: DistinctConfig

    def __init__(self, config: DistinctConfig, source: RecordFormat) -> None:
        self.uses_previous = config.method == "k_min_values"
        super().__init__(config, source)

    def new_sketch(self) -> Counter:
        kind, epsilon = _METHODS[self.config.method]
        return kind(self.config.epsilon or epsilon, self.config.delta)

    def update(self, sketch: Counter, batch: Batch) -> None:
        sketch.update(self.selection.keys(batch))

    def report(self, window: Window[Counter]) -> Report:
        now, before = window.sketch, window.previous and window.previous.sketch
        report = Report(**now.estimate()._asdict())
        if isinstance(now, KMinValues) and isinstance(before, KMinValues):
            report.new = Interval(*now.difference(before))
            report.returning = Interval(*now.intersection(before))
        return report

    def pairs(self) -> Pairs:
        return _DistinctPairs(self.selection, (), self.config.key, self.config.delta)

    def guarantee(self) -> str:
        return f"within {percent(self._empty.epsilon)}, {self.how_often()}"


class _DistinctPairs(DistinctPairs):
    def report(self, window: Window[Any], label: Label, items: list[Item]) -> Report:
        _, estimate, lower, upper = items[0] if items else window.sketch.estimate(label)
        return Report(estimate=estimate, lower=lower, upper=upper, confidence=1 - self.delta)
