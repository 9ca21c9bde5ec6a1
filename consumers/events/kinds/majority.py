"""Does one key hold most of the weight?"""

from typing import Any

from consumers.core.messages.results import Report
from consumers.events.groups.pairs import Label, Pairs
from consumers.events.monitor import WindowMonitor
from consumers.events.selection import Selection
from consumers.events.window import Window
from sketches.base import Item
from sketches.majority import Majority


class MajorityMonitor(WindowMonitor[Majority]):
    question = "majority {key} by {weight}"
    refuses = ("epsilon",)

    def new_sketch(self) -> Majority:
        return Majority()

    def report(self, window: Window[Majority]) -> Report:
        return _verdict(self.selection, window.sketch.candidate(), window.total)

    def pairs(self) -> Pairs:
        return _Pairs(self.selection)

    def guarantee(self) -> str:
        return "never misses a key with over half of the total"


class _Pairs(Pairs):
    def report(self, window: Window[Any], label: Label, items: list[Item]) -> Report:
        return _verdict(self.selection, items[0] if items else None, window.total)


def _verdict(selection: Selection, candidate: Item | None, total: float) -> Report:
    # Records without a key are in the total, though they have no vote.
    if candidate is None or candidate.upper <= total / 2:
        return Report(items=[], confirmed=False)
    return Report(items=[selection.entry(candidate)], confirmed=candidate.lower > total / 2)
