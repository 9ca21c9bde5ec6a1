"""Sums of sampled rows with their bounds, over a range or in steps."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from consumers.events.durations import HORIZON_MS
from sketches.extension import Array, kernel, priorities

CONFIDENCE = 0.95
_SUMS = 5  # Of rows that were sure to be kept; of the others, and their squares; as seen; rows.


class Matches(NamedTuple):
    """The rows of one block that pass the filter, in order of time."""

    start_ms: int
    reach_ms: int
    threshold: float  # No row that was left out weighs, or stands for, more.
    dropped: float  # The weight of all the rows that were left out.
    total: float | None  # Exact, if every record of the block is wanted.
    early: int  # So many are dated before the range, and only spread into it. -1: none is in it.
    weights: Array
    adjusted: Array
    groups: Array
    offsets_ms: Array  # From `start_ms`. Only for a series, like the next.
    lengths_ms: Array


class Bounds(NamedTuple):
    """Each is [line, step]."""

    estimate: Array
    lower: Array
    upper: Array
    rows: Array


class GroupSums:
    """A line for each listed group, then one for all others. The total is their sum."""

    def __init__(self, lines: Array, count: int, start_ms: int, step_ms: int, steps: int) -> None:
        """`lines` has the line of each group."""
        self._lines, self._start_ms, self._step_ms = lines, start_ms, step_ms
        self._sums = np.zeros((count + 1, steps, _SUMS))
        self._thresholds, self._dropped = np.zeros((2, steps))

    def add(self, matches: Iterable[Matches]) -> "GroupSums":
        """Count each row whole, in the only step."""
        for own in matches:
            rows = slice(own.early, None)
            _add(self._sums, self._lines, own.groups[rows], own.weights[rows], own.adjusted[rows])
            self._thresholds = np.maximum(self._thresholds, own.threshold)
            self._dropped += own.dropped
        return self

    def spread(self, own: Matches) -> None:
        """Count each row over its duration, as `rates.spread.shares` does for one span."""
        shift_ms, step_ms = own.start_ms - self._start_ms, self._step_ms
        rows = own.groups, own.weights, own.adjusted, own.offsets_ms, own.lengths_ms
        _spread(self._sums, self._lines, *rows, shift_ms, step_ms)
        reach_ms = max(own.reach_ms - self._start_ms, 0)
        steps = slice(max(shift_ms // step_ms, 0), -(-reach_ms // step_ms))
        self._thresholds[steps] = np.maximum(self._thresholds[steps], own.threshold)
        self._dropped[steps] += own.dropped

    def total(self) -> Bounds:
        return self._bounds(self._sums.sum(axis=0, keepdims=True), None)

    def lines(self, among: float | None = None) -> Bounds:
        """With `among`, the bounds hold together for all groups of so much weight in all."""
        return self._bounds(self._sums, among)

    def _bounds(self, sums: Array, among: float | None) -> Bounds:
        certain, uncertain, squares, seen, rows = np.moveaxis(sums, -1, 0)
        least, most = priorities.sum_bounds(
            uncertain, squares, self._thresholds, 1 - CONFIDENCE, among
        )
        estimate = certain + uncertain
        lower = np.minimum(np.maximum(certain + least, seen), estimate)
        upper = np.maximum(np.minimum(certain + most, seen + self._dropped), estimate)
        return Bounds(estimate, lower, upper, rows)


def plain(number: float) -> float:
    return int(number) if number.is_integer() else number


@kernel
def _add(sums: Array, lines: Array, groups: Array, weights: Array, adjusted: Array) -> None:
    for row in range(len(groups)):
        line, value = lines[groups[row]], adjusted[row]
        doubtful = value if value != weights[row] else 0.0
        sums[line, 0, 0] += value - doubtful
        sums[line, 0, 1] += doubtful
        sums[line, 0, 2] += doubtful * doubtful
        sums[line, 0, 3] += weights[row]
        sums[line, 0, 4] += 1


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
        line, length = lines[groups[row]], max(float(lengths[row]), 1.0)
        start = offsets[row] + shift
        end, at = start + min(length, HORIZON_MS), max(start, 0) // step
        is_doubtful = adjusted[row] != weights[row]
        while at < sums.shape[1] and at * step < end:
            share = (min(end, (at + 1) * step) - max(start, at * step)) / length
            value = adjusted[row] * share
            sums[line, at, 1 if is_doubtful else 0] += value
            sums[line, at, 2] += value * value * is_doubtful
            sums[line, at, 3] += weights[row] * share
            sums[line, at, 4] += 1
            at += 1
