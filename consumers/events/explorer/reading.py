"""The blocks that answer a range. The shard is locked only while one of them is copied."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import groupby
from typing import Any, NamedTuple

from consumers.core.units import iso_time
from consumers.events.durations import HORIZON_MS
from consumers.events.explorer.block import Block, Parts
from consumers.events.explorer.merger import ExplorerMerger
from consumers.events.explorer.question import Expired, QueryError
from consumers.events.history.store import DAYS, BlockEntry
from consumers.events.windows.partials import FOREVER, NEVER, Span

# Runs a function on the merger under its shard's lock. None if there is no merger yet.
Look = Callable[[Callable[[ExplorerMerger], Any]], Any]

ROWS = 2_000_000  # A range is read from the finest blocks that have no more rows than this.
_MOST_ROWS = 6_000_000
_MOST_RECENT_BYTES = 128 << 20


class BlockSource(NamedTuple):
    start_ms: int
    load: Callable[[], bytes | None]  # None if it is gone.


class Cover(NamedTuple):
    sources: Sequence[BlockSource] = ()  # Oldest first.
    kept_ms: int = NEVER
    closed_ms: int = NEVER
    first_ms: int | None = None
    has_gap: bool = False


def cover(look: Look, span: Span, rows: int, *, spreads: bool) -> Cover:
    """With `spreads`, also the earlier blocks whose rows reach into the range."""
    start_ms, end_ms = span

    def choose(merger: ExplorerMerger) -> Cover:
        kept_ms = merger.history.marks.kept_ms[DAYS]
        if end_ms <= kept_ms and (first_ms := merger.first_ms()) is not None and first_ms < end_ms:
            raise Expired(f"that range has expired: nothing is kept before {iso_time(kept_ms)}")
        from_ms = start_ms - HORIZON_MS * spreads
        entries, cost = merger.history.choose(start_ms, end_ms, rows)
        if cost > max(rows, _MOST_ROWS):
            raise QueryError(f"that range holds over {_MOST_ROWS:,} rows; ask for less", "start")
        if from_ms < (until_ms := min([start_ms, *(entry.start_ms for entry in entries[:1])])):
            entries[:0] = merger.history.choose(from_ms, until_ms, rows).entries
        entries = [entry for entry in entries if max(entry.reach_ms, entry.end_ms) > start_ms]
        sources = [BlockSource(entry.start_ms, partial(_load, look, entry)) for entry in entries]
        sources += _minutes(merger.recent(from_ms, end_ms), start_ms)
        return Cover(sources, kept_ms, merger.settled[1], merger.first_ms(), merger.has_gap(*span))

    return look(choose) or Cover()


def extent(look: Look, *, spreads: bool) -> Span | None:
    """The whole minutes that hold all the records, once they are all rolled up."""

    def find(merger: ExplorerMerger) -> Span | None:
        marks = merger.history.marks
        if marks.first_ms is None or marks.last_ms is None:
            return None
        last = merger.history.choose(marks.last_ms - HORIZON_MS, FOREVER, ROWS).entries
        return marks.first_ms, max([marks.last_ms, *(e.reach_ms for e in last if spreads)])

    found: Span | None = look(find)
    return found


def _load(look: Look, entry: BlockEntry) -> bytes | None:
    data: bytes | None = look(lambda merger: merger.history.load(entry))
    return data


def _minutes(blocks: Iterator[Block], start_ms: int) -> Iterator[BlockSource]:
    nbytes = 0
    for minute_ms, own in groupby(blocks, lambda block: block.header.start_ms):
        parts = list(own)
        if any(max(part.header.reach_ms, part.header.end_ms) > start_ms for part in parts):
            nbytes += sum(len(part.data) for part in parts)
            if nbytes > _MOST_RECENT_BYTES:
                problem = "too many minutes of that range are still open, since ingest is behind"
                raise QueryError(f"{problem}; ask for less", "start")
            yield BlockSource(minute_ms, Parts(parts).to_bytes)
