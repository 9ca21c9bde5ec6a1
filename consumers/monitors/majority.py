"""Does one key hold most of the weight?"""

from typing import Any

from consumers.formats.batch import Batch
from consumers.monitors.pairs import Label, WeightPairs
from consumers.monitors.windowed import Window, WindowMonitor
from consumers.stages.merger import Json
from sketches.base import Item
from sketches.majority import Majority


class MajorityMonitor(WindowMonitor[Majority]):
    refuses = ("epsilon",)

    def new_sketch(self) -> Majority:
        return Majority()

    def update(self, sketch: Majority, batch: Batch) -> None:
        sketch.update(self.keys(batch), self.weights(batch))

    def report(self, window: Window[Majority]) -> Json:
        return self._verdict(window.sketch.candidate(), window.total)

    def pairs(self) -> WeightPairs:
        return WeightPairs()

    def report_shared(self, window: Window[Any], label: Label, items: list[Item]) -> Json:
        return self._verdict(items[0] if items else None, window.total)

    def _verdict(self, candidate: Item | None, total: float) -> Json:
        # Records without a key are in the total, though they have no vote.
        if candidate is None or candidate.upper <= total / 2:
            return {"items": [], "confirmed": False}
        return {"items": self.show_items([candidate]), "confirmed": candidate.lower > total / 2}

    def guarantee(self) -> str:
        return "never misses a key with over half of the total"
