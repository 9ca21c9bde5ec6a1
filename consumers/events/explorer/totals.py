"""The sum of all records. Blocks know it exactly for each minute, so few rows need be read."""

import math
from collections.abc import Sequence

import numpy as np

from consumers.core.units import MINUTE
from consumers.events.durations import LOOK_BACK_MS
from consumers.events.explorer.sums import DOUBT, Bounds, GroupSums, KnownTotals, Matches, Steps
from consumers.events.windows.partials import Span
from sketches.extension import Array


class Totals:
    """For a question with no filter. `groups` is how many of them the matches have."""

    def __init__(self, matches: Sequence[Matches], groups: int) -> None:
        self._matches, self._lines = matches, np.zeros(groups + 1, np.int32)

    def over(self, span: Span) -> Bounds:
        start_ms, end_ms = span
        inner = Steps.within(start_ms, end_ms, MINUTE)
        exact, cut, leaking, rest = [], [], [], []
        for own in self._matches:
            known = own.known
            assert known
            if start_ms <= own.began_ms and own.ended_ms <= end_ms:
                exact.append(known.total)
            elif own.threshold and known.minutes is not None and inner.size:
                exact.append(_in_steps(known, Steps.one(inner.start_ms, inner.end_ms))[0])
                cut.append(own)
            elif own.threshold and start_ms <= known.first_ms and own.ended_ms <= end_ms:
                exact.append(known.total)
                leaking.append(own)
            else:
                rest.append(own)
        ends = (start_ms, inner.start_ms), (inner.end_ms, end_ms)
        parts = [self._of(cut, Steps.one(*end)) for end in ends if cut and end[0] < end[1]]
        parts.append(self._of(rest, Steps.one(*span)))
        before = self._of(leaking, Steps.one(start_ms - LOOK_BACK_MS, start_ms))
        parts.append(Bounds(-before.estimate, -before.upper, -before.lower, before.rows))
        return Bounds(*np.maximum(np.sum(parts, axis=0) + math.fsum(exact), 0))

    def in_steps(self, steps: Steps, doubt: float = DOUBT) -> Bounds:
        exact, rest = np.zeros(steps.size), []
        is_on_minutes = not (steps.start_ms % MINUTE or steps.step_ms % MINUTE)
        for own in self._matches:
            if is_on_minutes and own.known and own.known.minutes is not None:
                exact += _in_steps(own.known, steps)
            else:
                rest.append(own)
        return Bounds(*(part + exact for part in self._of(rest, steps, doubt)))

    def _of(self, matches: Sequence[Matches], steps: Steps, doubt: float = DOUBT) -> Bounds:
        return GroupSums(self._lines, 0, steps).add(matches).total(doubt)


def _in_steps(known: KnownTotals, steps: Steps) -> Array:
    assert known.minutes is not None
    times_ms = known.end_ms - MINUTE * np.arange(len(known.minutes), 0, -1)
    inside = (steps.start_ms <= times_ms) & (times_ms < steps.end_ms)
    places = (times_ms[inside] - steps.start_ms) // steps.step_ms
    return np.bincount(places, known.minutes[inside], steps.size).astype(float)
