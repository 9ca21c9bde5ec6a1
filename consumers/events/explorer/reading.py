"""The blocks that answer a range. The shard is locked only while one of them is copied."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import groupby
from typing import Any, NamedTuple
from zoneinfo import ZoneInfo

from consumers.core.moments import written_time
from consumers.core.units import SECOND
from consumers.events.durations import LOOK_BACK_MS
from consumers.events.explorer.block import Block, BlockHeader, Parts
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
    reached_ms: int = NEVER  # Nothing is known of the time after this.
    complete: Span = (NEVER, NEVER)  # From the first record, up to where more may yet come.
    first_ms: int | None = None
    has_gap: bool = False


def cover(look: Look, span: Span, rows: int, zone: ZoneInfo) -> Cover:
    """With the later blocks whose records flowed during the range."""
    start_ms, end_ms = span

    def choose(merger: ExplorerMerger) -> Cover:
        kept_ms, first_ms = merger.history.marks.kept_ms[DAYS], merger.first_ms()
        if end_ms <= kept_ms and first_ms is not None and first_ms < end_ms:
            problem = f"nothing is kept before {written_time(kept_ms, zone)}"
            raise Expired(f"that range has expired: {problem}")
        entries, cost = merger.history.choose(start_ms, end_ms, rows)
        if cost > max(rows, _MOST_ROWS):
            raise QueryError(f"that range holds over {_MOST_ROWS:,} rows; ask for less", "start")
        after_ms, until_ms = max([end_ms, *(e.end_ms for e in entries)]), end_ms + LOOK_BACK_MS
        if after_ms < until_ms:
            entries += merger.history.reaching_back(after_ms, until_ms, end_ms)
        sources = [BlockSource(entry.start_ms, partial(_load, look, entry)) for entry in entries]
        sources += _minutes(merger.recent(start_ms, until_ms), end_ms)
        reached_ms, complete_ms = merger.progress()
        # Before the first record of a file there was nothing. Before that of a topic, who knows?
        begun_ms = NEVER if first_ms is None or reached_ms > FOREVER // 2 else first_ms
        has_gap = merger.has_gap(start_ms, end_ms)
        return Cover(sources, kept_ms, reached_ms, (begun_ms, complete_ms), first_ms, has_gap)

    return look(choose) or Cover()


def extent(look: Look) -> Span | None:
    """All the records' minutes, and the seconds before those in which they flowed. For files."""

    def find(merger: ExplorerMerger) -> Span | None:
        first_ms, last_ms = merger.history.marks.first_ms, merger.history.marks.last_ms
        if first_ms is None or last_ms is None:
            return None
        early = merger.history.choose(first_ms, first_ms + LOOK_BACK_MS, ROWS).entries
        return min([first_ms, *(e.began_ms or first_ms for e in early)]) // SECOND * SECOND, last_ms

    found: Span | None = look(find)
    return found


def headers(look: Look, span: Span, zone: ZoneInfo) -> list[BlockHeader]:
    """Of the blocks that cover a short range, less those that cannot be read."""
    sources = (own for own in cover(look, span, ROWS, zone).sources if own.start_ms < span[1])
    return [Block(data).header for source in sources if (data := source.load())]


def _load(look: Look, entry: BlockEntry) -> bytes | None:
    data: bytes | None = look(lambda merger: merger.history.load(entry))
    return data


def _minutes(blocks: Iterator[Block], end_ms: int) -> Iterator[BlockSource]:
    nbytes = 0
    for minute_ms, own in groupby(blocks, lambda block: block.header.start_ms):
        parts = list(own)
        if any(part.header.began_ms < end_ms for part in parts):
            nbytes += sum(len(part.data) for part in parts)
            if nbytes > _MOST_RECENT_BYTES:
                problem = "too many minutes of that range are still open, since ingest is behind"
                raise QueryError(f"{problem}; ask for less", "start")
            yield BlockSource(minute_ms, Parts(parts).to_bytes)
