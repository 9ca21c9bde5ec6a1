"""Who holds the most weight?"""

from consumers.core.messages.results import Report
from consumers.events.config import Top, WindowConfig
from consumers.events.groups.pairs import Label, Pairs
from consumers.events.monitor import WindowMonitor, percent
from consumers.events.window import Window
from sketches.base import Item
from sketches.heavy_hitters import HeavyHitters


class HeavyHittersConfig(WindowConfig, frozen=True, kw_only=True):
    top: Top = 10


class HeavyHittersMonitor(WindowMonitor[HeavyHitters]):
    question = "{key} by {weight}"
    config_type = HeavyHittersConfig
    config: HeavyHittersConfig
    rated_keys = 1

    def new_sketch(self) -> HeavyHitters:
        return HeavyHitters(self.epsilon)

    def report(self, window: Window[HeavyHitters]) -> Report:
        items = window.entries(self.selection, window.sketch.top(window.top))
        return Report(items=items, max_error=window.sketch.max_error)

    def pairs(self) -> Pairs:
        return _HeavyPairs(self.selection)

    def guarantee(self) -> str:
        return f"each key within {percent(self.epsilon)} of the total, always"


class _HeavyPairs(Pairs):
    def report(self, window: Window[HeavyHitters], label: Label, items: list[Item]) -> Report:
        entries = window.entries(self.selection, items[: window.top])
        return Report(items=entries, max_error=window.sketch.max_error)
