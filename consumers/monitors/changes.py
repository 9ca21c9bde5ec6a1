"""Whose weight rose or fell most since the window before?"""

from consumers.config.section import check_choice
from consumers.monitors.heavy_hitters import HeavyHittersConfig, HeavyHittersMonitor
from consumers.monitors.windowed import Window, percent
from consumers.stages.merger import Json
from sketches.heavy_hitters import HeavyHitters

_SIGNS = {"both": 0, "up": 1, "down": -1}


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
        if window.previous is None:
            return {"items": [], "previous_total": None}
        now, before = window.sketch, window.previous.sketch
        sign, count = _SIGNS[self.config.direction], window.top
        if not window.final:
            # Every key seems to have fallen while its window is still filling.
            sign, count = 1, 0 if sign < 0 else count
        items = now.changes(before, count, sign=sign)
        return {
            "items": [
                {**shown, "previous": before.estimate(item.key).estimate}
                for shown, item in zip(self.show_items(items), items, strict=True)
            ],
            "previous_total": window.previous.total,
            "max_error": now.max_error + before.max_error,
        }

    def guarantee(self) -> str:
        return f"each change within {percent(self.epsilon)} of the two windows' total, always"
