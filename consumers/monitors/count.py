"""About how many records were there?"""

from consumers.formats.batch import Batch
from consumers.monitors.windowed import Window, WindowMonitor, percent
from consumers.stages.merger import Json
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

    def guarantee(self) -> str:
        return f"within {percent(self.epsilon)}, {self.how_often()}"
