"""The stored series. Flows are filed by when they came, so nothing stored is ever changed.

A block can therefore reach up to an hour before its own time, and a reader adds the blocks up.

| Key       | Value                                                       |
|-----------|-------------------------------------------------------------|
| "S", step | the block of that step, until its day is in the history     |
"""

from collections.abc import Sequence
from typing import NamedTuple, Self

from consumers.core.store import Store, number_at, ordered
from consumers.core.units import DAY
from consumers.events.durations import LOOK_BACK_MS
from consumers.events.history.store import DAYS, BlockEntry, HistoryStore, Marks
from consumers.events.windows.partials import FOREVER, Span
from consumers.flows.usage import packing
from consumers.flows.usage.catalog import Catalog
from consumers.flows.usage.table import UsageTable

_STEP, _KIND = b"S", "usage_block"
RECENT_MS = 2 * LOOK_BACK_MS  # Steps' blocks are kept this long after their day, for the alerts.
_ADDED_AT_ONCE = 24


class UsageBlock:
    """Of the flows that came in one step or one day."""

    def __init__(self, data: bytes) -> None:
        """Raises ValueError for damaged bytes."""
        keys, (self.filed_ms, start_ms, *edges), arrays = packing.unpack(_KIND, data)
        self.data, self.table = data, UsageTable(keys, start_ms, *arrays)
        self.gaps = list(zip(edges[::2], edges[1::2], strict=True))  # Where flows may be missing.

    @classmethod
    def of(cls, filed_ms: int, table: UsageTable, gaps: Sequence[Span] = ()) -> Self:
        numbers = [filed_ms, table.start_ms, *(edge for gap in gaps for edge in gap)]
        return cls(packing.pack(_KIND, table.keys, numbers, table.stored()))

    @classmethod
    def rolled_up(cls, blocks: Sequence[Self], tier: int, start_ms: int) -> Self:
        (day,) = blocks  # `UsageRecord` has added it up, a few steps at a time.
        return day

    def entry(self, tier: int) -> BlockEntry:
        return BlockEntry(tier, self.filed_ms, self.table.sizes.size, True, self.table.end_ms)


class UsageHoldings(NamedTuple):
    """Where the flows of a range are."""

    days: list[BlockEntry]
    steps: list[bytes]  # The blocks of the day that is not over.
    open_step: UsageTable | None
    gaps: list[Span]
    seen: Span | None  # The steps that are kept, from the first with bytes to the last.
    whole: Span  # Earlier flows were not watched for, and later ones may be yet to come.


class UsageRecord:
    def __init__(self, catalog: Catalog, store: Store, marks: Marks, retention_ms: int) -> None:
        """The caller saves `marks`."""
        self._catalog, self._store, self._retention_ms = catalog, store, retention_ms
        self.history = HistoryStore(UsageBlock, store, marks)

    def add(self, step_ms: int, table: UsageTable) -> UsageTable:
        """The table as it is stored."""
        block = UsageBlock.of(step_ms, table)
        self._store.put(_STEP + ordered(step_ms), block.data)
        return block.table

    def steps(self, start_ms: int, end_ms: int = FOREVER) -> list[bytes]:
        found = self._store.scan(_STEP + ordered(start_ms), _STEP + ordered(end_ms))
        return [data for _, data in found]

    def close_day(self, today_ms: int, gaps: Sequence[Span]) -> UsageBlock | None:
        """Move the last day with flows to the history. `today_ms` is the day of the next flows."""
        marks, block = self.history.marks, None
        stored = self._store.scan(_STEP + ordered(marks.days_ms), _STEP + ordered(today_ms))
        if (first := next(stored, None)) is not None:
            day_ms = number_at(first[0], len(_STEP)) // DAY * DAY
            day = total_of(self.steps(day_ms, today_ms), self._catalog)
            block = UsageBlock.of(day_ms, day, gaps)
        self.history.roll_up_days([block] if block else [], today_ms)
        self.history.expire(today_ms, (0, 0, self._retention_ms))
        return block

    def forget_steps(self, now_ms: int) -> None:
        before_ms = min(self.history.marks.days_ms, now_ms - RECENT_MS)
        self._store.clear(_STEP, _STEP + ordered(before_ms))

    @property
    def kept_ms(self) -> int:
        return self.history.marks.kept_ms[DAYS]


def total_of(blocks: Sequence[bytes], catalog: Catalog) -> UsageTable:
    """A few at a time, which bounds the memory."""
    total: list[UsageTable] = []
    for at in range(0, len(blocks), _ADDED_AT_ONCE):
        tables = [UsageBlock(data).table for data in blocks[at : at + _ADDED_AT_ONCE]]
        total = [UsageTable.total([*total, *tables], catalog)]
    return total[0]
