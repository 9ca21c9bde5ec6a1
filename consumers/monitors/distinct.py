"""How many different keys were there?"""

from consumers.config.section import check_choice
from consumers.formats.base import RecordFormat
from consumers.formats.batch import Batch
from consumers.monitors.config import WindowConfig
from consumers.monitors.pairs import DistinctPairs, Label
from consumers.monitors.windowed import Window, WindowMonitor, percent
from consumers.stages.merger import Json
from sketches.base import Estimate, Item
from sketches.exaloglog import ExaLogLog
from sketches.k_min_values import KMinValues
from sketches.minimum_hash import MinimumHash
from sketches.spread import Spread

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
    config_type = DistinctConfig
    config: DistinctConfig

    def __init__(self, config: DistinctConfig, source: RecordFormat) -> None:
        self.uses_previous = config.method == "k_min_values"
        super().__init__(config, source)

    def new_sketch(self) -> Counter:
        kind, epsilon = _METHODS[self.config.method]
        return kind(self.config.epsilon or epsilon, self.config.delta)

    def update(self, sketch: Counter, batch: Batch) -> None:
        sketch.update(self.keys(batch))

    def report(self, window: Window[Counter]) -> Json:
        now, before = window.sketch, window.previous and window.previous.sketch
        result: Json = now.estimate()._asdict()
        if isinstance(now, KMinValues) and isinstance(before, KMinValues):
            result["new"] = now.difference(before)._asdict()
            result["returning"] = now.intersection(before)._asdict()
        return result

    def pairs(self) -> DistinctPairs:
        return DistinctPairs(0, self.config.delta)

    def report_shared(self, window: Window[Spread], label: Label, items: list[Item]) -> Json:
        found = items[0] if items else window.sketch.estimate(label if label[1:] else label[0])
        return Estimate(*found[1:], 1 - self.config.delta)._asdict()

    def guarantee(self) -> str:
        return f"within {percent(self._empty.epsilon)}, {self.how_often()}"
