"""Does one key hold most of the weight?"""

from consumers.formats.batch import Batch
from consumers.monitors.windowed import Window, WindowMonitor
from consumers.stages.merger import Json
from sketches.majority import Majority


class MajorityMonitor(WindowMonitor[Majority]):
    refuses = ("epsilon",)

    def new_sketch(self) -> Majority:
        return Majority()

    def update(self, sketch: Majority, batch: Batch) -> None:
        sketch.update(self.keys(batch), self.weights(batch))

    def report(self, window: Window[Majority]) -> Json:
        candidate = window.sketch.candidate()
        # Records without a key are in the total, though they have no vote.
        half = window.total / 2
        if candidate is None or candidate.upper <= half:
            return {"items": [], "confirmed": False}
        return {"items": self.show_items([candidate]), "confirmed": candidate.lower > half}

    def guarantee(self) -> str:
        return "never misses a key with over half of the total"
