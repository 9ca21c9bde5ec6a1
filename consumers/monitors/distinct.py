"""How many different keys were there?"""

from consumers.formats.batch import Batch
from consumers.monitors.windowed import Window, WindowMonitor
from consumers.stages.merger import Json
from sketches.exaloglog import ExaLogLog


class DistinctMonitor(WindowMonitor[ExaLogLog]):
    def new_sketch(self) -> ExaLogLog:
        return ExaLogLog(self.config.epsilon or 0.02, self.config.delta)

    def update(self, sketch: ExaLogLog, batch: Batch) -> None:
        sketch.update(batch.keys(self.config.key))

    def report(self, window: Window[ExaLogLog]) -> Json:
        return window.sketch.estimate()._asdict()

    def guarantee(self) -> str:
        return f"within {self.new_sketch().epsilon:.1%}, {1 - self.config.delta:.0%} of the time"
