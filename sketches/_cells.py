"""Columns of typed cells: the form in which keys reach the kernels.

A cell is a tag and two 64-bit words:

| Tag          | high, low                                                  |
|--------------|------------------------------------------------------------|
| MISSING      | 0, 0                                                       |
| INTEGER      | a signed 128-bit integer                                   |
| ADDRESS      | an IPv6 address; IPv4 is mapped into ::ffff:0:0/96         |
| TEXT, BYTES  | start and length in the column's `data`                    |
| FLOAT        | 0, the bits of a finite double that is not a whole number  |
| BOOLEAN      | 0, 0 or 1                                                  |
| NETWORK + n  | the first address of a prefix of n bits out of 128         |
"""

import math
import struct
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from ipaddress import IPv4Address, IPv4Network, IPv6Address, IPv6Network
from typing import Any, Self

import numpy as np

from sketches._codec import Reader, Writer
from sketches._native import Array, helper, i64, kernel, load_word, mix, u64

MISSING, INTEGER, ADDRESS, TEXT, BYTES, FLOAT, BOOLEAN = range(7)
NETWORK = 64
CELL_BYTES = 17
IPV4_MAPPED = 0xFFFF << 32
GOLDEN = 0x9E3779B97F4A7C15
_WORD = 2**64 - 1


def byte_view(data: Any) -> Array:
    """A read-only byte array over `data`; one array type keeps each kernel to one compilation."""
    view = np.frombuffer(data, np.uint8)
    view.flags.writeable = False
    return view


NO_DATA = byte_view(b"")


@dataclass(eq=False)
class Column:
    """One field of many records. It is not changed once built."""

    tags: Array
    high: Array
    low: Array
    data: Array = field(default_factory=lambda: NO_DATA)

    @classmethod
    def of(cls, values: Iterable[Any]) -> Self:
        """Build a column from Python values, where None, NaN and their like are missing."""
        data = bytearray()
        cells = [_to_cell(value, data) for value in values]
        table = np.array(cells, np.uint64).reshape(-1, 3)
        tags = table[:, 0].astype(np.uint8)
        return cls(tags, table[:, 1].copy(), table[:, 2].copy(), byte_view(bytes(data)))

    @classmethod
    def of_integers(cls, values: Array) -> Self:
        high = (values < 0).astype(np.uint64) * np.uint64(_WORD)
        return cls(np.full(len(values), INTEGER, np.uint8), high, values.astype(np.uint64))

    @staticmethod
    def concatenate(columns: Sequence["Column"]) -> "Column":
        """One or more columns, end to end."""
        if len(columns) == 1:
            return columns[0]
        highs, used = [], 0
        for column in columns:
            high = column.high
            if used and len(column.data):
                high = high + ((column.tags == TEXT) | (column.tags == BYTES)) * np.uint64(used)
            highs.append(high)
            used += len(column.data)
        return Column(
            np.concatenate([column.tags for column in columns]),
            np.concatenate(highs),
            np.concatenate([column.low for column in columns]),
            byte_view(b"".join(column.data.data for column in columns)),
        )

    def __len__(self) -> int:
        return len(self.tags)

    @cached_property
    def hashes(self) -> Array:
        """A 64-bit fingerprint of each cell, the same in every process and release."""
        return _hash_cells(self.tags, self.high, self.low, self.data)

    def take(self, rows: Array | slice) -> "Column":
        """The given rows, sharing this column's `data`."""
        return Column(self.tags[rows], self.high[rows], self.low[rows], self.data)

    def gather(self, other: "Column", rows: Array) -> "Column":
        """A compact copy: row r >= 0 comes from this column, and row ~r from `other`."""
        tags, high, low, data = _gather(
            (self.tags, self.high, self.low, self.data),
            (other.tags, other.high, other.low, other.data),
            rows,
        )
        return Column(tags, high, low, byte_view(data))

    def value(self, row: int) -> Any:
        tag, high, low = int(self.tags[row]), int(self.high[row]), int(self.low[row])
        number = high << 64 | low
        if tag == MISSING:
            return None
        if tag == INTEGER:
            return number - (high >> 63 << 128)
        if tag in (TEXT, BYTES):
            raw = self.data[high : high + low].tobytes()
            return raw if tag == BYTES else raw.decode("utf-8", "backslashreplace")
        if tag == FLOAT:
            return struct.unpack("<d", struct.pack("<Q", low))[0]
        if tag == BOOLEAN:
            return bool(low)
        is_ipv4 = number >> 32 == 0xFFFF
        if tag == ADDRESS:
            return IPv4Address(low & 0xFFFFFFFF) if is_ipv4 else IPv6Address(number)
        bits = tag - NETWORK
        if is_ipv4 and bits >= 96:
            return IPv4Network((low & 0xFFFFFFFF, bits - 96), strict=False)
        return IPv6Network((number, bits), strict=False)

    def write(self, out: Writer) -> None:
        compact = self.gather(self, np.arange(len(self)))
        for array in (compact.tags, compact.high, compact.low, compact.data):
            out.array(array)

    @classmethod
    def read(cls, source: Reader) -> Self:
        tags = source.array(np.uint8)
        high, low = source.array(np.uint64, len(tags)), source.array(np.uint64, len(tags))
        data = byte_view(source.blob())
        source.require(cells_are_valid(tags, high, low, len(data)), "a key is malformed")
        return cls(tags, high, low, data)


def is_missing(value: Any) -> bool:
    """None, NaN, or the mark that pandas or a masked array has for no value."""
    if isinstance(value, float | np.floating):
        return math.isnan(value)
    return type(value).__name__ in ("NoneType", "NAType", "NaTType", "MaskedConstant")


def _to_cell(value: Any, data: bytearray) -> tuple[int, int, int]:
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, str | bytes):
        raw = value.encode("utf-8", "surrogatepass") if isinstance(value, str) else value
        data += raw
        return TEXT if isinstance(value, str) else BYTES, len(data) - len(raw), len(raw)
    if is_missing(value):
        return MISSING, 0, 0
    if isinstance(value, bool):
        return BOOLEAN, 0, int(value)
    if isinstance(value, float):
        if not math.isfinite(value):
            raise ValueError(f"a key cannot be {value}")
        if not value.is_integer() or abs(value) >= 2.0**127:
            return FLOAT, 0, struct.unpack("<Q", struct.pack("<d", value))[0]
        value = int(value)
    if isinstance(value, int):
        if not -(2**127) <= value < 2**127:
            raise OverflowError("an integer key must fit in 128 bits")
        tag, number = INTEGER, value
    elif isinstance(value, IPv4Address):
        tag, number = ADDRESS, IPV4_MAPPED | int(value)
    elif isinstance(value, IPv6Address):
        tag, number = ADDRESS, int(value)
    elif isinstance(value, IPv4Network):
        tag, number = NETWORK + 96 + value.prefixlen, IPV4_MAPPED | int(value.network_address)
    elif isinstance(value, IPv6Network):
        tag, number = NETWORK + value.prefixlen, int(value.network_address)
    else:
        raise TypeError(
            f"a key cannot be a {type(value).__name__}; "
            "use numbers, str, bytes, ipaddress objects or flat tuples of them"
        )
    return tag, number >> 64 & _WORD, number & _WORD


@helper
def hash_words(tag: Any, high: Any, low: Any) -> Any:
    return mix(mix(high + (u64(tag) + u64(1)) * u64(GOLDEN)) ^ low)


@helper
def hash_span(tag: Any, data: Array, start: int, length: int) -> Any:
    state = mix(u64(length) + (u64(tag) + u64(1)) * u64(GOLDEN))
    end = start + length
    while start + 8 <= end:
        state = mix(state ^ load_word(data, start))
        start += 8
    tail = u64(0)
    for position in range(start, end):
        tail = tail << u64(8) | u64(data[position])
    return mix(state ^ tail)


@kernel
def _hash_cells(tags: Array, high: Array, low: Array, data: Array) -> Array:
    hashes = np.empty(len(tags), np.uint64)
    spans = 0
    for row in range(len(tags)):  # Without text in the way, this compiles to vector code.
        hashes[row] = hash_words(tags[row], high[row], low[row])
        spans += (tags[row] == TEXT) | (tags[row] == BYTES)
    for row in range(len(tags) if spans else 0):
        if tags[row] == TEXT or tags[row] == BYTES:
            hashes[row] = hash_span(tags[row], data, i64(high[row]), i64(low[row]))
    return hashes


@kernel
def _gather(first: Any, second: Any, rows: Array) -> tuple[Array, Array, Array, Array]:
    (tags1, high1, low1, data1), (tags2, high2, low2, data2) = first, second
    tags = np.empty(len(rows), np.uint8)
    high, low = np.empty(len(rows), np.uint64), np.empty(len(rows), np.uint64)
    size = spans = 0
    for at in range(len(rows)):
        if rows[at] >= 0:
            row = u64(rows[at])
            tags[at], high[at], low[at] = tags1[row], high1[row], low1[row]
        else:
            row = u64(~rows[at])
            tags[at], high[at], low[at] = tags2[row], high2[row], low2[row]
        if tags[at] == TEXT or tags[at] == BYTES:
            size, spans = size + i64(low[at]), spans + 1
    data = np.empty(size, np.uint8)
    used = 0
    for at in range(len(rows) if spans else 0):
        if tags[at] == TEXT or tags[at] == BYTES:
            start, length = i64(high[at]), i64(low[at])
            for step in range(length):
                place = u64(start + step)
                data[u64(used + step)] = data1[place] if rows[at] >= 0 else data2[place]
            high[at] = used
            used += length
    return tags, high, low, data


@kernel
def cells_are_valid(tags: Array, high: Array, low: Array, size: int) -> bool:
    for row in range(len(tags)):
        tag = tags[row]
        if tag == TEXT or tag == BYTES:
            if high[row] > u64(size) or low[row] > u64(size) - high[row]:
                return False
        elif BOOLEAN < tag < NETWORK or tag > NETWORK + 128:
            return False
    return True
