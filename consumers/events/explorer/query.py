"""Answers a question from the sampled rows of a range."""

import math
from bisect import bisect_right
from collections import defaultdict
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from consumers.core.errors import printable
from consumers.core.messages.common import SCHEMA, Json
from consumers.core.messages.query import KeyedSum, QueryResult, Sum
from consumers.core.units import DAY, HOUR, MINUTE, SECOND, Duration, counted, iso_time
from consumers.events.explorer import reading
from consumers.events.explorer.block import Block
from consumers.events.explorer.groups import Groups
from consumers.events.explorer.monitor import ExplorerMonitor
from consumers.events.explorer.question import AUTO, QueryError, Question
from consumers.events.explorer.reading import Look, Source
from consumers.events.explorer.sums import CONFIDENCE, Bounds, Matches, Tally
from consumers.events.explorer.terms import Terms
from consumers.events.rates import spread
from consumers.formats.batch import Batch
from sketches.extension import Array, priorities

_FEW_ROWS = 30
_AUTO_STEPS, _MOST_POINTS = 150, 50_000
_ROUND_STEPS_MS = [
    *(n * unit for unit in (SECOND, MINUTE) for n in (1, 2, 5, 10, 15, 30)),
    *(n * HOUR for n in (1, 2, 3, 6, 12)),
]
_NONE = np.empty(0, np.int32)


class Query:
    """The constructor checks the question, and `run` answers it once. Both raise QueryError."""

    def __init__(self, monitor: ExplorerMonitor, question: Question) -> None:
        self._monitor, self._question = monitor, question
        self._terms = Terms(monitor, question)
        self._spreads = question.step_ms is not None and monitor.source.is_flows
        self._spreads &= "duration_ms" in monitor.lengths
        self._groups = Groups()
        self._matches: list[Matches] = []
        self._sources: list[Source] = []  # Of each of the matches.
        self._counts: list[int] = []  # How many groups were known after each.
        self._heaviest = np.empty((3, 0))  # For `rows`: weight, source, and row among its matches.
        self._unstored: dict[str, int] = {}
        self._empty = set(self._terms.fields)  # No row has had a value for these.
        self._warnings: list[str] = []
        self.missing = 0  # Blocks that should be there, and could not be read.

    def run(
        self, look: Look, rows: int = reading.ROWS, check_time: Callable[[], None] = lambda: None
    ) -> QueryResult:
        """`check_time` is called between pieces of work, and may raise."""
        self._check_time = check_time
        check_time()
        question, terms = self._question, self._terms
        step_ms = self._set_range(look)
        found = reading.cover(look, (self._start_ms, self._end_ms), rows, spreads=self._spreads)
        expired = found.first_ms is not None and max(self._start_ms, found.first_ms) < found.kept_ms
        if expired:
            self._start_ms = found.kept_ms // (step_ms or 1) * (step_ms or 1)
            self._warnings.append(f"nothing is kept before {iso_time(found.kept_ms)}")
        for source in found.sources:
            self._scan(source)
        total, items, other = self._sums(step_ms)
        records = self._records() if question.rows else None
        self._warn(total, items, found)
        return QueryResult(
            SCHEMA,
            "query",
            terms.measure,
            CONFIDENCE,
            iso_time(self._start_ms),
            iso_time(self._end_ms),
            total,
            items,
            total.rows or 0,
            step_seconds=step_ms and _plain(step_ms / 1000),
            warnings=self._warnings,
            incomplete=found.has_gap or bool(self.missing),
            monitor=self._monitor.name,
            where=question.where,
            by=list(question.by),
            other=other,
            records=records,
            final=self._end_ms <= found.closed_ms,
            expired=expired,
        )

    def close(self) -> None:
        """Let go of the rows."""
        self._groups, self._matches, self._sources = Groups(), [], []

    def _set_range(self, look: Look) -> int | None:
        """Widen the range to whole steps, and give the step."""
        question = self._question
        start_ms, end_ms = question.start_ms, question.end_ms
        if start_ms is None or end_ms is None:
            if (extent := reading.extent(look, spreads=self._spreads)) is None:
                raise QueryError("there are no records to ask about")
            start_ms = extent[0] if start_ms is None else start_ms
            end_ms = extent[1] if end_ms is None else end_ms
            if start_ms >= end_ms:
                held = " to ".join(map(iso_time, extent))
                raise QueryError(f"there are no records in that range: they are from {held}")
        self._start_ms, self._end_ms = start_ms, end_ms
        if question.step_ms is None:
            return None
        most = _MOST_POINTS // (question.top + 2 if question.by else 2)
        least_ms = (end_ms - start_ms) / (
            min(most, _AUTO_STEPS) if question.step_ms == AUTO else most
        )
        step_ms = -(-question.step_ms // SECOND) * SECOND
        if step_ms < least_ms:
            days_ms = math.ceil(least_ms / DAY) * DAY
            step_ms = next((ms for ms in _ROUND_STEPS_MS if ms >= least_ms), days_ms)
            if question.step_ms != AUTO:
                self._warnings.append(
                    f"the step was raised to {Duration(step_ms)}, for fewer points"
                )
        self._start_ms, self._end_ms = (
            start_ms // step_ms * step_ms,
            -(-end_ms // step_ms) * step_ms,
        )
        return step_ms

    def _open(self, source: Source) -> tuple[Block, Batch, Array] | None:
        """A block, and those of its rows that the question is about, as a batch and by number."""
        self._check_time()
        if (data := source.load()) is None:
            self.missing += 1
            return None
        block = Block(data)
        header = block.header
        is_inside = self._start_ms <= header.first_ms and header.last_ms < self._end_ms
        needs_times = not is_inside or self._question.step_ms is not None or self._question.rows
        rows = np.arange(header.rows)
        batch = Batch(block, block.time_ms if needs_times else rows, rows)
        wanted = self._terms.filter.mask(batch) if self._terms.filter else None
        if not is_inside:
            ends_ms = batch.time_ms + (spread.durations_ms(batch) if self._spreads else 0)
            timely = (batch.time_ms >= self._start_ms) | (ends_ms > self._start_ms)
            timely &= batch.time_ms < self._end_ms
            wanted = timely if wanted is None else wanted & timely
        if wanted is not None:
            rows = np.flatnonzero(wanted)
            batch = batch.take(rows)
        return block, batch, rows

    def _scan(self, source: Source) -> None:
        try:
            if opened := self._open(source):
                self._matches.append(self._match(*opened))
                self._sources.append(source)
                self._counts.append(self._groups.count)
        except ValueError:  # Damaged on this worker's disk.
            self.missing += 1

    def _match(self, block: Block, batch: Batch, rows: Array) -> Matches:
        header, place, question = block.header, self._terms.place, self._question
        for name in self._terms.fields:
            if name not in block and header.rows:
                self._unstored[name] = header.end_ms
            elif name in self._empty and block[name].tags.any():
                self._empty.remove(name)
        weights = block.weights()
        dropped = max(header.totals[place] * (1 + 1e-12) - weights[place].sum(), 0.0)
        if len(rows) < header.rows:
            weights = weights.take(rows, axis=1)
        own = weights[place].copy()
        adjusted = own / priorities.chances(weights, np.array(header.thresholds))
        early = 0
        if header.first_ms < self._start_ms:
            early = int(batch.time_ms.searchsorted(self._start_ms))
        offsets_ms, lengths_ms = _NONE, _NONE.astype(np.float32)
        if question.step_ms is not None:
            offsets_ms = (batch.time_ms - header.first_ms).astype(np.int32)
            lengths_ms = spread.durations_ms(batch) if self._spreads else np.zeros(len(rows))
        groups = np.zeros(len(rows), np.int32)
        if question.by and len(rows):
            counted = np.where(np.arange(len(rows)) < early, 0.0, adjusted) if early else adjusted
            groups = self._groups.add(self._terms.keys(batch).hashes, counted)
        if question.rows:
            self._note_heaviest(own, early)
        is_inside = self._start_ms <= header.first_ms and header.last_ms < self._end_ms
        threshold = header.thresholds[place]
        return Matches(
            header.first_ms,
            max(header.reach_ms, header.last_ms + 1),
            threshold,
            dropped if threshold else 0.0,
            header.totals[place] if is_inside and not self._terms.filter else None,
            early if self._start_ms <= header.last_ms and header.first_ms < self._end_ms else -1,
            own,
            adjusted,
            groups,
            offsets_ms,
            lengths_ms.astype(np.float32),
        )

    def _note_heaviest(self, weights: Array, early: int) -> None:
        count = self._question.rows
        least = self._heaviest[0, -1] if self._heaviest.shape[1] == count else -1
        rows = early + np.flatnonzero(weights[early:] > least)
        found = np.stack((weights[rows], np.full(len(rows), len(self._matches)), rows))
        both = np.concatenate((self._heaviest, found), axis=1)
        self._heaviest = both[:, np.argsort(-both[0], kind="stable")[:count]]

    def _sums(self, step_ms: int | None) -> tuple[Sum, list[KeyedSum], Sum | None]:
        listed = self._groups.heaviest(self._question.top)
        lines = np.full(max(self._groups.count, 1), len(listed), np.int32)
        lines[listed] = np.arange(len(listed))

        def tally(step_ms: int) -> Tally:
            steps = (self._end_ms - self._start_ms) // step_ms
            return Tally(lines, len(listed), self._start_ms, step_ms, steps)

        length_ms = self._end_ms - self._start_ms
        dated = [own for own in self._matches if own.early >= 0]
        whole = tally(length_ms).add(dated)
        total = whole.total()
        if not self._terms.filter:
            edges = tally(length_ms).add([own for own in dated if own.total is None]).total()
            exact = math.fsum(own.total or 0 for own in dated)
            total = Bounds(*(part + exact for part in edges[:3]), total.rows)
        picked, alone = whole.lines(float(total.upper[0, 0])), whole.lines()
        steps = tally(step_ms).spread(map(self._in_time, self._matches)) if step_ms else None
        series = steps.lines() if steps else None
        times = range(self._start_ms, self._end_ms, step_ms or length_ms)

        def written(bounds: Bounds, series: Bounds | None, line: int) -> dict[str, Any]:
            estimate, lower, upper = (own[0] for own in self._rounded(bounds, line))
            points = series and list(zip(times, *self._rounded(series, line), strict=True))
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
            for line, named in sorted(self._keys(listed))
        ]
        other = Sum(**written(alone, series, -1)) if self._question.by else None
        return Sum(**written(total, steps and steps.total(), 0)), items, other

    def _in_time(self, matches: Matches) -> Matches:
        self._check_time()
        return matches

    def _rounded(self, bounds: Bounds, line: int) -> list[list[float]]:
        """Bytes, packets and counts are whole, unless they are shares of a few."""
        estimate, lower, upper = (part[line] for part in bounds[:3])
        scale = np.where((estimate >= 1000) & (lower < upper), 1, 1e6)
        rounded = [np.rint(part * scale) / scale for part in (estimate, lower, upper)]
        kept = (np.where(own > 1e9, np.rint(own), own) for own in rounded)
        return [list(map(_plain, own.tolist())) for own in kept]

    def _again(self, places: dict[int, list[Any]]) -> Iterator[tuple[int, Batch, list[Any]]]:
        """Read some blocks a second time, which costs less than holding them all."""
        for place, wanted in places.items():
            if opened := self._open(self._sources[place]):
                yield place, opened[1], wanted

    def _keys(self, listed: Array) -> Iterator[tuple[int, Json]]:
        terms, places = self._terms, defaultdict(list)
        for line, group in enumerate(listed.tolist()):
            places[bisect_right(self._counts, group)].append((line, group))
        for place, batch, wanted in self._again(places):
            keys = terms.keys(batch)
            for line, group in wanted:
                row = int((self._matches[place].groups == group).argmax())
                key, filters = terms.key(keys, row), terms.filters(keys, row)
                whole = " and ".join(filters.values())
                yield (
                    line,
                    {"key": key, "filter": whole, "filters": filters, "labels": terms.labels(key)},
                )

    def _records(self) -> list[Json]:
        places, found = defaultdict(list), {}
        for rank, (place, row) in enumerate(self._heaviest[1:].astype(int).T.tolist()):
            places[place].append((rank, row))
        for place, batch, wanted in self._again(places):
            ranks, rows = np.array(wanted).T
            records = self._terms.records(batch.take(rows))
            for rank, row, record in zip(ranks.tolist(), rows, records, strict=True):
                weight = _plain(round(float(self._matches[place].adjusted[row]), 3))
                found[rank] = {"time": iso_time(batch.time_ms[row]), **record, "stands_for": weight}
        return [found[rank] for rank in sorted(found)]

    def _warn(self, total: Sum, items: list[KeyedSum], found: reading.Cover) -> None:
        say, rows = self._warnings.append, total.rows or 0
        first_ms, asked_ms = found.first_ms, self._question.start_ms
        if not any(own.early >= 0 for own in self._matches) and not self.missing:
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
        for name in sorted(self._empty - self._unstored.keys()) if self._matches else ():
            say(f'no sampled row has a value for "{printable(name)}"')
        for name, until_ms in self._unstored.items():
            say(f'"{printable(name)}" was not stored before {iso_time(until_ms)}')
        if self.missing:
            say(f"{counted(self.missing, 'stored sample')} of that range could not be read")
        if found.has_gap:
            say("some records of that range are missing")


def _plain(number: float) -> float:
    return int(number) if number.is_integer() else number
