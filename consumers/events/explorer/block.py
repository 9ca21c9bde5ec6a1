"""The stored sample of one span of time. A query unpacks only the columns that it reads.

The bytes are a version, the header's length, a MessagePack header and its CRC-32. Then come the
packed columns, each with a checksum: times, ids, and the fields that the header lists.
"""

import zlib
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from itertools import accumulate
from typing import Self

import msgspec
import numpy as np

from consumers.core.units import MINUTE
from consumers.core.versions import require_known
from consumers.events.durations import LOOK_BACK_MS
from consumers.events.explorer.minutes import joined_minutes, read_minutes
from consumers.events.explorer.rows import Rows, Stacked, missing, thinned
from consumers.events.history.columns import pack, unpack
from consumers.events.history.store import DAYS, LENGTHS_MS, BlockEntry
from sketches.extension import FLOAT, INTEGER, Array, Column

_VERSION = 2
_SIZES_AT_ONCE = 12  # A merge holds no more rows than about so many times `size`.


class BlockHeader(msgspec.Struct, array_like=True):
    """Fields may be added at the end, with defaults."""

    start_ms: int
    end_ms: int
    first_ms: int  # The times of the first and the last record, kept or not.
    last_ms: int
    size: int
    weights: list[str]  # Those that are fields. The last weight is always 1, for counting.
    totals: list[float]  # Exact, over all the records, kept or not.
    thresholds: list[float]
    rows: int = 0
    reach_ms: int = 0  # Only version 1 set it, which spread records forward.
    fields: list[str] = []
    lengths: list[int] = []
    minutes: bytes | None = None  # `totals` by when they flowed. None if any part is of version 1.
    longest_ms: int = 0  # Of all the records' durations.
    # Fields that only some of its parts stored, with a span that covers the other parts.
    unstored: dict[str, tuple[int, int]] = {}

    @property
    def began_ms(self) -> int:
        """None of its records flowed before this."""
        if self.minutes is None:
            return self.first_ms - LOOK_BACK_MS
        minute_ms = self.end_ms - MINUTE * len(read_minutes(self.minutes, len(self.totals)))
        return max(minute_ms, self.first_ms - self.longest_ms)


_header = msgspec.msgpack.Decoder(BlockHeader)


class Block(Mapping[str, Column]):
    """Its fields by name. One that was not stored at the time is missing in every row."""

    def __init__(self, data: bytes) -> None:
        """Raises ValueError, here or when a column is read, if the bytes are damaged."""
        view = memoryview(data)
        end = 5 + int.from_bytes(view[1:5], "little")
        if zlib.crc32(view[:end]).to_bytes(4, "little") != view[end : end + 4]:
            raise ValueError("a stored sample's checksum does not match")
        require_known(data[0], _VERSION, "an explorer's sample")
        self.data, self.header = data, _header.decode(view[5:end])
        edges = list(accumulate(self.header.lengths, initial=end + 4))
        self._times, self._ids, *others = map(view.__getitem__, map(slice, edges, edges[1:]))
        self._packed = dict(zip(self.header.fields, others, strict=True))
        self._columns: dict[str, Column] = {}

    @classmethod
    def of(cls, header: BlockHeader, kept: Rows, *, with_ids: bool = True) -> Self:
        """Of rows as `thinned` leaves them. Only a block that will be merged again needs ids."""
        ids, times, weights, fields = kept
        columns = dict(fields) | dict(zip(header.weights, map(_as_column, weights), strict=False))
        packed = [
            pack(Column.of_integers(np.diff(times, prepend=header.start_ms))),
            pack(Column.of_integers(ids)) if with_ids else b"",
            *map(pack, columns.values()),
        ]
        header = msgspec.structs.replace(
            header,
            rows=len(ids),
            fields=list(columns),
            lengths=list(map(len, packed)),
        )
        encoded = msgspec.msgpack.encode(header)
        head = bytes([_VERSION]) + len(encoded).to_bytes(4, "little") + encoded
        return cls(b"".join([head, zlib.crc32(head).to_bytes(4, "little"), *packed]))

    @classmethod
    def merged(
        cls, blocks: Sequence[Self], start_ms: int, end_ms: int, *, with_ids: bool = True
    ) -> Self:
        """The sample that all their records would have given."""
        headers = [block.header for block in blocks]
        size, thresholds = max(h.size for h in headers), np.max([h.thresholds for h in headers], 0)
        parts: list[Rows] = []
        for block in blocks:
            parts.append(block.rows())
            if sum(len(part.ids) for part in parts) > _SIZES_AT_ONCE * size:
                kept, thresholds = thinned(parts, thresholds, size)
                parts = [kept]
        kept, thresholds = thinned(parts, thresholds, size)
        header = BlockHeader(
            start_ms,
            end_ms,
            min(own.first_ms for own in headers),
            max(own.last_ms for own in headers),
            size,
            headers[0].weights,
            np.sum([own.totals for own in headers], axis=0).tolist(),
            thresholds.tolist(),
            longest_ms=max(own.longest_ms for own in headers),
        )
        for name in kept.columns:
            if spans := [span for block in blocks if (span := block.unstored(name))]:
                header.unstored[name] = min(s[0] for s in spans), max(s[1] for s in spans)
        minutes = [(own.end_ms, own.minutes) for own in headers if own.minutes is not None]
        if len(minutes) == len(headers):
            header.minutes = joined_minutes(minutes, len(header.totals), end_ms)
        return cls.of(header, kept, with_ids=with_ids)

    @classmethod
    def rolled_up(cls, blocks: Sequence[Self], tier: int, start_ms: int) -> Self:
        return cls.merged(blocks, start_ms, start_ms + LENGTHS_MS[tier], with_ids=tier < DAYS)

    def unstored(self, name: str) -> tuple[int, int] | None:
        """The span of the dates of those records whose value of a field was not stored, if any."""
        header = self.header
        if name in self or not header.rows:
            return header.unstored.get(name)
        return header.start_ms, header.end_ms

    def entry(self, tier: int) -> BlockEntry:
        header = self.header
        is_whole = not header.thresholds[-1]
        times = header.end_ms, header.began_ms, header.longest_ms
        return BlockEntry(tier, header.start_ms, header.rows, is_whole, *times)

    def __getitem__(self, name: str) -> Column:
        if name not in self._columns:
            packed, rows = self._packed.get(name), self.header.rows
            self._columns[name] = missing(rows) if packed is None else unpack([packed], rows)
        return self._columns[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._packed)

    def __len__(self) -> int:
        return len(self._packed)

    def __contains__(self, name: object) -> bool:
        return name in self._packed

    @cached_property
    def time_ms(self) -> Array:
        """In order."""
        steps = unpack([self._times], self.header.rows).low.view(np.int64)
        return steps.cumsum() + self.header.start_ms

    def weights(self) -> Array:
        """[weight, row]"""
        header = self.header
        cells = unpack([self._packed[name] for name in header.weights], header.rows)
        weights = np.ones((len(header.totals), header.rows))
        own = weights.reshape(-1)[: len(cells)]
        own[:] = cells.low.view(np.int64)
        np.copyto(own, cells.low.view(np.float64), where=cells.tags == FLOAT)
        return weights

    def rows(self) -> Rows:
        """All of it, for merging."""
        names, count = [name for name in self if name not in self.header.weights], self.header.rows
        cells = unpack([self._packed[name] for name in names], count)
        ids = unpack([self._ids], count).low
        return Rows(ids, self.time_ms, self.weights(), Stacked(names, cells))


class Parts:
    """A minute's blocks from several partitions, which are merged all at once when stored."""

    def __init__(self, blocks: list[Block]) -> None:
        self.blocks = blocks

    @classmethod
    def from_bytes(cls, data: bytes) -> Self:
        return cls([Block(data)] if data else [])

    def merge(self, other: Self) -> None:
        self.blocks += other.blocks

    def to_bytes(self) -> bytes:
        if len(self.blocks) > 1:
            first = self.blocks[0].header
            self.blocks = [Block.merged(self.blocks, first.start_ms, first.end_ms)]
        return self.blocks[0].data if self.blocks else b""


def _as_column(numbers: Array) -> Column:
    whole = numbers.astype(np.uint64)
    is_whole = whole == numbers
    tags = np.where(is_whole, INTEGER, FLOAT).astype(np.uint8)
    return Column(tags, np.zeros_like(whole), np.where(is_whole, whole, numbers.view(np.uint64)))
