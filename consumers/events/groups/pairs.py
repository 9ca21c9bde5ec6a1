"""Finds the heavy keys of groups that have no sketch of their own.

One sketch holds the (group, key) pairs of all groups, so its error is relative to the whole window.
"""

from collections import defaultdict
from collections.abc import Iterable
from typing import Any

from consumers.core.messages.results import Report
from consumers.events.columns import keys_of
from consumers.events.groups.sketch import as_tuple
from consumers.events.selection import RecordSelection
from consumers.events.window import Window
from consumers.formats.batch import Batch
from sketches.base import Item, deviations
from sketches.extension import Keys
from sketches.heavy_hitters import HeavyHitters
from sketches.spread import Spread

Label = tuple[Any, ...]  # A group's fields.


class Pairs:
    """By weight. Kinds that count something else override what differs."""

    listed = 2048  # How many pairs are read out for a result.

    def __init__(self, selection: RecordSelection) -> None:
        self.selection = selection

    def new(self, room: int) -> Any:
        """A sketch that holds at most `room` keys."""
        return HeavyHitters(1 / min(room // 2, 8000))

    def update(self, sketch: Any, labels: Keys, batch: Batch) -> None:
        pairs = Keys([*labels.columns, *self.selection.keys(batch).columns])
        sketch.update(pairs, self.selection.weights(batch))

    def top(self, window: Window[Any]) -> list[Item]:
        return list(window.sketch.top(self.listed))

    def report(self, window: Window[Any], label: Label, items: list[Item]) -> Report:
        """For one group. The window has that group's counts, and the sketch of all pairs."""
        return Report(items=window.entries(self.selection, items[: window.top]))


class DistinctPairs(Pairs):
    """Counts the different values of `counted` for each group and `listed` key."""

    def __init__(
        self,
        selection: RecordSelection,
        listed: tuple[str, ...],
        counted: tuple[str, ...],
        delta: float,
    ) -> None:
        super().__init__(selection)
        self._listed, self._counted, self.delta = listed, counted, delta

    def new(self, room: int) -> Spread:
        return Spread(min(max(deviations(self.delta) / room**0.5, 0.01), 0.5), self.delta)

    def update(self, sketch: Spread, labels: Keys, batch: Batch) -> None:
        listed = Keys([*labels.columns, *self.selection.keys(batch, self._listed).columns])
        sketch.update(listed, keys_of(batch, self._counted, None))


def by_group(items: Iterable[Item], width: int) -> dict[Label, list[Item]]:
    """Each group's items, in order. A group's label has `width` fields."""
    found = defaultdict(list)
    for item in items:
        fields = as_tuple(item.key)
        key = fields[width] if len(fields) == width + 1 else fields[width:]
        found[fields[:width]].append(item._replace(key=key))
    return found
