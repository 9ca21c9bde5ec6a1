"""Who talks to the most different partners?"""

from consumers.formats.batch import Batch
from consumers.monitors.columns import keys_of
from consumers.monitors.config import Top, WindowConfig
from consumers.monitors.pairs import DistinctPairs
from consumers.monitors.windowed import Window, WindowMonitor, percent
from consumers.stages.merger import Json
from sketches._keys import Keys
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
    config_type = SpreadConfig
    config: SpreadConfig
    default_epsilon = 0.02

    def required_fields(self) -> tuple[str, ...]:
        return (*self.config.key, *self.config.of)

    def new_sketch(self) -> Spread:
        return Spread(self.epsilon, self.config.delta)

    def update(self, sketch: Spread, batch: Batch) -> None:
        sketch.update(self.keys(batch), keys_of(batch, self.config.of, None))

    def report(self, window: Window[Spread]) -> Json:
        pairs = window.sketch.pairs()
        return {
            "items": self.show_items(window.sketch.top(window.top)),
            "pairs": pairs.estimate,
            "confidence": pairs.confidence,
        }

    def pairs(self) -> DistinctPairs:
        return DistinctPairs(len(self.config.key), self.config.delta)

    def pair_keys(self, batch: Batch) -> Keys:
        return Keys([*self.keys(batch).columns, *keys_of(batch, self.config.of, None).columns])

    def guarantee(self) -> str:
        return f"each key within {percent(self.epsilon)} of all distinct pairs, {self.how_often()}"
