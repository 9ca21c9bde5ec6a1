"""Answers a question from the sampled rows of a range."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from consumers.core.errors import printable
from consumers.core.messages.common import SCHEMA
from consumers.core.messages.query import KeyedSum, QueryResult, Sum
from consumers.core.units import DAY, HOUR, MINUTE, SECOND, Duration, counted, iso_time
from consumers.events.explorer import reading
from consumers.events.explorer.monitor import ExplorerMonitor
from consumers.events.explorer.question import AUTO, QueryError, Question
from consumers.events.explorer.reading import Look
from consumers.events.explorer.scan import Scan
from consumers.events.explorer.sums import CONFIDENCE, Bounds, GroupSums, plain
from consumers.events.explorer.terms import Terms
from consumers.events.windows.partials import Span

_FEW_ROWS = 30
_AUTO_STEPS, _MOST_POINTS = 150, 50_000
_ROUND_STEPS_MS = [
    *(n * unit for unit in (SECOND, MINUTE) for n in (1, 2, 5, 10, 15, 30)),
    *(n * HOUR for n in (1, 2, 3, 6, 12)),
]


class Query:
    """The constructor checks the question, and `run` answers it once. Both raise QueryError."""

    def __init__(self, monitor: ExplorerMonitor, question: Question) -> None:
        self._monitor, self._question = monitor, question
        self._terms = Terms(monitor, question)
        self._warnings: list[str] = []
        self.missing = 0  # Blocks that should be there, and could not be read so far.

    def run(
        self, look: Look, rows: int = reading.ROWS, check_time: Callable[[], None] = lambda: None
    ) -> QueryResult:
        """`check_time` is called between pieces of work, and may raise."""
        check_time()
        question, terms = self._question, self._terms
        start_ms, end_ms = self._range(look)
        step_ms = self._step(end_ms - start_ms)
        unit_ms = step_ms or 1
        start_ms, end_ms = start_ms // unit_ms * unit_ms, -(-end_ms // unit_ms) * unit_ms
        found = reading.cover(look, (start_ms, end_ms), rows, spreads=terms.spreads)
        expired = found.first_ms is not None and max(start_ms, found.first_ms) < found.kept_ms
        if expired:
            start_ms = found.kept_ms // unit_ms * unit_ms
            self._warnings.append(f"nothing is kept before {iso_time(found.kept_ms)}")
        scan = Scan(question, terms, (start_ms, end_ms), check_time)
        for source in found.sources:
            scan.add(source)
            self.missing = scan.missing
        total, items, other = self._sums(scan, (start_ms, end_ms), step_ms, check_time)
        records = scan.records() if question.rows else None
        self.missing = scan.missing
        self._warn(scan, total, items, found)
        return QueryResult(
            SCHEMA,
            "query",
            terms.measure,
            CONFIDENCE,
            iso_time(start_ms),
            iso_time(end_ms),
            total,
            items,
            total.rows or 0,
            step_seconds=step_ms and plain(step_ms / 1000),
            warnings=self._warnings,
            incomplete=found.has_gap or bool(self.missing),
            monitor=self._monitor.name,
            where=question.where,
            by=list(question.by),
            other=other,
            records=records,
            final=end_ms <= found.closed_ms,
            expired=expired,
        )

    def _range(self, look: Look) -> Span:
        start_ms, end_ms = self._question.start_ms, self._question.end_ms
        if start_ms is None or end_ms is None:
            if (extent := reading.extent(look, spreads=self._terms.spreads)) is None:
                raise QueryError("there are no records to ask about")
            start_ms = extent[0] if start_ms is None else start_ms
            end_ms = extent[1] if end_ms is None else end_ms
            if start_ms >= end_ms:
                held = " to ".join(map(iso_time, extent))
                raise QueryError(f"there are no records in that range: they are from {held}")
        return start_ms, end_ms

    def _step(self, length_ms: int) -> int | None:
        """Whole seconds, and long enough that the answer stays small."""
        question = self._question
        if question.step_ms is None:
            return None
        most = _MOST_POINTS // (question.top + 2 if question.by else 2)
        least_ms = length_ms / (min(most, _AUTO_STEPS) if question.step_ms == AUTO else most)
        step_ms = -(-question.step_ms // SECOND) * SECOND
        if step_ms < least_ms:
            days_ms = math.ceil(least_ms / DAY) * DAY
            step_ms = next((ms for ms in _ROUND_STEPS_MS if ms >= least_ms), days_ms)
            if question.step_ms != AUTO:
                self._warnings.append(f"the step was raised to {Duration(step_ms)}")
        return step_ms

    def _sums(
        self, scan: Scan, span: Span, step_ms: int | None, check_time: Callable[[], None]
    ) -> tuple[Sum, list[KeyedSum], Sum | None]:
        start_ms, end_ms = span
        listed = scan.groups.heaviest(self._question.top)
        lines = np.full(max(scan.groups.count, 1), len(listed), np.int32)
        lines[listed] = np.arange(len(listed))

        def tally(step_ms: int) -> GroupSums:
            steps = (end_ms - start_ms) // step_ms
            return GroupSums(lines, len(listed), start_ms, step_ms, steps)

        length_ms = end_ms - start_ms
        dated = [own for own in scan.matches if own.early >= 0]
        whole = tally(length_ms).add(dated)
        total = whole.total()
        if not self._terms.filter:
            edges = tally(length_ms).add([own for own in dated if own.total is None]).total()
            exact = math.fsum(own.total or 0 for own in dated)
            total = Bounds(
                edges.estimate + exact, edges.lower + exact, edges.upper + exact, total.rows
            )
        picked, alone = whole.lines(float(total.upper[0, 0])), whole.lines()
        steps = tally(step_ms) if step_ms else None
        for own in scan.matches:
            if steps:
                check_time()
                steps.spread(own)
        series = steps.lines() if steps else None
        times = range(start_ms, end_ms, step_ms or length_ms)

        def written(bounds: Bounds, series: Bounds | None, line: int) -> dict[str, Any]:
            estimate, lower, upper = (own[0] for own in _rounded(bounds, line))
            points = series and list(zip(times, *_rounded(series, line), strict=True))
            rows = int(bounds.rows[line, 0])
            return {
                "estimate": estimate,
                "lower": lower,
                "upper": upper,
                "series": points,
                "rows": rows,
            }

        items = [
            KeyedSum(**written(picked, series, line), **named)
            for line, named in sorted(scan.keys(listed))
        ]
        other = Sum(**written(alone, series, -1)) if self._question.by else None
        return Sum(**written(total, steps.total() if steps else None, 0)), items, other

    def _warn(self, scan: Scan, total: Sum, items: list[KeyedSum], found: reading.Cover) -> None:
        say, rows = self._warnings.append, total.rows or 0
        first_ms, asked_ms = found.first_ms, self._question.start_ms
        if not any(own.early >= 0 for own in scan.matches) and not self.missing:
            say("no records were seen in that range")
        elif first_ms and asked_ms is not None and asked_ms < first_ms >= found.kept_ms:
            say(f"the records begin at {iso_time(first_ms)}")
        if total.lower < total.upper and rows < _FEW_ROWS:
            few = (
                f"only {counted(rows, 'sampled row')} matched" if rows else "no sampled row matched"
            )
            say(f"{few}: too few to estimate from, so go by the bounds, or try a shorter range")
        elif weak := sum(
            own.lower < own.upper / 2 and (own.rows or 0) < _FEW_ROWS for own in items
        ):
            say(f"too few sampled rows for {weak} of the groups: go by their bounds")
        for name in sorted(scan.empty - scan.unstored.keys()) if scan.matches else ():
            say(f'no sampled row has a value for "{printable(name)}"')
        for name, until_ms in scan.unstored.items():
            say(f'"{printable(name)}" was not stored before {iso_time(until_ms)}')
        if self.missing:
            say(f"{counted(self.missing, 'stored sample')} of that range could not be read")
        if found.has_gap:
            say("some records of that range are missing")


def _rounded(bounds: Bounds, line: int) -> list[list[float]]:
    """Bytes, packets and counts are whole, unless they are shares of a few."""
    estimate, lower, upper = (part[line] for part in bounds[:3])
    scale = np.where((estimate >= 1000) & (lower < upper), 1, 1e6)
    rounded = [np.rint(part * scale) / scale for part in (estimate, lower, upper)]
    kept = (np.where(own > 1e9, np.rint(own), own) for own in rounded)
    return [list(map(plain, own.tolist())) for own in kept]
