"""About how many records were there?"""

from typing import Any

from consumers.core.messages.results import Report
from consumers.events.groups.pairs import Label, Pairs
from consumers.events.monitor import WindowMonitor, percent
from consumers.events.window import Window
from consumers.formats.batch import Batch
from sketches.base import Item
from sketches.extension import Keys
from sketches.morris_counter import MorrisCounter


class CountMonitor(WindowMonitor[MorrisCounter]):
    question = "count of {weight}"
    needs_key = False
    refuses = ("key", "weight", "prorate")
    default_epsilon = 0.05

    def new_sketch(self) -> MorrisCounter:
        return self.seeded_sketch(0)

    def seeded_sketch(self, salt: int) -> MorrisCounter:
        return MorrisCounter(self.epsilon, self.config.delta, seed=salt)

    def update(self, sketch: MorrisCounter, batch: Batch) -> None:
        sketch.add(len(batch))

    def report(self, window: Window[MorrisCounter]) -> Report:
        return Report(**window.sketch.estimate()._asdict())

    def pairs(self) -> Pairs:
        return _CountPairs(self.selection)

    def guarantee(self) -> str:
        return f"within {percent(self.epsilon)}, {self.how_often()}"


class _CountPairs(Pairs):
    def update(self, sketch: Any, labels: Keys, batch: Batch) -> None:
        """The groups' own counts are the answer."""

    def report(self, window: Window[Any], label: Label, items: list[Item]) -> Report:
        count = window.records
        return Report(estimate=count, lower=count, upper=count + window.uncounted, confidence=1)
