"""Does one key hold most of the weight?"""

from typing import Any

from consumers.core.messages.results import Report
from consumers.events.groups.pairs import Label, Pairs
from consumers.events.monitor import WindowMonitor
from consumers.events.rates import Rated, Readout
from consumers.events.selection import RecordSelection
from consumers.events.window import Window
from sketches.base import Item
from sketches.majority import Majority


class MajorityMonitor(WindowMonitor[Majority]):
    question = "majority {key} by {weight}"
    refuses = ("epsilon",)
    rated_keys = 1

    @property
    def rates_epsilon(self) -> float:
        return 0.02

    def new_sketch(self) -> Majority:
        return Majority()

    def report(self, window: Window[Majority]) -> Report:
        return _verdict(self.selection, window.sketch.candidate(), window)

    def fastest(self, rates: Readout, count: int) -> list[Rated]:
        return rates.fastest(count, above=rates.weight(rates.whole) / 2)

    def pairs(self) -> Pairs:
        return _MajorityPairs(self.selection)

    def guarantee(self) -> str:
        return "never misses a key with over half of the total"


class _MajorityPairs(Pairs):
    def report(self, window: Window[Any], label: Label, items: list[Item]) -> Report:
        return _verdict(self.selection, items[0] if items else None, window)


def _verdict(selection: RecordSelection, candidate: Item | None, window: Window[Any]) -> Report:
    # Records without a key are in the total, though they have no vote.
    if candidate is None or candidate.upper <= window.total / 2:
        return Report(items=[], confirmed=False)
    items = window.entries(selection, [candidate])
    return Report(items=items, confirmed=candidate.lower > window.total / 2)
