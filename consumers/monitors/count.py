"""About how many records were there?"""

from typing import Any

from consumers.formats.batch import Batch
from consumers.monitors.pairs import Label, WeightPairs
from consumers.monitors.windowed import Window, WindowMonitor, percent
from consumers.stages.merger import Json
from sketches.base import Estimate, Item
from sketches.morris_counter import MorrisCounter


class CountMonitor(WindowMonitor[MorrisCounter]):
    needs_key = False
    refuses = ("key", "weight", "prorate")
    default_epsilon = 0.05

    def new_sketch(self) -> MorrisCounter:
        return self.seeded_sketch(0)

    def seeded_sketch(self, salt: int) -> MorrisCounter:
        return MorrisCounter(self.epsilon, self.config.delta, seed=salt)

    def update(self, sketch: MorrisCounter, batch: Batch) -> None:
        sketch.add(len(batch))

    def report(self, window: Window[MorrisCounter]) -> Json:
        return window.sketch.estimate()._asdict()

    def pairs(self) -> WeightPairs:
        return WeightPairs()

    def report_shared(self, window: Window[Any], label: Label, items: list[Item]) -> Json:
        return Estimate(
            window.records, window.records, window.records + window.uncounted, 1
        )._asdict()

    def guarantee(self) -> str:
        return f"within {percent(self.epsilon)}, {self.how_often()}"
