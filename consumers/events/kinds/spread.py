"""Who talks to the most different partners?"""

from consumers.core.messages.results import Report
from consumers.events.columns import keys_of
from consumers.events.config import Top, WindowConfig
from consumers.events.groups.pairs import DistinctPairs, Pairs
from consumers.events.monitor import WindowMonitor, percent
from consumers.events.window import Window
from consumers.formats.batch import Batch
from sketches.spread import Spread


class SpreadConfig(WindowConfig, frozen=True, kw_only=True):
    top: Top = 10
    of: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        super().__post_init__()
        if not self.of:
            raise ValueError('the key "of" is required, such as of = ["dst_addr"]')
        if set(self.of) <= set(self.key):
            raise ValueError('"of" needs a field that is not in "key", or every count would be 1')


class SpreadMonitor(WindowMonitor[Spread]):
    question = "{key} by distinct {of}"
    sums_weights = False
    config_type = SpreadConfig
    config: SpreadConfig
    default_epsilon = 0.02

    def required_fields(self) -> tuple[str, ...]:
        return (*self.config.key, *self.config.of)

    def new_sketch(self) -> Spread:
        return Spread(self.epsilon, self.config.delta)

    def update(self, sketch: Spread, batch: Batch) -> None:
        sketch.update(self.selection.keys(batch), keys_of(batch, self.config.of, None))

    def report(self, window: Window[Spread]) -> Report:
        items, pairs = self.selection.entries(window.sketch.top(window.top)), window.sketch.pairs()
        return Report(items=items, pairs=pairs.estimate, confidence=pairs.confidence)

    def pairs(self) -> Pairs:
        return DistinctPairs(self.selection, self.config.key, self.config.of, self.config.delta)

    def guarantee(self) -> str:
        return f"each key within {percent(self.epsilon)} of all distinct pairs, {self.how_often()}"
