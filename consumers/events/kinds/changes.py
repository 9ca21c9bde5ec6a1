"""Whose weight rose or fell most since the window before?"""

from consumers.core.config.section import check_choice
from consumers.core.messages.results import Report
from consumers.events.groups.pairs import Label, Pairs
from consumers.events.groups.sketch import as_tuple
from consumers.events.kinds.heavy_hitters import HeavyHittersConfig, HeavyHittersMonitor
from consumers.events.monitor import percent
from consumers.events.selection import RecordSelection
from consumers.events.window import Window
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
    question = "change in {weight} per {key}"
    config_type = ChangesConfig
    config: ChangesConfig
    adjustable = (*HeavyHittersMonitor.adjustable, "direction")
    uses_previous = True
    rated_keys = 0

    def report(self, window: Window[HeavyHitters]) -> Report:
        changes = _Changes(self.selection, self.config.direction)
        return changes.report(window, (), changes.largest(window, window.top))

    def pairs(self) -> Pairs:
        return _Changes(self.selection, self.config.direction)

    def guarantee(self) -> str:
        return f"each change within {percent(self.epsilon)} of the two windows' total, always"


class _Changes(Pairs):
    """A window with no groups is one group with an empty label."""

    def __init__(self, selection: RecordSelection, direction: str) -> None:
        super().__init__(selection)
        self._sign = _SIGNS[direction]

    def top(self, window: Window[HeavyHitters]) -> list[Item]:
        return self.largest(window, _LISTED_PAIRS)

    def largest(self, window: Window[HeavyHitters], count: int) -> list[Item]:
        # Every key seems to have fallen while its window is still filling.
        if window.previous is None or (self._sign < 0 and not window.final):
            return []
        sign = self._sign if window.final else 1
        return window.sketch.changes(window.previous.sketch, count, sign=sign)

    def report(self, window: Window[HeavyHitters], label: Label, items: list[Item]) -> Report:
        if window.previous is None:
            return Report(items=[], previous_total=None)
        before, entry = window.previous.sketch, self.selection.entry
        return Report(
            items=[
                entry(item, previous=before.estimate(label + as_tuple(item.key)).estimate)
                for item in items[: window.top]
            ],
            previous_total=window.previous.total,
            max_error=window.sketch.max_error + before.max_error,
        )
