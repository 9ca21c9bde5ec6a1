"""Answers a question from the sampled rows of a range."""

import shlex
from collections.abc import Callable

from consumers.core.errors import printable
from consumers.core.messages.query import QueryResult
from consumers.core.moments import written_time
from consumers.core.units import MINUTE, SECOND, counted, iso_time
from consumers.events.explorer import reading
from consumers.events.explorer.monitor import ExplorerMonitor
from consumers.events.explorer.question import PEAK, Question, nothing_in_range, require_overlap
from consumers.events.explorer.reading import Cover, Look
from consumers.events.explorer.results import covered, mark_uncovered, result_of, step_for, widened
from consumers.events.explorer.scan import Scan
from consumers.events.explorer.tallies import Frame, Tallies
from consumers.events.explorer.terms import Terms
from consumers.events.explorer.totals import Totals
from consumers.events.windows.partials import FOREVER, NEVER, Span

_FEW_ROWS = 30
_ROUGH = 0.25  # Bounds so far apart, as a share of the upper one, deserve an exact answer.


class Query:
    """The constructor checks the question, and `run` answers it once. Both raise QueryError."""

    def __init__(
        self, monitor: ExplorerMonitor, question: Question, *, of_files: bool = False
    ) -> None:
        self._question, self._terms = question, Terms(monitor, question)
        self._of_files = of_files
        self._warnings: list[str] = []
        self.missing = 0  # Blocks that should be there, and could not be read so far.

    def run(
        self, look: Look, rows: int = reading.ROWS, check_time: Callable[[], None] = lambda: None
    ) -> QueryResult:
        """`check_time` is called between pieces of work, and may raise."""
        check_time()
        question, terms, asked = self._question, self._terms, self._range(look)
        step_ms = step_for(question, asked[1] - asked[0], self._warnings)
        start_ms, end_ms = widened(asked, step_ms)
        found = reading.cover(look, (start_ms, end_ms), rows, question.zone)
        extent = require_overlap(reading.extent(look), question) if self._of_files else None
        if extent:
            found = found._replace(complete=covered(question, extent))
        expired = found.first_ms is not None and max(start_ms, found.first_ms) < found.kept_ms
        if expired:
            start_ms = widened((found.kept_ms, end_ms), step_ms)[0]
            self._warnings.append(f"nothing is kept before {self._time(found.kept_ms)}")
        # Time that merge has not reached is left out, since it would pass for no traffic.
        shown_end_ms, is_reached = end_ms, start_ms < found.reached_ms
        if is_reached and found.reached_ms < end_ms:
            shown_end_ms = min(widened((0, found.reached_ms), SECOND)[1], end_ms)
            end_ms = widened((0, found.reached_ms), step_ms or MINUTE)[1]
        scan = Scan(question, terms, (start_ms, end_ms), check_time)
        for source in found.sources:
            scan.add(source)
            self.missing = scan.missing
        # Before a field was stored, records that the question is about cannot be told from others.
        known_ms = max([found.complete[0], *scan.unstored.values()])
        frame = Frame((start_ms, end_ms), step_ms, (known_ms, found.complete[1]))
        totals = None if terms.filter else Totals(scan.matches, scan.groups.count)
        tallies, groups = Tallies(scan.matches, frame, totals, check_time), scan.groups
        if question.rank == PEAK:
            listed = tallies.by_peak(groups.sums, question.top)
        else:
            listed = groups.heaviest(question.top)
        figures = tallies.figures(listed, groups.count)
        result = result_of(question, terms, frame, figures, scan.keys(listed))
        result.records = scan.records() if question.rows else None
        self.missing = scan.missing
        if not is_reached and step_ms:
            for line in filter(None, (result.total, result.other)):
                line.series, line.peak, line.p95, line.peaks = [], None, None, None
        result.window_end, result.expired = iso_time(shown_end_ms), expired
        result.incomplete = found.has_gap or bool(self.missing or scan.undecided) or not is_reached
        result.final = end_ms <= found.complete[1]
        if start_ms < known_ms:
            result.complete_from = iso_time(min(known_ms, shown_end_ms))
        if not result.final:
            result.complete_until = iso_time(max(found.complete[1], start_ms))
        self._warn(scan, result, found, frame.span)
        result.warnings, result.exact_command = self._warnings, self._exact_command(result)
        if extent:
            mark_uncovered(result, question, extent)
        return result

    def _range(self, look: Look) -> Span:
        start_ms, end_ms = self._question.start_ms, self._question.end_ms
        if start_ms is None or end_ms is None:
            extent = reading.extent(look)
            start_ms = (extent or (FOREVER, NEVER))[0] if start_ms is None else start_ms
            end_ms = (extent or (FOREVER, NEVER))[1] if end_ms is None else end_ms
            if start_ms >= end_ms:
                raise nothing_in_range(extent, self._question)
        return start_ms, end_ms

    def _time(self, time_ms: int) -> str:
        return written_time(time_ms, self._question.zone)

    def _warn(self, scan: Scan, result: QueryResult, found: Cover, span: Span) -> None:
        say, total, rows = self._warnings.append, result.total, result.rows
        first_ms, asked_ms = found.first_ms, self._question.start_ms
        if NEVER < found.reached_ms <= span[0]:
            say(f"that range is not known yet: merge has reached {self._time(found.reached_ms)}")
        elif not scan.has_records and not self.missing:
            say("no records were seen in that range")
        is_early = first_ms and asked_ms is not None and asked_ms < first_ms >= found.kept_ms
        if first_ms and is_early and not self._of_files:
            say(f"the records begin at {self._time(first_ms)}")
        if total.lower < total.upper and rows < _FEW_ROWS:
            few = (
                f"only {counted(rows, 'sampled row')} matched" if rows else "no sampled row matched"
            )
            say(f"{few}: too few to estimate from, so go by the bounds, or try a shorter range")
        elif weak := sum(
            own.lower < own.upper / 2 and (own.rows or 0) < _FEW_ROWS for own in result.items
        ):
            say(f"too few sampled rows for {weak} of the groups: go by their bounds")
        for name in sorted(scan.empty - scan.unstored.keys()) if scan.matches else ():
            say(f'no sampled row has a value for "{printable(name)}"')
        self._warnings += scan.doubts()
        if self.missing:
            say(f"{counted(self.missing, 'stored sample')} of that range could not be read")
        if found.has_gap:
            say("some records of that range are missing")

    def _exact_command(self, result: QueryResult) -> str:
        if all(
            own.upper - own.lower <= _ROUGH * own.upper for own in (result.total, *result.items)
        ):
            return ""
        given = self._question.parameters() | {"monitor": result.monitor}
        given |= {"start": result.window_start, "end": result.window_end}
        usual = Question().parameters() | {"monitor": "explorer", "timezone": given["timezone"]}
        options = (
            [f"--{name}", text] for name, text in given.items() if text != usual.get(name, "")
        )
        return shlex.join(["sketchwatch", "query", "--exact", *(w for o in options for w in o)])
