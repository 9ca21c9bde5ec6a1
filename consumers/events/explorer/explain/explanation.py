"""Compares a range with an earlier one, and says what changed."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import numpy as np

from consumers.core.messages.explanations import Explanation
from consumers.core.moments import written_time
from consumers.core.rate_units import rate_text
from consumers.core.units import MINUTE, SECOND, counted, iso_time
from consumers.events.explorer import reading
from consumers.events.explorer.explain.causes import CauseFinder
from consumers.events.explorer.explain.compared import Compared, Side, roles_of, side_of
from consumers.events.explorer.explain.wording import Wording
from consumers.events.explorer.monitor import ExplorerMonitor
from consumers.events.explorer.question import AUTO, Comparison, Expired, QueryError
from consumers.events.explorer.reading import Look
from consumers.events.explorer.scan import Scan
from consumers.events.explorer.terms import Terms
from consumers.events.windows.partials import FOREVER, Span

_ROWS = 800_000  # To read of each range.
_FEW_ROWS = 200
# A cause's change is at least these shares of the smaller range's traffic, and of the larger's.
_LEAST_SHARES = np.array([0.04, 0.02])
_ALL_NEW = 3  # Times. When what a filter selects grows so much, its parts are of interest.
_PINNED = 0.995  # A value that the question's own filter leaves so much of says nothing.
_SLIGHT = 0.02  # An edge of the records that takes so little of a range cannot make a cause.
_RECENT_MS = 3 * MINUTE  # The flows of so long show how long those that are still running last.


class Explain:
    """The constructor checks the question, and `run` answers it once. Both raise QueryError."""

    def __init__(self, monitor: ExplorerMonitor, comparison: Comparison) -> None:
        # With a step, a scan keeps its rows' times.
        self._question = replace(comparison.question, step_ms=AUTO)
        self._monitor, self._against_ms = monitor, comparison.against_ms
        self._terms = Terms(monitor, self._question)
        self._warnings: list[str] = []
        self._names = list(roles_of(monitor))
        self._is_incomplete, self.missing = False, 0

    def run(
        self, look: Look, rows: int = _ROWS, check_time: Callable[[], None] = lambda: None
    ) -> Explanation:
        check_time()
        spans = self._spans(look)
        before, after = (self._side(look, span, rows, check_time) for span in spans)
        totals = np.array([before.amounts.sum(), after.amounts.sum()])
        least = float((np.sort(totals) * _LEAST_SHARES).max()) or 1
        compared, where = Compared(before, after, self._monitor, least), self._question.where
        everything = compared.mask(())
        is_asked = [each.field.name in self._terms.fields for each in compared.dimensions]
        is_pinned = np.array(is_asked, bool)[compared.owners]
        is_pinned &= compared.sums(compared.amounts, everything) >= _PINNED * totals.sum()
        with_all = not where or totals.max() < _ALL_NEW * totals.min()
        finder = CauseFinder(compared, least, compared.is_common & ~is_pinned, with_all=with_all)
        finder.run(check_time)
        rates = compared.rates(everything)
        found = Explanation(
            measure=self._terms.measure,
            window_start=iso_time(spans[1][0]),
            window_end=iso_time(spans[1][1]),
            against_start=iso_time(spans[0][0]),
            against_end=iso_time(spans[0][1]),
            before=rates[0],
            after=rates[1],
            causes=Wording(compared, self._terms, where, finder.causes).causes(),
            summary="",
            monitor=self._monitor.name,
            where=where,
            warnings=list(dict.fromkeys(self._warnings)),
            incomplete=self._is_incomplete,
        )
        found.summary = _summary(found, finder.growth)
        return found

    def _spans(self, look: Look) -> tuple[Span, Span]:
        """Time that is unknown, or still lacks its long flows, would pass for a fall."""
        start_ms, end_ms = self._question.start_ms or 0, self._question.end_ms or FOREVER
        held = reading.cover(look, (FOREVER - 1, FOREVER), 0, self._question.zone)
        if held.first_ms is None:
            raise QueryError("there are no records to ask about")
        reached_ms, complete_ms = held.reached_ms, held.complete[1]
        lacking = "are still coming"
        if reached_ms > FOREVER // 2:  # Of files.
            (reached_ms, complete_ms), lacking = self._end_of_files(look), "are not in the records"
        if start_ms >= reached_ms:
            problem = f"nothing is known after {self._time(reached_ms)}"
            raise QueryError(f"{problem}, and that range starts at {self._time(start_ms)}", "start")
        shift_ms = self._against_ms
        # No more will come to files, so an end within them stays where it was put.
        may_cut = held.reached_ms == reached_ms or end_ms > reached_ms
        end_ms = min(end_ms, reached_ms)
        if may_cut and 0 < end_ms - complete_ms <= complete_ms - start_ms:
            end_ms = complete_ms // SECOND * SECOND
            self._warnings.append(f"it ends at {self._time(end_ms)}, since later flows {lacking}")
        elif complete_ms < end_ms:
            self._warnings.append(f"long flows of that range {lacking}, so a fall may not be real")
        elif reached_ms < (self._question.end_ms or 0):
            self._warnings.append(f"the records end at {self._time(reached_ms)}")
        if shift_ms is not None and shift_ms < end_ms - start_ms:
            raise QueryError('"against" must be at least as long as the range', "against")
        shift_ms = shift_ms or end_ms - start_ms
        against = start_ms - shift_ms, end_ms - shift_ms
        kept_ms = max(self._first_record(look, held.first_ms, against), held.kept_ms)
        if end_ms - shift_ms <= kept_ms:
            problem = f"nothing to compare with: the records begin at {self._time(kept_ms)}"
            raise (Expired if held.kept_ms > held.first_ms else QueryError)(problem, "start")
        if start_ms - shift_ms < kept_ms:
            self._warnings.append(
                f"the records begin at {self._time(kept_ms)}, "
                "so the earlier range is shorter and small changes may be missed"
            )
        return (max(against[0], kept_ms), against[1]), (start_ms, end_ms)

    def _first_record(self, look: Look, minute_ms: int, span: Span) -> int:
        """The empty start of the first minute would make all that follows look like a rise."""
        minute = minute_ms, minute_ms + MINUTE
        if span[0] >= minute[1] or span[1] <= minute[0]:
            return minute_ms
        with suppress(Expired):
            headers = reading.headers(look, minute, self._question.zone)
            first_ms = min((own.first_ms for own in headers), default=minute_ms)
            if first_ms - minute_ms > _SLIGHT * (span[1] - minute_ms):
                return first_ms // SECOND * SECOND
        return minute_ms

    def _end_of_files(self, look: Look) -> tuple[int, int]:
        """Where the records end, and from when they lack the flows that were still running."""
        question, end_ms = self._question, (reading.extent(look) or (0, 0))[1]
        headers = reading.headers(look, (end_ms - _RECENT_MS, end_ms), question.zone)
        last_ms = max((own.last_ms // SECOND * SECOND + SECOND for own in headers), default=end_ms)
        complete_ms = last_ms - max((own.longest_ms for own in headers), default=0)
        asked_ms = min(question.end_ms or end_ms, end_ms)
        slight_ms = _SLIGHT * (asked_ms - (question.start_ms or 0))
        end_ms = end_ms if asked_ms - last_ms <= slight_ms else last_ms
        return end_ms, end_ms if min(asked_ms, end_ms) - complete_ms <= slight_ms else complete_ms

    def _side(self, look: Look, span: Span, rows: int, check_time: Callable[[], None]) -> Side:
        found = reading.cover(look, span, rows, self._question.zone)
        scan = Scan(self._question, self._terms, span, check_time)
        for source in found.sources:
            scan.add(source)
        # A field that began to be stored would pass for a rise of each of its values.
        named = [name for name in self._names if name not in scan.lacking]
        side, when = side_of(scan, span, named), " to ".join(map(self._time, span))
        self.missing += scan.missing
        if scan.unstored:
            raise QueryError(f"the ranges cannot be compared: {scan.doubts()[0]}", "where")
        self._warnings += scan.doubts()
        self._is_incomplete |= found.has_gap or bool(scan.missing or scan.undecided)
        if found.has_gap or scan.missing:
            self._warnings.append(
                f"some records from {when} are missing, which looks like a change"
            )
        elif not scan.has_records:
            self._warnings.append(f"no records were seen from {when}")
        elif side.threshold and len(side.amounts) < _FEW_ROWS:
            few = counted(len(side.amounts), "sampled row")
            self._warnings.append(f"only {few} from {when}, so small changes cannot be told")
        return side

    def _time(self, time_ms: int) -> str:
        return written_time(time_ms, self._question.zone)


def _summary(found: Explanation, growth: float) -> str:
    before, after = (rate_text(found.measure, own.estimate) for own in (found.before, found.after))
    text = f"It went from {before} to {after}"
    if growth != 1 and 0 < growth < 1e300:
        whose = "The rest" if found.causes else "All of it"
        way = "rose" if growth > 1 else "fell"
        return f"{text}. {whose} {way} by {abs(growth - 1):.0%}, with no part standing out"
    if growth != 1 or found.causes:
        return text
    return f"{text}. No part of it changed by more than chance would explain"
