"""What was usual: medians over slices of the last hour, which no burst or wild record can move."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from consumers.core.units import MINUTE, SECOND
from consumers.flows.attacks.rows import take
from consumers.flows.attacks.thresholds import Limits
from sketches.extension import Array

_FEWEST_SLICES, _MOST_SLICES = 3, 9


@dataclass(frozen=True)
class Past:
    rows: Array  # Without those of attacks.
    start_ms: int
    end_ms: int

    @property
    def seconds(self) -> float:
        return max(self.end_ms - self.start_ms, 0) / SECOND

    @property
    def is_known(self) -> bool:
        return self.seconds >= Limits.known_past_s

    @cached_property
    def usual_rows(self) -> float:
        """How many rows it would have if every slice were like the median one."""
        return float(self.usual(1 / self.rows["scale"])[0]) * self.seconds

    def where(self, mask: Array) -> "Past":
        return Past(take(self.rows, mask), self.start_ms, self.end_ms)

    def before(self, time_ms: int) -> "Past":
        rows = take(self.rows, self.rows["time_ms"] < time_ms)
        return Past(rows, self.start_ms, min(time_ms, self.end_ms))

    def usual(self, amounts: Array, groups: Array | None = None, count: int = 1) -> Array:
        """For each group, the median rate of a counter of the rows."""
        groups = np.zeros(len(amounts), np.intp) if groups is None else groups
        amounts = amounts * self.rows["scale"]
        sums = np.sort([np.bincount(groups, each, count) for each in amounts * self._shares], 0)
        median = (sums[len(sums) // 2] + sums[(len(sums) - 1) // 2]) / 2  # np.median is slow.
        found: Array = median * len(sums) / (self.seconds or 1)
        return found

    @cached_property
    def _shares(self) -> Array:
        """[slice, row]: how much of each record's duration lies in each slice."""
        count = int(np.clip(self.seconds * SECOND // MINUTE, _FEWEST_SLICES, _MOST_SLICES))
        edges = np.arange(count + 1)[:, None] * (self.seconds * SECOND / count)
        ends, lengths = (
            self.rows["time_ms"] + 1 - self.start_ms,
            np.maximum(self.rows["duration_ms"], 1),
        )
        return np.diff(np.clip((edges - ends) / lengths + 1, 0, 1), axis=0)
