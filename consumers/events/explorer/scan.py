"""Reads blocks one by one, and holds only the weights and groups of the rows that match."""

from bisect import bisect_right
from collections import defaultdict
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from consumers.core.messages.common import Json
from consumers.core.units import iso_time
from consumers.events import durations
from consumers.events.explorer.block import Block
from consumers.events.explorer.groups import GroupIndex
from consumers.events.explorer.question import Question
from consumers.events.explorer.reading import BlockSource
from consumers.events.explorer.sums import Matches, plain
from consumers.events.explorer.terms import Terms
from consumers.events.windows.partials import Span
from consumers.formats.batch import Batch
from sketches.extension import Array, priorities


class Scan:
    def __init__(
        self, question: Question, terms: Terms, span: Span, check_time: Callable[[], None]
    ) -> None:
        self._question, self._terms, self._check_time = question, terms, check_time
        self._start_ms, self._end_ms = span
        self._spreads = terms.spreads
        self.groups = GroupIndex()
        self.matches: list[Matches] = []
        self.missing = 0  # Blocks that should be there, and could not be read.
        self.unstored: dict[str, int] = {}  # Fields that some blocks lack, and until when.
        self.empty = set(terms.fields)  # No row has had a value for these.
        self._sources: list[BlockSource] = []  # Of each of the matches.
        self._counts: list[int] = []  # How many groups were known after each.
        self._heaviest = np.empty((3, 0))  # For `rows`: weight, source, and row among its matches.

    def add(self, source: BlockSource) -> None:
        try:
            if opened := self._open(source):
                self.matches.append(self._match(*opened))
                self._sources.append(source)
                self._counts.append(self.groups.count)
        except ValueError:  # Damaged on this worker's disk.
            self.missing += 1

    def keys(self, listed: Array) -> Iterator[tuple[int, Json]]:
        """Each group's place in the list, and what names it, in any order."""
        terms, places = self._terms, defaultdict(list)
        for line, group in enumerate(listed.tolist()):
            places[bisect_right(self._counts, group)].append((line, group))
        for place, batch, wanted in self._again(places):
            keys = terms.keys(batch)
            for line, group in wanted:
                row = int((self.matches[place].groups == group).argmax())
                key, filters = terms.key(keys, row), terms.filters(keys, row)
                whole = " and ".join(filters.values())
                yield (
                    line,
                    {"key": key, "filter": whole, "filters": filters, "labels": terms.labels(key)},
                )

    def records(self) -> list[Json]:
        """The heaviest of the matching rows."""
        places, found = defaultdict(list), {}
        for rank, (place, row) in enumerate(self._heaviest[1:].astype(int).T.tolist()):
            places[place].append((rank, row))
        for place, batch, wanted in self._again(places):
            ranks, rows = np.array(wanted).T
            records = self._terms.records(batch.take(rows))
            for rank, row, record in zip(ranks.tolist(), rows, records, strict=True):
                weight = plain(round(float(self.matches[place].adjusted[row]), 3))
                found[rank] = {"time": iso_time(batch.time_ms[row]), **record, "stands_for": weight}
        return [found[rank] for rank in sorted(found)]

    def _open(self, source: BlockSource) -> tuple[Block, Batch, Array] | None:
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
            ends_ms = batch.time_ms + (durations.durations_ms(batch) if self._spreads else 0)
            timely = (batch.time_ms >= self._start_ms) | (ends_ms > self._start_ms)
            timely &= batch.time_ms < self._end_ms
            wanted = timely if wanted is None else wanted & timely
        if wanted is not None:
            rows = np.flatnonzero(wanted)
            batch = batch.take(rows)
        return block, batch, rows

    def _match(self, block: Block, batch: Batch, rows: Array) -> Matches:
        header, place, question = block.header, self._terms.place, self._question
        for name in self._terms.fields:
            if name not in block and header.rows:
                self.unstored[name] = header.end_ms
            elif name in self.empty and block[name].tags.any():
                self.empty.remove(name)
        weights = block.weights()
        dropped = max(header.totals[place] * (1 + 1e-12) - weights[place].sum(), 0.0)
        if len(rows) < header.rows:
            weights = weights.take(rows, axis=1)
        own = weights[place].copy()
        adjusted = own / priorities.chances(weights, np.array(header.thresholds))
        early = 0
        if header.first_ms < self._start_ms:
            early = int(batch.time_ms.searchsorted(self._start_ms))
        offsets_ms: Array = np.empty(0, np.int32)
        lengths_ms: Array = np.empty(0)
        if question.step_ms is not None:
            offsets_ms = (batch.time_ms - header.first_ms).astype(np.int32)
            lengths_ms = durations.durations_ms(batch) if self._spreads else np.zeros(len(rows))
        groups = np.zeros(len(rows), np.int32)
        if question.by and len(rows):
            counted = np.where(np.arange(len(rows)) < early, 0.0, adjusted) if early else adjusted
            groups = self.groups.add(self._terms.keys(batch).hashes, counted)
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
        found = np.stack((weights[rows], np.full(len(rows), len(self.matches)), rows))
        both = np.concatenate((self._heaviest, found), axis=1)
        self._heaviest = both[:, np.argsort(-both[0], kind="stable")[:count]]

    def _again(self, places: dict[int, list[Any]]) -> Iterator[tuple[int, Batch, list[Any]]]:
        """Read some blocks a second time, which costs less than holding them all."""
        for place, wanted in places.items():
            if opened := self._open(self._sources[place]):
                yield place, opened[1], wanted
