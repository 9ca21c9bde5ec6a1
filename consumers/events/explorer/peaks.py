"""Peaks and 95th percentiles, from steps of at most five minutes, and only where they are sure.

The highest of many noisy steps is too high. So the lower bound holds for all steps together, and a
level whose bounds are far apart is not given at all.
"""

from collections.abc import Callable, Iterable
from itertools import pairwise

import numpy as np

from consumers.core.messages.query import Point
from consumers.core.messages.results import Interval
from consumers.core.units import MINUTE, SECOND
from consumers.events.explorer.sums import CONFIDENCE, DOUBT, Bounds, Matches, Steps, plain
from sketches.extension import Array, kernel

BILLING_STEP_MS = 5 * MINUTE
_DROPPED = 20  # The 95th percentile leaves out one step in so many, rounded down.
_WIDEST = 2.5  # Times the lower bound, for the upper one.
_RANKED_CELLS = 4_000_000


class Levels:
    """Of some lines, in steps. `bounds` gives those at a chance of being wrong."""

    def __init__(self, steps: Steps, bounds: Callable[[float], Bounds]) -> None:
        self._steps = steps
        self._estimate, self._lower, _, _ = bounds(DOUBT / max(steps.size, 1))
        # Only the few steps that are truly highest must be below their upper bounds.
        self._upper = bounds(DOUBT / (steps.size // _DROPPED + 1)).upper

    def peak(self, line: int) -> Interval | None:
        return self._ranked(line, slice(None), 0) if self._steps.size else None

    def p95(self, line: int, start_ms: int, end_ms: int) -> Interval | None:
        """Over the steps that lie within a span."""
        times_ms = self._steps.times_ms
        inside = np.flatnonzero((start_ms <= times_ms) & (times_ms + self._steps.step_ms <= end_ms))
        dropped = len(inside) // _DROPPED
        return self._ranked(line, inside, dropped) if dropped else None

    def highest_in(self, longer: Steps, line: int) -> list[Point]:
        """The highest step within each of some longer ones."""
        times_ms, points = self._steps.times_ms, []
        edges = times_ms.searchsorted(np.append(longer.times_ms, longer.end_ms)).tolist()
        for own in (slice(*pair) for pair in pairwise(edges) if pair[0] < pair[1]):
            parts = self._estimate[line, own], self._lower[line, own], self._upper[line, own]
            estimate, lower, upper = (plain(round(float(part.max()), 3)) for part in parts)
            if upper <= _WIDEST * lower:
                points.append((int(times_ms[own][parts[0].argmax()]), estimate, lower, upper))
        return points

    def _ranked(self, line: int, which: Array | slice, above: int) -> Interval | None:
        estimate, lower, upper = (
            plain(round(float(np.sort(part[line, which])[-1 - above]) / self._seconds, 6))
            for part in (self._estimate, self._lower, self._upper)
        )
        return Interval(estimate, lower, upper, CONFIDENCE) if upper <= _WIDEST * lower else None

    @property
    def _seconds(self) -> float:
        return self._steps.step_ms / SECOND


def highest_peaks(
    matches: Iterable[Matches], sums: Array, steps: Steps, top: int, check_time: Callable[[], None]
) -> Array:
    """The groups with the highest steps, highest first. `sums` has each one's sum over the range.

    Groups are tried in the order of their sums, since no step of a group can exceed that.
    """
    order = np.argsort(-sums, kind="stable")[: np.count_nonzero(sums)]
    best, peaks = np.empty(0, np.intp), np.empty(0)
    at_once = max(_RANKED_CELLS // steps.size, 1)
    for first in range(0, len(order), at_once):
        if len(best) == top and sums[order[first]] <= peaks[-1]:
            break
        check_time()
        tried, lines = order[first : first + at_once], np.full(len(sums) + 1, -1, np.int32)
        lines[tried], cells = np.arange(len(tried)), np.zeros((len(tried), steps.size))
        for own in matches:
            rows = own.groups, own.adjusted, own.offsets_ms, own.lengths_ms
            _spread(cells, lines, *rows, own.began_ms - steps.start_ms, steps.step_ms)
        best, peaks = np.append(best, tried), np.append(peaks, cells.max(axis=1))
        kept = np.argsort(-peaks, kind="stable")[:top]
        best, peaks = best[kept], peaks[kept]
    return best


@kernel
def _spread(
    cells: Array,
    lines: Array,
    groups: Array,
    amounts: Array,
    offsets: Array,
    lengths: Array,
    shift: int,
    step: int,
) -> None:
    for row in range(len(groups)):
        line = lines[groups[row]]
        if line >= 0:
            start = offsets[row] + shift
            end = start + lengths[row]
            for at in range(max(start, 0) // step, min(-(-end // step), cells.shape[1])):
                inside = min(end, (at + 1) * step) - max(start, at * step)
                cells[line, at] += amounts[row] * inside / lengths[row]
