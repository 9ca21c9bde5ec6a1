"""Who holds the most weight?"""

from consumers.formats.batch import Batch
from consumers.monitors.config import Top, WindowConfig
from consumers.monitors.pairs import Label, WeightPairs
from consumers.monitors.windowed import Window, WindowMonitor, percent
from consumers.stages.merger import Json
from sketches.base import Item
from sketches.heavy_hitters import HeavyHitters


class HeavyHittersConfig(WindowConfig, frozen=True, kw_only=True):
    top: Top = 10


class HeavyHittersMonitor(WindowMonitor[HeavyHitters]):
    config_type = HeavyHittersConfig
    config: HeavyHittersConfig

    def new_sketch(self) -> HeavyHitters:
        return HeavyHitters(self.epsilon)

    def update(self, sketch: HeavyHitters, batch: Batch) -> None:
        sketch.update(self.keys(batch), self.weights(batch))

    def report(self, window: Window[HeavyHitters]) -> Json:
        items = self.show_items(window.sketch.top(window.top))
        return {"items": items, "max_error": window.sketch.max_error}

    def pairs(self) -> WeightPairs:
        return WeightPairs()

    def report_shared(self, window: Window[HeavyHitters], label: Label, items: list[Item]) -> Json:
        return {"items": self.show_items(items[: window.top]), "max_error": window.sketch.max_error}

    def guarantee(self) -> str:
        return f"each key within {percent(self.epsilon)} of the total, always"
