"""Blocks of a minute, the hours and days that they roll up into, and which of them answer a range.

| Key                           | Value                                                  |
|-------------------------------|--------------------------------------------------------|
| "I", tier, start              | a `BlockEntry`, for each block                        |
| "B", tier, start (archived)   | the block                                              |
| "H", start                    | an hour's block again, until its day has been rolled up|

Rolling up never reads the archive, so merging need not wait for that to be restored.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from itertools import groupby
from typing import Generic, NamedTuple, Protocol, Self, TypeVar

import msgspec

from consumers.core.store import Store, ordered
from consumers.core.units import DAY, HOUR, MINUTE
from consumers.events.windows.partials import NEVER

LENGTHS_MS = MINUTE, HOUR, DAY
MINUTES, HOURS, DAYS = range(3)
_INDEX, _BLOCK, _OPEN_DAY = b"I", b"B", b"H"
_ROWS_PER_BLOCK = 1500  # Reading a block at all costs as much as so many rows.
_ANY_ROWS = 2**62


class BlockEntry(msgspec.Struct, array_like=True, omit_defaults=True):
    tier: int
    start_ms: int
    rows: int
    is_whole: bool  # It holds every record.
    reach_ms: int  # Nothing in it bears on a later time than this.
    began_ms: int | None = None  # Nor on an earlier one than this, if that is known.
    longest_ms: int = 0  # The duration of its longest record, if that is known.

    @property
    def end_ms(self) -> int:
        return self.start_ms + LENGTHS_MS[self.tier]


class HistoryBlock(Protocol):
    """Whatever a monitor keeps of a span of time."""

    data: bytes

    def __init__(self, data: bytes) -> None: ...

    def entry(self, tier: int) -> BlockEntry: ...

    @classmethod
    def rolled_up(cls, blocks: Sequence[Self], tier: int, start_ms: int) -> Self:
        """The block of this tier that stands for those of the tier below."""


B = TypeVar("B", bound=HistoryBlock)


class Marks(msgspec.Struct, array_like=True):
    hours_ms: int = NEVER  # Minutes before this have been rolled up into hours.
    days_ms: int = NEVER
    kept_ms: list[int] = msgspec.field(default_factory=lambda: [NEVER] * 3)  # Each tier's start.
    first_ms: int | None = None  # The span of all the minutes that have had records.
    last_ms: int | None = None


class Choice(NamedTuple):
    entries: list[BlockEntry]
    rows: int


_entry = msgspec.msgpack.Decoder(BlockEntry)


class HistoryStore(Generic[B]):
    def __init__(self, kind: type[B], store: Store, marks: Marks) -> None:
        """The caller saves `marks` with its state."""
        self._kind, self._store, self.marks = kind, store, marks

    def roll_up(self, minutes: Iterable[B], until_ms: int) -> None:
        """Take in all the minutes from `marks.hours_ms` up to this whole hour."""
        marks, store = self.marks, self._store
        for start_ms, blocks in _by(HOUR, minutes):
            for block in blocks:
                self._keep(MINUTES, block)
            hour = self._kind.rolled_up(blocks, HOURS, start_ms)
            self._keep(HOURS, hour)
            store.put(_OPEN_DAY + ordered(start_ms), hour.data)
            marks.first_ms = (
                blocks[0].entry(MINUTES).start_ms if marks.first_ms is None else marks.first_ms
            )
            marks.last_ms = blocks[-1].entry(MINUTES).end_ms
        marks.hours_ms, days_ms = until_ms, until_ms // DAY * DAY
        if days_ms > marks.days_ms:
            hours = store.scan(_OPEN_DAY + ordered(marks.days_ms), _OPEN_DAY + ordered(days_ms))
            for start_ms, blocks in _by(DAY, (self._kind(data) for _, data in hours)):
                self._keep(DAYS, self._kind.rolled_up(blocks, DAYS, start_ms))
            store.clear(_OPEN_DAY, _OPEN_DAY + ordered(days_ms))
            marks.days_ms = days_ms

    def roll_up_days(self, blocks: Iterable[B], until_ms: int) -> None:
        """In place of `roll_up`, for what is too rare to need minutes or hours.

        Take in all the blocks from `marks.days_ms` up to this whole day.
        """
        for start_ms, own in _by(DAY, blocks):
            self._keep(DAYS, self._kind.rolled_up(own, DAYS, start_ms))
        self.marks.hours_ms = self.marks.days_ms = until_ms

    def days(self, start_ms: int, end_ms: int) -> list[BlockEntry]:
        """The blocks of the days that a range touches, oldest first."""
        return self._entries(DAYS, start_ms, end_ms)

    def expire(self, newest_ms: int, kept_ms: tuple[int, int, int]) -> None:
        """A tier goes in whole blocks of the next, and only once that one has been made."""
        marks = self.marks
        limits = (HOUR, marks.hours_ms), (DAY, marks.days_ms), (DAY, marks.days_ms)
        for tier, (unit_ms, rolled_ms) in enumerate(limits):
            before_ms = min((newest_ms - kept_ms[tier]) // unit_ms * unit_ms, rolled_ms)
            if before_ms > marks.kept_ms[tier]:
                marks.kept_ms[tier] = before_ms
                self._store.clear(_INDEX + bytes([tier]), _key(_INDEX, tier, before_ms))
                self._store.clear_archived(_BLOCK + bytes([tier]), _key(_BLOCK, tier, before_ms))

    def choose(self, start_ms: int, end_ms: int, budget: int) -> Choice:
        """The finest blocks that cover a range in about `budget` rows, oldest first."""
        known = [self._entries(tier, start_ms, end_ms) for tier in (MINUTES, HOURS, DAYS)]
        top = [*known[DAYS], *(e for e in known[HOURS] if e.start_ms >= self.marks.days_ms)]
        within = defaultdict(list)
        for own in (*known[MINUTES], *known[HOURS]):
            length_ms = LENGTHS_MS[own.tier + 1]
            within[own.tier + 1, own.start_ms // length_ms * length_ms].append(own)

        def cover(entry: BlockEntry, finest: int) -> Iterator[BlockEntry]:
            is_cut = entry.start_ms < start_ms or entry.end_ms > end_ms
            has_finer = (
                entry.tier > MINUTES and entry.start_ms >= self.marks.kept_ms[entry.tier - 1]
            )
            if has_finer and not entry.is_whole and (entry.tier > finest or is_cut):
                for finer in within[entry.tier, entry.start_ms]:
                    yield from cover(finer, finest)
            else:
                yield entry

        for finest in (MINUTES, HOURS, DAYS):
            entries = [own for entry in top for own in cover(entry, finest)]
            rows = sum(entry.rows + _ROWS_PER_BLOCK for entry in entries)
            if rows <= budget:
                break
        return Choice(entries, rows)

    def reaching_back(self, after_ms: int, until_ms: int, time_ms: int) -> list[BlockEntry]:
        """The finest blocks between two times that may bear on the time before a third."""
        found = self.choose(after_ms, until_ms, _ANY_ROWS).entries
        return [e for e in found if e.start_ms >= after_ms and (e.began_ms or NEVER) < time_ms]

    def load(self, entry: BlockEntry) -> bytes | None:
        """None if it has expired since, or the archive lacks it."""
        return self._store.archived(_key(_BLOCK, entry.tier, entry.start_ms))

    def _entries(self, tier: int, start_ms: int, end_ms: int) -> list[BlockEntry]:
        first_ms = max(start_ms - LENGTHS_MS[tier] + 1, self.marks.kept_ms[tier])
        found = self._store.scan(_key(_INDEX, tier, first_ms), _key(_INDEX, tier, end_ms))
        return [_entry.decode(value) for _, value in found]

    def _keep(self, tier: int, block: B) -> None:
        entry = block.entry(tier)
        self._store.put(_key(_INDEX, tier, entry.start_ms), msgspec.msgpack.encode(entry))
        self._store.archive(_key(_BLOCK, tier, entry.start_ms), block.data)


def _key(kind: bytes, tier: int, start_ms: int) -> bytes:
    return kind + bytes([tier]) + ordered(start_ms)


def _by(length_ms: int, blocks: Iterable[B]) -> Iterator[tuple[int, list[B]]]:
    for number, own in groupby(blocks, lambda block: block.entry(MINUTES).start_ms // length_ms):
        yield number * length_ms, list(own)
