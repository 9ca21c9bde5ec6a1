"""CSV messages of one row, with or without the header line before it."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from consumers.core.input import Messages
from consumers.formats.scan.characters import (
    COMMA,
    DOT,
    MINUS,
    NEWLINE,
    QUOTE,
    RETURN,
    SEMICOLON,
    SPACE,
)
from consumers.formats.scan.native import byte_at, inline, same_bytes, scanner
from consumers.formats.scan.rows import fill_row
from consumers.formats.scan.scalars import count_digits
from consumers.formats.schema import ScanOutput, Slot, program
from sketches.extension import Array, byte_view, i64

_LONGEST = 100_000  # The csv module has a limit of its own.


class CsvScanner:
    def __init__(
        self,
        slots: Sequence[Slot],
        places: Mapping[str, int],
        names: Sequence[str],
        delimiter: str,
        prefix: bytes,
        grouped: bool = False,
        dashes: bool = False,
    ) -> None:
        """`places` says in which column each name is. Every message must start with `prefix`.

        If `grouped`, commas and spaces may group the thousands of a number. If `dashes`, a
        cell of "-" is empty.
        """
        tried = [[places[name] for name in slot.names if name in places] for slot in slots]
        first_name = byte_view(names[0].encode("utf-8", "surrogateescape"))
        self._header = byte_view(prefix), first_name, ord(delimiter), grouped, dashes
        self._program, self._spans = program(slots, tried), np.zeros((len(names), 2), np.int64)

    def __call__(self, messages: Messages, table: ScanOutput) -> tuple[int, int]:
        source = messages.data, messages.starts, messages.ends
        return _scan(*source, self._header, self._program, self._spans, tuple(table))


@inline
def _split(data: Array, at: int, end: int, delimiter: int, dashes: bool, spans: Array) -> bool:
    """Whether the row has just the header's columns, not all empty, and nothing unusual."""
    filled = False
    for column in range(len(spans)):
        while at < end and byte_at(data, at) == SPACE:
            at += 1
        start = last = at
        if at < end and byte_at(data, at) == QUOTE:
            start = at = at + 1
            while at < end and byte_at(data, at) != QUOTE:
                if byte_at(data, at) == NEWLINE:
                    return False  # The quote may be a stray one.
                at += 1
            last, at = at, at + 1
        else:
            while at < end and byte_at(data, at) != delimiter and byte_at(data, at) >= SPACE:
                at += 1
            last = at
        if at > end or (at < end and byte_at(data, at) != delimiter):
            return False
        while start < last and byte_at(data, start) == SPACE:
            start += 1
        while start < last and byte_at(data, last - 1) == SPACE:
            last -= 1
        if dashes and last - start == 1 and byte_at(data, start) == MINUS:
            last = start
        if start < last:
            first_byte, last_byte = byte_at(data, start), byte_at(data, last - 1)
            # These may be padding: a tab or a no-break space.
            if min(first_byte, last_byte) < SPACE or first_byte == 0xC2 or last_byte == 0xA0:
                return False
            if delimiter == SEMICOLON and 5 <= last - start <= 8 and byte_at(data, last - 4) == DOT:
                return False  # It may be a thousands separator.
            filled = True
        spans[column, 0], spans[column, 1] = start, last
        at += 1
    return filled and at == end + 1


@inline
def _may_be_header(data: Array, spans: Array, first_name: Array) -> bool:
    alike = spans[0, 1] - spans[0, 0] == len(first_name)
    for step in range(len(first_name) if alike else 0):
        alike &= byte_at(data, spans[0, 0] + step) | 32 == first_name[step] | 32
    return bool(alike)


@inline
def _may_be_grouped(data: Array, spans: Array) -> bool:
    """Whether a cell starts with up to three digits, and then a comma or some kind of space."""
    found = False
    for column in range(len(spans)):
        start = spans[column, 0] + (byte_at(data, spans[column, 0]) == MINUS)
        after = start + count_digits(data, start)
        if start < after <= start + 3 and after < spans[column, 1]:
            byte = byte_at(data, after)
            found |= byte == COMMA or byte == SPACE or byte >= 128
    return found


@scanner
def _scan(
    data: Array, starts: Array, ends: Array, header: Any, steps: Array, spans: Array, table: Any
) -> tuple[int, int]:
    prefix, first_name, delimiter, grouped, dashes = header
    origin, unsure = table[3], table[4]
    rows = unsure_count = i64(0)
    for message in range(len(starts)):
        start, end = starts[message] + len(prefix), ends[message]
        end -= end > start and byte_at(data, end - 1) == NEWLINE
        end -= end > start and byte_at(data, end - 1) == RETURN
        sure = 0 < end - start < _LONGEST
        sure = sure and same_bytes(data, starts[message], prefix, 0, len(prefix))
        sure = sure and _split(data, start, end, delimiter, dashes, spans)
        sure = sure and not _may_be_header(data, spans, first_name)
        sure = sure and not (grouped and _may_be_grouped(data, spans))
        if sure and fill_row(data, spans, steps, True, table, rows):
            origin[rows] = message
            rows += 1
        else:
            unsure[unsure_count] = message
            unsure_count += 1
    return rows, unsure_count
