"""The figures of an answer: each line's sum, series, peak and 95th percentile."""

from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from consumers.core.messages.query import Sum
from consumers.events.explorer.peaks import BILLING_STEP_MS, Levels, highest_peaks
from consumers.events.explorer.sums import DOUBT, Bounds, GroupSums, Matches, Steps, lines_of, plain
from consumers.events.explorer.totals import Totals
from consumers.events.windows.partials import FOREVER, NEVER, Span
from sketches.extension import Array

_MOST_LEVEL_CELLS = 400_000  # Lines times five-minute steps. With more, only the total has levels.


class Frame(NamedTuple):
    """The time that an answer covers."""

    span: Span
    step_ms: int | None = None
    complete: Span = (NEVER, FOREVER)  # Outside this, records may be lacking.

    @property
    def steps(self) -> Steps:
        start_ms, end_ms = self.span
        step_ms = self.step_ms or end_ms - start_ms
        return Steps(start_ms, step_ms, (end_ms - start_ms) // step_ms)

    @property
    def billing_steps(self) -> Steps:
        return Steps.within(*self.span, BILLING_STEP_MS)

    @property
    def peak_steps(self) -> Steps:
        is_fine = self.steps.step_ms <= BILLING_STEP_MS or not self.billing_steps.size
        return self.steps if is_fine else self.billing_steps


class Figures(NamedTuple):
    total: Sum
    listed: Array  # The groups.
    lines: list[Sum]  # Of those, and then of all the others.


class Tallies:
    def __init__(
        self,
        matches: Iterable[Matches],
        frame: Frame,
        totals: Totals | None = None,
        check_time: Callable[[], None] = lambda: None,
    ) -> None:
        """`matches` can be read more than once."""
        self._matches, self._frame, self._totals = matches, frame, totals
        self._check_time = check_time

    def by_peak(self, sums: Array, top: int) -> Array:
        return highest_peaks(self._matches, sums, self._frame.peak_steps, top, self._check_time)

    def figures(self, listed: Array, groups: int) -> Figures:
        frame, lines, count = self._frame, lines_of(listed, groups), len(listed)
        whole = GroupSums(lines, count, Steps.one(*frame.span))
        stepped: dict[Steps, GroupSums] = {}
        has_levels = (count + 1) * frame.billing_steps.size <= _MOST_LEVEL_CELLS
        if frame.step_ms:
            stepped[frame.steps] = GroupSums(lines, count, frame.steps)
            kept = (lines, count) if has_levels else (np.zeros_like(lines), 0)
            if frame.billing_steps.size <= _MOST_LEVEL_CELLS:
                stepped.setdefault(frame.billing_steps, GroupSums(*kept, frame.billing_steps))
        for block in self._matches:
            self._check_time()
            for tally in (whole, *stepped.values()):
                tally.add([block])
        bounds = whole.total()
        if self._totals:
            bounds = self._totals.over(frame.span)._replace(rows=bounds.rows)
        picked, alone = whole.lines(float(bounds.upper[0, 0])), whole.lines()
        total = sum_of(bounds, 0)
        sums = [*(sum_of(picked, line) for line in range(count)), sum_of(alone, count)]
        if frame.step_ms:
            self._add_series([total], self._total_in(stepped[frame.steps]))
            self._add_series(sums, stepped[frame.steps].lines())
            self._add_levels([total], {s: partial(self._total_in, t) for s, t in stepped.items()})
        if frame.step_ms and has_levels:
            self._add_levels(sums, {s: partial(t.lines, None) for s, t in stepped.items()})
        for own in sums:
            own.peaks = None
        return Figures(total, listed, sums)

    def _total_in(self, tally: GroupSums, doubt: float = DOUBT) -> Bounds:
        return self._totals.in_steps(tally.steps, doubt) if self._totals else tally.total(doubt)

    def _add_series(self, sums: list[Sum], bounds: Bounds) -> None:
        times_ms = self._frame.steps.times_ms.tolist()
        for line, own in enumerate(sums):
            own.series = list(zip(times_ms, *_rounded(bounds, line), strict=True))

    def _add_levels(self, sums: list[Sum], bounds: dict[Steps, Callable[[float], Bounds]]) -> None:
        frame = self._frame
        self._check_time()
        levels = {steps: Levels(steps, own) for steps, own in bounds.items()}
        peaks, billing = levels.get(frame.peak_steps), levels.get(frame.billing_steps)
        for line, own in enumerate(sums):
            own.peak = peaks.peak(line) if peaks else None
            own.p95 = billing.p95(line, *frame.complete) if billing else None
        if peaks and len(sums) == 1 and frame.peak_steps != frame.steps:
            sums[0].peaks = peaks.highest_in(frame.steps, 0)


def sum_of(bounds: Bounds, line: int) -> Sum:
    """Of bounds with one step."""
    estimate, lower, upper = (own[0] for own in _rounded(bounds, line))
    return Sum(estimate=estimate, lower=lower, upper=upper, rows=int(bounds.rows[line, 0]))


def _rounded(bounds: Bounds, line: int) -> list[list[Any]]:
    """Bytes, packets and counts are whole, unless they are shares of a few."""
    estimate, lower, upper = (part[line] for part in bounds[:3])
    scale = np.where(estimate < 1000, 1e6, np.where(lower < upper, 1, 1e3))
    rounded = [np.rint(part * scale) / scale for part in (estimate, lower, upper)]
    kept = (np.where(own > 1e9, np.rint(own), own) for own in rounded)
    return [list(map(plain, own.tolist())) for own in kept]
