"""A biflow holds both directions of a conversation. Each counts as a flow of its own."""

from collections.abc import Mapping

import numpy as np

from consumers.flows.collectors import cells
from sketches.extension import Array, Column

COUNTERS = ("reverse_bytes", "reverse_packets")
_OPPOSITES = {"src_": "dst_", "dst_": "src_", "in_if": "out_if", "out_if": "in_if"}


def opposite(name: str) -> str:
    """The field that says the same of the other end, or else the field itself."""
    for start, other in _OPPOSITES.items():
        if name.startswith(start):
            return other + name.removeprefix(start)
    return name


class BiflowRows:
    """Each record's row, and then another if it has traffic in reverse."""

    def __init__(self, has_reverse: Array) -> None:
        self.rows = np.repeat(np.arange(len(has_reverse)), has_reverse + 1)
        is_reverse = np.diff(self.rows, prepend=-1) == 0
        self._sources = np.where(is_reverse, ~self.rows, self.rows)

    @classmethod
    def of(cls, parts: Mapping[str, Column]) -> "BiflowRows | None":
        counters = [parts[name].low for name in COUNTERS if name in parts]
        if not any(counter.any() for counter in counters):
            return None
        return cls(np.bitwise_or.reduce(counters) > 0)

    def split(self, columns: Mapping[str, Column]) -> dict[str, Column]:
        """The second row of a record has the ends swapped, and the reverse counters."""
        halves = {}
        for name, column in columns.items():
            reverse = columns.get(f"reverse_{name}", columns.get(opposite(name), column))
            if name in ("bytes", "packets") and reverse is column:
                reverse = cells.counts(np.zeros(len(column), np.uint64))
            halves[name] = column.gather(reverse, self._sources)
        return halves
