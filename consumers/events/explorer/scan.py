"""Reads blocks one by one, and holds only the weights and groups of the rows that match."""

from bisect import bisect_right
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np

from consumers.core.errors import printable
from consumers.core.messages.common import Json
from consumers.core.moments import written_time
from consumers.core.units import counted, iso_time
from consumers.events import durations
from consumers.events.columns import is_clipped
from consumers.events.explorer.block import Block
from consumers.events.explorer.groups import GroupIndex
from consumers.events.explorer.minutes import read_minutes
from consumers.events.explorer.question import QueryError, Question
from consumers.events.explorer.reading import BlockSource
from consumers.events.explorer.sums import KnownTotals, Matches, plain
from consumers.events.explorer.terms import Terms
from consumers.events.filters.unknowns import Unknowns
from consumers.events.windows.partials import Span
from consumers.formats.batch import Batch
from sketches.extension import MISSING, Array, priorities


class _Opened(NamedTuple):
    """A block, and those of its rows that the question is about."""

    block: Block
    began_ms: int
    batch: Batch
    rows: Array
    shares: Array  # Of each, the part that flowed during the range.
    times: tuple[Array, Array] | None  # When each began, and for how long, if that matters.
    undecided: int  # Rows that were left out, though the unstored end of a list might have passed.


class Scan:
    def __init__(
        self, question: Question, terms: Terms, span: Span, check_time: Callable[[], None]
    ) -> None:
        self._question, self._terms, self._check_time = question, terms, check_time
        self._span = span
        self.has_records = False  # In the range, whether they match or not.
        self.groups = GroupIndex()
        self.matches: list[Matches] = []
        self.missing = 0  # Blocks that should be there, and could not be read.
        self.unstored: dict[str, int] = {}  # Of the question: fields that rows lack, until when.
        self.lacking: set[str] = set()  # The same of all the monitor's fields.
        self.undecided = 0
        self.empty = set(terms.fields)  # No row has had a value for these.
        self._sources: list[BlockSource] = []  # Of each of the matches.
        self._counts: list[int] = []  # How many groups were known after each.
        self._heaviest = np.empty((4, 0))  # For `rows`: two weights, the source, and the row in it.

    def add(self, source: BlockSource) -> None:
        try:
            if opened := self._open(source):
                self.matches.append(self._match(opened))
                self._sources.append(source)
                self._counts.append(self.groups.count)
        except ValueError:  # Damaged on this worker's disk.
            self.missing += 1

    def doubts(self) -> list[str]:
        """Warnings of what the rows could not tell."""
        zone = self._question.zone
        found = [
            f'"{printable(name)}" was not stored before {written_time(until_ms, zone)}'
            for name, until_ms in self.unstored.items()
        ]
        if self.undecided:
            found.append(
                f"left out {counted(self.undecided, 'sampled row')} with a list that was too long "
                "to store whole; query --exact reads whole lists"
            )
        return found

    def keys(self, listed: Array) -> list[Json]:
        """What names each of these groups."""
        places, found = defaultdict(list), {}
        for line, group in enumerate(listed.tolist()):
            places[bisect_right(self._counts, group)].append((line, group))
        for place, batch in self.again(places):
            keys = self._terms.keys(batch)
            for line, group in places[place]:
                row = int((self.matches[place].groups == group).argmax())
                found[line] = self._terms.named(keys, row)
        if len(found) < len(listed):
            raise QueryError("part of that range expired while it was read; ask again", "start")
        return [found[line] for line in range(len(listed))]

    def records(self) -> list[Json]:
        """The heaviest of the matching rows."""
        places, found = defaultdict(list), {}
        for rank, (place, row) in enumerate(self._heaviest[2:].astype(int).T.tolist()):
            places[place].append((rank, row))
        for place, batch in self.again(places):
            ranks, rows = np.array(places[place]).T
            records = self._terms.records(batch.take(rows))
            for rank, row, record in zip(ranks.tolist(), rows, records, strict=True):
                weight = plain(round(float(self._heaviest[1, rank]), 3))
                found[rank] = {"time": iso_time(batch.time_ms[row]), **record, "stands_for": weight}
        return [found[rank] for rank in sorted(found)]

    def again(self, places: Iterable[int]) -> Iterator[tuple[int, Batch]]:
        """The rows of some of the matches. A second reading costs less than holding them all."""
        for place in places:
            if opened := self._open(self._sources[place]):
                yield place, opened.batch

    def _open(self, source: BlockSource) -> _Opened | None:
        self._check_time()
        if (data := source.load()) is None:
            self.missing += 1
            return None
        block, field = Block(data), self._terms.monitor.duration_field
        header, (start_ms, end_ms) = block.header, self._span
        began_ms = header.began_ms if field in block else header.first_ms
        if field in block and header.minutes is None:  # In version 1, only its rows can tell.
            lengths_ms = durations.lengths_back_ms(
                Batch(block, block.time_ms, block.time_ms), field
            )
            began_ms = header.first_ms - int(lengths_ms.max(initial=0))
        is_inside = start_ms <= began_ms and header.last_ms < end_ms
        needs_times = not is_inside or self._question.step_ms is not None or self._question.rows
        rows = np.arange(header.rows)
        batch = Batch(block, block.time_ms if needs_times else rows, rows)
        wanted, undecided = self._wanted(block, batch)
        times = durations.flowed(batch, field) if needs_times else None
        shares = np.ones(len(rows))
        if times and not is_inside:
            shares = durations.overlaps(*times, start_ms, end_ms)
            wanted = shares > 0 if wanted is None else wanted & (shares > 0)
        left_out = int(np.count_nonzero(shares[undecided]))
        if wanted is not None:
            rows = np.flatnonzero(wanted)
            batch, shares = batch.take(rows), shares[rows]
            times = times and (times[0][rows], times[1][rows])
        return _Opened(block, began_ms, batch, rows, shares, times, left_out)

    def _wanted(self, block: Block, batch: Batch) -> tuple[Array | None, Array]:
        """The rows that are sure to pass the filter; and where a long list leaves it open."""
        found, none = self._terms.filter, np.empty(0, np.intp)
        if not found:
            return None, none
        unstored = {
            name: (block[name].tags == MISSING) & (span[0] <= times) & (times < span[1])
            for name in found.fields
            if (span := block.unstored(name))
            for times in [block.time_ms]
        }
        cut = {name: is_clipped(block[name]) for name in found.fields if name in self._terms.lists}
        if not unstored and not any(rows.any() for rows in cut.values()):
            return found.mask(batch), none
        surely, possibly = found.verdict(batch, Unknowns(unstored, cut))
        return surely, np.flatnonzero(possibly & ~surely & np.any(list(cut.values()), axis=0))

    def _match(self, opened: _Opened) -> Matches:
        block, began_ms, batch, rows, shares, times, undecided = opened
        header, place, question = block.header, self._terms.place, self._question
        if began_ms < self._span[1] and self._span[0] <= header.last_ms:
            self.has_records |= bool(len(rows)) or header.first_ms < self._span[1]
        self.undecided += undecided
        self._note_fields(block)
        weights = block.weights()
        dropped = max(header.totals[place] * (1 + 1e-12) - weights[place].sum(), 0.0)
        if len(rows) < header.rows:
            weights = weights.take(rows, axis=1)
        own, threshold = weights[place].copy(), header.thresholds[place]
        adjusted = own / priorities.chances(weights, np.array(header.thresholds))
        groups = np.zeros(len(rows), np.int32)
        if question.by and len(rows):
            groups = self.groups.add(self._terms.keys(batch).hashes, adjusted * shares)
        if question.rows:
            self._note_heaviest(own * shares, adjusted * shares)
        minutes = None
        if header.minutes is not None:
            minutes = read_minutes(header.minutes, len(header.totals))[:, place].copy()
        known = KnownTotals(header.first_ms, header.totals[place], minutes, header.end_ms)
        span, lost = (began_ms, header.last_ms + 1), dropped if threshold else 0.0
        found = Matches(*span, threshold, lost, own, adjusted, groups, known=known)
        if not times:
            return found
        offsets_ms, lengths_ms = (times[0] - began_ms).astype(np.int32), times[1].astype(np.int32)
        return found._replace(offsets_ms=offsets_ms, lengths_ms=lengths_ms)

    def _note_fields(self, block: Block) -> None:
        for name in self._terms.monitor.lengths:
            if (span := block.unstored(name)) and span[1] > self._span[0]:
                self.lacking.add(name)
                if name in self._terms.fields:
                    self.unstored[name] = max(span[1], self.unstored.get(name, 0))
        self.empty -= {name for name in self.empty if block[name].tags.any()}

    def _note_heaviest(self, weights: Array, adjusted: Array) -> None:
        count = self._question.rows
        least = self._heaviest[0, -1] if self._heaviest.shape[1] == count else -1
        rows = np.flatnonzero(weights > least)
        found = weights[rows], adjusted[rows], np.full(len(rows), len(self.matches)), rows
        both = np.concatenate((self._heaviest, np.stack(found)), axis=1)
        self._heaviest = both[:, np.argsort(-both[0], kind="stable")[:count]]
