"""What a kind of monitor is given to report on."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Generic, TypeVar

from consumers.core.messages.results import Entry
from consumers.events.rates import Readout
from consumers.events.selection import RecordSelection
from sketches.base import Item, Sketch

S = TypeVar("S", bound=Sketch)


@dataclass(frozen=True)
class Window(Generic[S]):
    """What is known about one window, one group in it, or one range of the past."""

    sketch: S
    records: int
    total: float
    previous: "Window[S] | None" = None  # Only if `uses_previous`, and if that one is known.
    top: int = 0  # How many items to list, for the kinds that have any.
    final: bool = True
    uncounted: float = 0  # How many more records a group may have, where groups are very many.
    rates: Readout | None = None

    def entries(self, selection: RecordSelection, items: Sequence[Item]) -> list[Entry]:
        """Items whose estimates are sums of weights, with their rates if those are known."""
        entries = selection.entries(items)
        if self.rates and items:
            found = self.rates.look_up([item.key for item in items])
            for entry, rated in zip(entries, found, strict=True):
                self.rates.describe(entry, rated)
        return entries
