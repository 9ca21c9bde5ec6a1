"""Sums of sampled rows with their bounds, over a range or in steps."""

from collections.abc import Iterable
from typing import NamedTuple, Self

import numpy as np

from sketches.extension import Array, kernel, priorities

CONFIDENCE = 0.95
DOUBT = 1 - CONFIDENCE
_SUMS = 5  # Of rows that were sure to be kept; of the others, and their squares; as seen; rows.
_NO_TIMES = np.empty(0, np.int32)


class KnownTotals(NamedTuple):
    """What is known exactly of all of a block's records, sampled or not."""

    first_ms: int  # The date of the first.
    total: float
    minutes: Array | None  # What flowed in each, up to `end_ms`. Version 1 did not keep these.
    end_ms: int


class Matches(NamedTuple):
    """The rows of one block that pass the filter, and that flowed during the range."""

    began_ms: int  # All of the block's records, sampled or not, flowed between these two.
    ended_ms: int
    threshold: float  # No row that was left out weighs, or stands for, more.
    dropped: float  # The weight of all the rows that were left out.
    weights: Array
    adjusted: Array
    groups: Array
    # When each row began, from `began_ms`. It may be left out if the block lies within one step.
    offsets_ms: Array = _NO_TIMES
    lengths_ms: Array = _NO_TIMES
    known: KnownTotals | None = None


class Steps(NamedTuple):
    start_ms: int
    step_ms: int
    size: int

    @classmethod
    def one(cls, start_ms: int, end_ms: int) -> Self:
        return cls(start_ms, end_ms - start_ms, 1)

    @classmethod
    def within(cls, start_ms: int, end_ms: int, step_ms: int) -> Self:
        """The whole ones, on the clock's own grid."""
        first = -(-start_ms // step_ms)
        return cls(first * step_ms, step_ms, max(end_ms // step_ms - first, 0))

    @property
    def end_ms(self) -> int:
        return self.start_ms + self.size * self.step_ms

    @property
    def times_ms(self) -> Array:
        return self.start_ms + self.step_ms * np.arange(self.size)


class Bounds(NamedTuple):
    """Each is [line, step]."""

    estimate: Array
    lower: Array
    upper: Array
    rows: Array


class GroupSums:
    """A line for each listed group, then one for all others. The total is their sum."""

    def __init__(self, lines: Array, count: int, steps: Steps) -> None:
        """`lines` has the line of each group."""
        self._lines, self.steps = lines, steps
        self._sums = np.zeros((count + 1, steps.size, _SUMS))
        self._thresholds, self._dropped = np.zeros((2, steps.size))

    def add(self, matches: Iterable[Matches]) -> Self:
        """Count each row over the time in which it flowed."""
        start_ms, step_ms, size = self.steps
        for own in matches:
            shift_ms = own.began_ms - start_ms
            first, stop = shift_ms // step_ms, -(-(own.ended_ms - start_ms) // step_ms)
            if stop <= 0 or first >= size:
                continue
            rows = self._lines, own.groups, own.weights, own.adjusted
            if stop - first == 1:
                _add(self._sums, *rows, first)
            else:
                _spread(self._sums, *rows, own.offsets_ms, own.lengths_ms, shift_ms, step_ms)
            touched = slice(max(first, 0), stop)
            self._thresholds[touched] = np.maximum(self._thresholds[touched], own.threshold)
            self._dropped[touched] += own.dropped
        return self

    def total(self, doubt: float = DOUBT) -> Bounds:
        return self._bounds(self._sums.sum(axis=0, keepdims=True), doubt, None)

    def lines(self, among: float | None = None, doubt: float = DOUBT) -> Bounds:
        """With `among`, the bounds hold together for all groups of so much weight in all."""
        return self._bounds(self._sums, doubt, among)

    def _bounds(self, sums: Array, doubt: float, among: float | None) -> Bounds:
        certain, uncertain, squares, seen, rows = np.moveaxis(sums, -1, 0)
        if not self._thresholds.any():
            return Bounds(certain, certain, certain, rows)
        least, most = priorities.sum_bounds(uncertain, squares, self._thresholds, doubt, among)
        estimate = certain + uncertain
        lower = np.minimum(np.maximum(certain + least, seen), estimate)
        upper = np.maximum(np.minimum(certain + most, seen + self._dropped), estimate)
        return Bounds(estimate, lower, upper, rows)


def lines_of(listed: Array, groups: int) -> Array:
    """Each group's line. Those that are not listed share the last."""
    lines = np.full(groups + 1, len(listed), np.int32)
    lines[listed] = np.arange(len(listed))
    return lines


def plain(number: float) -> float:
    return int(number) if number.is_integer() else number


@kernel
def _add(
    sums: Array, lines: Array, groups: Array, weights: Array, adjusted: Array, at: int
) -> None:
    for row in range(len(groups)):
        line, value = lines[groups[row]], adjusted[row]
        doubtful = value if value != weights[row] else 0.0
        sums[line, at, 0] += value - doubtful
        sums[line, at, 1] += doubtful
        sums[line, at, 2] += doubtful * doubtful
        sums[line, at, 3] += weights[row]
        sums[line, at, 4] += 1


@kernel
def _spread(
    sums: Array,
    lines: Array,
    groups: Array,
    weights: Array,
    adjusted: Array,
    offsets: Array,
    lengths: Array,
    shift: int,
    step: int,
) -> None:
    for row in range(len(groups)):
        line, length, start = lines[groups[row]], lengths[row], offsets[row] + shift
        end, at = start + length, max(start, 0) // step
        is_doubtful = adjusted[row] != weights[row]
        while at < sums.shape[1] and at * step < end:
            share = (min(end, (at + 1) * step) - max(start, at * step)) / length
            value = adjusted[row] * share
            sums[line, at, 1 if is_doubtful else 0] += value
            sums[line, at, 2] += value * value * is_doubtful
            sums[line, at, 3] += weights[row] * share
            sums[line, at, 4] += 1
            at += 1
