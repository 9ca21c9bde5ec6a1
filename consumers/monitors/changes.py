"""Whose weight rose or fell most since the window before?"""

from collections.abc import Callable
from typing import Any

from consumers.config.section import check_choice
from consumers.monitors.groups import as_tuple
from consumers.monitors.heavy_hitters import HeavyHittersConfig, HeavyHittersMonitor
from consumers.monitors.pairs import Label, by_group
from consumers.monitors.windowed import Window, percent
from consumers.stages.merger import Json
from sketches.base import Item
from sketches.heavy_hitters import HeavyHitters

_SIGNS = {"both": 0, "up": 1, "down": -1}
_LISTED_PAIRS = 512


class ChangesConfig(HeavyHittersConfig, frozen=True, kw_only=True):
    direction: str = "both"

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("direction", self.direction, _SIGNS)


class ChangesMonitor(HeavyHittersMonitor):
    config_type = ChangesConfig
    config: ChangesConfig
    adjustable = (*HeavyHittersMonitor.adjustable, "direction")
    uses_previous = True

    def report(self, window: Window[HeavyHitters]) -> Json:
        return self._report(window, self._changes(window, window.top), lambda key: key)

    def pair_items(self, window: Window[HeavyHitters]) -> dict[Label, list[Item]]:
        return by_group(self._changes(window, _LISTED_PAIRS), len(self.config.group_by))

    def report_shared(self, window: Window[HeavyHitters], label: Label, items: list[Item]) -> Json:
        return self._report(window, items[: window.top], lambda key: label + as_tuple(key))

    def guarantee(self) -> str:
        return f"each change within {percent(self.epsilon)} of the two windows' total, always"

    def _changes(self, window: Window[HeavyHitters], count: int) -> list[Item]:
        sign = _SIGNS[self.config.direction]
        # Every key seems to have fallen while its window is still filling.
        if window.previous is None or (sign < 0 and not window.final):
            return []
        return window.sketch.changes(
            window.previous.sketch, count, sign=sign if window.final else 1
        )

    def _report(
        self, window: Window[HeavyHitters], items: list[Item], in_sketch: Callable[[Any], Any]
    ) -> Json:
        if window.previous is None:
            return {"items": [], "previous_total": None}
        before = window.previous.sketch
        return {
            "items": [
                {**shown, "previous": before.estimate(in_sketch(item.key)).estimate}
                for shown, item in zip(self.show_items(items), items, strict=True)
            ],
            "previous_total": window.previous.total,
            "max_error": window.sketch.max_error + before.max_error,
        }
