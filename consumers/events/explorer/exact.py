"""Answers a question from all the records, as they pass once, in bounded memory."""

import math
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from consumers.core.input import Reject
from consumers.core.messages.common import Json
from consumers.core.messages.query import QueryResult
from consumers.core.units import DAY, MINUTE, SECOND, iso_time
from consumers.events import durations
from consumers.events.explorer.groups import GroupTable
from consumers.events.explorer.monitor import ExplorerMonitor
from consumers.events.explorer.question import AUTO, PEAK, Question, nothing_in_range
from consumers.events.explorer.results import covered, result_of, step_for, widened
from consumers.events.explorer.sums import Bounds, Matches, plain
from consumers.events.explorer.tallies import Figures, Frame, Tallies, sum_of
from consumers.events.explorer.terms import Terms
from consumers.events.windows.partials import FOREVER, NEVER, Span
from consumers.formats.batch import Batch
from sketches.extension import Array, Column

_SPILLED = np.dtype([("key", "u8"), ("start_ms", "i8"), ("weight", "f8"), ("length_ms", "i4")])
_ROWS_AT_ONCE = 1 << 18
_LONGEST_PIECE_MS = 16 * DAY  # Offsets within one have 32 bits.


class ExactQuery:
    """The constructor checks the question, and `result` answers it. Both raise QueryError.

    A series needs a second look at the matching records, so those wait in `folder`.
    """

    def __init__(self, monitor: ExplorerMonitor, question: Question, folder: Path) -> None:
        self._monitor, self._question = monitor, question
        self._terms = terms = Terms(monitor, question)
        self._weight = terms.measure if terms.measure in monitor.weights else None
        self.needed_fields = terms.fields
        self.fields = tuple(dict.fromkeys((*monitor.fields(), *terms.fields)))
        self.warnings: list[str] = []
        self._step_ms, self.span = self._first_span()
        self._extent = FOREVER, NEVER  # All the records' minutes, and the seconds before those.
        self.longest_ms = 0
        self._sums: list[float] = []
        self._rows, self._groups = 0, GroupTable()
        self._heaviest = _Heaviest(question.rows, terms)
        self._spill = None if question.step_ms is None else _Spill(folder / "rows", self._groups)

    @property
    def has_records(self) -> bool:
        return self._extent[0] < FOREVER

    @property
    def extent(self) -> Span | None:
        """Of all the records so far, whether or not they match."""
        return self._extent if self.has_records else None

    def add(self, batch: Batch) -> list[Reject]:
        batch, rejects = self._monitor.counted(batch)
        if not len(batch):
            return rejects
        starts_ms, lengths_ms = durations.flowed(batch, self._monitor.duration_field)
        first_ms, end_ms = int(starts_ms.min()), int((starts_ms + lengths_ms).max())
        dated_ms, last_ms = widened((int(batch.time_ms.min()), end_ms), MINUTE)
        began_ms = min(first_ms // SECOND * SECOND, dated_ms)
        self._extent = min(self._extent[0], began_ms), max(self._extent[1], last_ms)
        self.longest_ms = max(self.longest_ms, int(lengths_ms.max()))
        if end_ms <= self.span[0] or first_ms >= self.span[1]:
            return rejects
        wanted, shares = self._terms.filter.mask(batch) if self._terms.filter else None, None
        if first_ms < self.span[0] or end_ms > self.span[1]:
            shares = durations.overlaps(starts_ms, lengths_ms, *self.span)
            wanted = shares > 0 if wanted is None else wanted & (shares > 0)
        rows = slice(None) if wanted is None else np.flatnonzero(wanted)
        if len(batch := batch if wanted is None else batch.take(rows)):
            weights = batch.numbers(self._weight)
            amounts = weights if shares is None else weights * shares[rows]
            self._sums = [math.fsum(self._sums), float(amounts.sum())]
            self._rows += len(batch)
            self._heaviest.add(batch, amounts)
            hashes = np.zeros(len(batch), np.uint64)
            if self._question.by:
                hashes = self._groups.add(self._terms.keys(batch), amounts)
            if self._spill:
                self._spill.add(hashes, starts_ms[rows], weights, lengths_ms[rows])
        return rejects

    def result(self) -> QueryResult:
        question, frame, groups = self._question, self._frame(), self._groups
        if self._spill:
            frame = frame._replace(complete=covered(question, self._extent))
            tallies = Tallies(self._spill, frame)
            is_by_peak = question.rank == PEAK
            listed = tallies.by_peak(groups.sums, question.top) if is_by_peak else None
            listed = groups.heaviest(question.top) if listed is None else listed
            figures = tallies.figures(listed, groups.count)
        else:
            figures = self._figures(groups.heaviest(question.top))
        keys = groups.keys(figures.listed)
        named = [self._terms.named(keys, row) for row in range(len(figures.listed))]
        result = result_of(question, self._terms, frame, figures, named)
        if groups.floor:
            self.warnings.append(
                "there are too many groups to count them all exactly. "
                f"One with up to {groups.floor:,.0f} {result.measure} may have been missed"
            )
        result.records = self._heaviest.records if question.rows else None
        result.confidence, result.warnings = 1, self.warnings
        result.final = result.exact = True
        return result

    def _first_span(self) -> tuple[int | None, Span]:
        """What is known of the step and the range before any record is read."""
        question = self._question
        start_ms, end_ms = question.start_ms, question.end_ms
        if start_ms is not None and end_ms is not None:
            step_ms = step_for(question, end_ms - start_ms, self.warnings)
            return step_ms, widened((start_ms, end_ms), step_ms)
        unit_ms = None if question.step_ms is None else SECOND
        if question.step_ms not in (None, AUTO):
            unit_ms = step_for(question, 0, [])
        edges = widened((start_ms or 0, end_ms or 0), unit_ms)
        return None, (NEVER if start_ms is None else edges[0], edges[1] or FOREVER)

    def _frame(self) -> Frame:
        """An end that was not given is that of the records. The steps start from the other."""
        start_ms, end_ms = self.span
        if start_ms > NEVER and end_ms < FOREVER:
            return Frame(self.span, self._step_ms)
        extent = self.extent
        if not extent or max(start_ms, extent[0]) >= min(end_ms, extent[1]):
            raise nothing_in_range(extent, self._question)
        anchor_ms = start_ms if start_ms > NEVER else end_ms if end_ms < FOREVER else 0
        span = (
            extent[0] if start_ms == NEVER else start_ms,
            extent[1] if end_ms == FOREVER else end_ms,
        )
        step_ms = step_for(self._question, span[1] - span[0], self.warnings)
        first_ms, last_ms = widened((span[0] - anchor_ms, span[1] - anchor_ms), step_ms)
        return Frame((anchor_ms + first_ms, anchor_ms + last_ms), step_ms)

    def _figures(self, listed: Array) -> Figures:
        total = math.fsum(self._sums)
        sums, doubts, rows = self._groups.counts(listed)
        rest = max(total - math.fsum(sums), 0) if rows.sum() < self._rows else 0
        columns = (
            [*sums, rest, total],
            [*sums, max(rest - doubts.sum(), 0), total],
            [*(sums + doubts), rest, total],
            [*rows, self._rows - rows.sum(), self._rows],
        )
        bounds = Bounds(*np.array(columns, float)[..., None])
        *lines, whole = (sum_of(bounds, line) for line in range(len(listed) + 2))
        return Figures(whole, listed, lines)


class _Heaviest:
    """The records to list. Each is decoded in full only if it is among them so far."""

    def __init__(self, count: int, terms: Terms) -> None:
        self._count, self._terms = count, terms
        self._amounts, self._times_ms = np.empty(0), np.empty(0, np.int64)
        self._columns: dict[str, Column] = {}

    def add(self, batch: Batch, amounts: Array) -> None:
        if not self._count:
            return
        least = self._amounts[-1] if len(self._amounts) == self._count else -1
        rows = np.flatnonzero(amounts > least)
        if not len(rows := rows[np.argsort(-amounts[rows], kind="stable")[: self._count]]):
            return
        columns = batch.take(rows).decode(list(self._terms.monitor.lengths))
        both = np.append(amounts[rows], self._amounts)
        is_new = np.arange(len(both)) < len(rows)
        order = np.lexsort((is_new, -both))[: self._count]
        places = np.where(order < len(rows), order, ~(order - len(rows)))
        self._columns = {n: c.gather(self._columns.get(n, c), places) for n, c in columns.items()}
        self._amounts = both[order]
        self._times_ms = np.append(batch.time_ms[rows], self._times_ms)[order]

    @property
    def records(self) -> list[Json]:
        times_ms = self._times_ms
        found = (
            self._terms.records(Batch(self._columns, times_ms, times_ms)) if self._columns else []
        )
        return [
            {"time": iso_time(int(time_ms)), **record, "stands_for": plain(round(amount, 3))}
            for time_ms, record, amount in zip(times_ms, found, self._amounts.tolist(), strict=True)
        ]


class _Spill:
    """Matching records on disk, which read back as samples that left nothing out."""

    def __init__(self, path: Path, groups: GroupTable) -> None:
        self._path, self._groups = path, groups
        path.touch()

    def add(self, *columns: Array) -> None:
        rows = np.empty(len(columns[0]), _SPILLED)
        for name, column in zip(_SPILLED.names or (), columns, strict=True):
            rows[name] = column
        with self._path.open("ab") as file:
            file.write(rows.data)

    def __iter__(self) -> Iterator[Matches]:
        with self._path.open("rb") as file:
            while len(rows := np.fromfile(file, _SPILLED, _ROWS_AT_ONCE)):
                pieces = rows["start_ms"] // _LONGEST_PIECE_MS
                if pieces.min() == pieces.max():
                    yield self._matches(rows)
                else:
                    yield from (self._matches(rows[pieces == each]) for each in np.unique(pieces))

    def _matches(self, rows: Array) -> Matches:
        began_ms, ended_ms = rows["start_ms"].min(), (rows["start_ms"] + rows["length_ms"]).max()
        weights, groups = rows["weight"].copy(), self._groups.find(rows["key"].copy())
        times = (rows["start_ms"] - began_ms).astype(np.int32), rows["length_ms"].copy()
        return Matches(int(began_ms), int(ended_ms), 0, 0, weights, weights, groups, *times)
