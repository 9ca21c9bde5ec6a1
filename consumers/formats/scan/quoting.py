"""Where a CSV row ends, given that a quote may open a cell or be a stray character of its text."""

from consumers.formats.limits import MAX_RECORD_BYTES
from consumers.formats.scan.characters import NEWLINE, QUOTE, RETURN, SPACE, TAB, ZERO
from consumers.formats.scan.native import byte_at, inline, routine
from sketches.extension import Array

_SHORTEST_TIME = 8
_STRAY, _UNDECIDED = -1, -2


@routine
def _closing_quote(data: Array, opening: int, delimiter: int, final: bool) -> tuple[int, int]:
    """The quote that ends the cell, and the newlines before it. It must be the cell's last mark."""
    at, lines = opening + 1, 0
    while at < len(data) and at - opening <= MAX_RECORD_BYTES:
        if byte_at(data, at) != QUOTE:
            at, lines = at + 1, lines + (byte_at(data, at) == NEWLINE)
        elif at + 1 < len(data) and byte_at(data, at + 1) == QUOTE:
            at += 2
        else:
            after = at + 1
            while after < len(data) and byte_at(data, after) == SPACE:
                after += 1
            if after == len(data):
                return at if final else _UNDECIDED, lines
            byte = byte_at(data, after)
            return at if byte == delimiter or byte == NEWLINE or byte == RETURN else _STRAY, lines
    return _STRAY if final or at - opening > MAX_RECORD_BYTES else _UNDECIDED, 0


@routine
def _shape(data: Array, at: int, delimiter: int) -> tuple[int, int, int]:
    """A line taken alone: its cells, a bit for each that may hold a time, and its end."""
    cells = timelike = 0
    while True:
        start = at
        if at < len(data) and byte_at(data, at) == QUOTE:
            at += 1
            while at < len(data) and byte_at(data, at) != QUOTE and byte_at(data, at) != NEWLINE:
                at += 1
            at = at if at < len(data) and byte_at(data, at) == QUOTE else start
        while at < len(data) and byte_at(data, at) != delimiter and byte_at(data, at) != NEWLINE:
            at += 1
        if at - start >= _SHORTEST_TIME and 0 <= byte_at(data, start) - ZERO <= 9:
            timelike |= 1 << (cells % 63)
        cells += 1
        if at == len(data) or byte_at(data, at) == NEWLINE:
            return cells, timelike, at
        at += 1


@inline
def end_of_row(data: Array, at: int, delimiter: int, width: int, final: bool) -> tuple[int, int]:
    """The newline that ends a row, and how many are quoted inside it. `width` is 0 if unknown.

    Two stray quotes look like one cell of many lines. They are told from it by the first two
    lines being whole rows. Prose has commas too, so there both must also have a time.
    """
    start, may_open, lines = at, True, 0
    while at < len(data):
        byte = byte_at(data, at)
        if byte == NEWLINE:
            break
        if byte == QUOTE and may_open:
            closing, inner = _closing_quote(data, at, delimiter, final)
            if closing == _UNDECIDED:
                return len(data), lines
            if closing != _STRAY and inner and not lines and width > 1:
                cells, timelike, end = _shape(data, start, delimiter)
                while byte_at(data, end) == NEWLINE or byte_at(data, end) == RETURN:
                    end += 1  # The closing quote is still ahead.
                next_cells, next_timelike, end = _shape(data, end, delimiter)
                if end == len(data) and not final:
                    return len(data), lines
                if cells == next_cells == width and (delimiter == TAB or timelike & next_timelike):
                    closing = _STRAY
            if closing != _STRAY:
                at, lines = closing, lines + inner
        may_open = byte == delimiter or (may_open and byte == SPACE)
        at += 1
    return at, lines
