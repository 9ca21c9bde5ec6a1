"""Who holds the most weight?"""

from consumers.formats.batch import Batch
from consumers.monitors.windowed import Top, Window, WindowConfig, WindowMonitor
from consumers.stages.merger import Json
from sketches.heavy_hitters import HeavyHitters


class HeavyHittersConfig(WindowConfig, frozen=True, kw_only=True):
    top: Top = 10


class HeavyHittersMonitor(WindowMonitor[HeavyHitters]):
    config_type = HeavyHittersConfig
    config: HeavyHittersConfig

    @property
    def epsilon(self) -> float:
        return self.config.epsilon or 0.001

    def new_sketch(self) -> HeavyHitters:
        return HeavyHitters(self.epsilon)

    def update(self, sketch: HeavyHitters, batch: Batch) -> None:
        sketch.update(batch.keys(self.config.key), self.weights(batch))

    def report(self, window: Window[HeavyHitters]) -> Json:
        items = self.show_items(window.sketch.top(window.top or self.config.top))
        return {"items": items, "max_error": window.sketch.max_error}

    def guarantee(self) -> str:
        return f"each key within {self.epsilon * 100:g}% of the total, always"
