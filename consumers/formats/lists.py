"""Lists of whole numbers, such as AS paths and BGP communities.

A list's cell is its compact JSON, "[1299,3356]", however the producer wrote it. Stored cells may
also have a producer's own spelling, such as "1299_3356", so every reader here takes them all.
"""

import re
from collections.abc import Iterable

import numpy as np

from sketches.extension import (
    BYTES,
    INTEGER,
    MISSING,
    TEXT,
    Array,
    Column,
    byte_view,
    helper,
    i64,
    kernel,
)

# The communities that pmacct writes by name.
NAMED = {
    "internet": 0,
    "no-export": 0xFFFFFF01,
    "no-advertise": 0xFFFFFF02,
    "local-AS": 0xFFFFFF03,
}
# Brackets mark the sets and confederations of a path, and "^$" an empty one.
_GAPS = ' _,"[]{}()^$'
_IS_GAP = np.isin(np.arange(256), list(_GAPS.encode()))
_WORD = re.compile(f"[^{re.escape(_GAPS)}]+")
_ZERO, _COLON, _COMMA, _OPEN, _CLOSE = b"0:,[]"
_END, _UNREADABLE = -1, -2
_MOST_DIGITS = 11
_MOST_VARINT_BITS = 35  # Five bytes, which hold any 32 bits.
_KEY_FACTOR, _KEY_MASK = 131, 2**55 - 1
_GROWTH = 4  # No byte of a list becomes more than so many of its cell.


def _key(name: str) -> int:
    key = 0
    for byte in name.encode():
        key = (key * _KEY_FACTOR + (byte | 32)) & _KEY_MASK
    return key


_NAMES = np.array([(_key(name), number) for name, number in NAMED.items()], np.int64)


def words(text: str) -> list[str]:
    """The members of a list in any spelling, as they are written."""
    return _WORD.findall(text)


def cell(members: Iterable[object]) -> str:
    return f"[{','.join(map(str, members))}]"


def as_cells(column: Column) -> Column:
    """From text, a lone number, or protobuf's packed varints. An empty list is missing.

    Text that is no list stays as it is, so that a reader can see what the producer sent.
    """
    tags, high, low, data = _as_cells(column.tags, column.high, column.low, column.data)
    return Column(tags, high, low, byte_view(data))


def have(column: Column, member: int) -> Array:
    """Whether each list has this member."""
    return _have(column.tags, column.high, column.low, column.data, member)


@helper
def _next_written(data: Array, at: int, end: int) -> tuple[int, int]:
    """The next member of a text, which is a number, a community or a name; and where it ends."""
    while at < end and _IS_GAP[data[at]]:
        at += 1
    if at == end:
        return _END, end
    number = digits = key = 0
    first_half, is_number = -1, True
    while at < end and not _IS_GAP[data[at]]:
        byte = i64(data[at])
        if _ZERO <= byte <= _ZERO + 9 and digits < _MOST_DIGITS:
            number, digits = number * 10 + byte - _ZERO, digits + 1
        elif byte == _COLON and digits and first_half < 0:
            first_half, number, digits = number, 0, 0
        else:
            is_number, key = False, (key * _KEY_FACTOR + (byte | 32)) & _KEY_MASK
        at += 1
    if is_number and first_half < 0:
        return number, at
    if is_number and digits and max(first_half, number) <= 0xFFFF:
        return first_half << 16 | number, at
    for name in range(len(_NAMES) if not digits and first_half < 0 else 0):
        if _NAMES[name, 0] == key:
            return _NAMES[name, 1], at
    return _UNREADABLE, at


@helper
def _next_packed(data: Array, at: int, end: int) -> tuple[int, int]:
    if at == end:
        return _END, end
    number = shift = 0
    while at < end and shift < _MOST_VARINT_BITS:
        number |= (i64(data[at]) & 127) << shift
        at, shift = at + 1, shift + 7
        if data[at - 1] < 128:
            return number, at
    return _UNREADABLE, end


@helper
def _write(out: Array, at: int, number: int) -> int:
    """The digits and a comma. Gives where they end."""
    digits, limit = 1, 10
    while number >= limit:
        digits, limit = digits + 1, limit * 10
    for place in range(at + digits - 1, at - 1, -1):
        out[place], number = _ZERO + number % 10, number // 10
    out[at + digits] = _COMMA
    return at + digits + 1


@kernel
def _as_cells(
    tags: Array, high: Array, low: Array, data: Array
) -> tuple[Array, Array, Array, Array]:
    tags, high, low = tags.copy(), high.copy(), low.copy()
    size = (_MOST_DIGITS + 2) * len(tags)
    for row in range(len(tags)):
        if tags[row] == TEXT or tags[row] == BYTES:
            size += _GROWTH * i64(low[row])
    out, used = np.empty(size, np.uint8), 0
    for row in range(len(tags)):
        tag, first = tags[row], used
        if tag == INTEGER and high[row] == 0 and 0 <= i64(low[row]) < 10**_MOST_DIGITS:
            used, member = _write(out, used + 1, i64(low[row])), _END
        elif tag in (TEXT, BYTES):
            at, end = i64(high[row]), i64(high[row] + low[row])
            used, member = used + 1, 0
            while member >= 0:
                if tag == TEXT:
                    member, at = _next_written(data, at, end)
                else:
                    member, at = _next_packed(data, at, end)
                if member >= 0:
                    used = _write(out, used, member)
        else:
            continue
        if member == _UNREADABLE and tag == TEXT:
            used = first + i64(low[row])
            for step in range(used - first):
                out[first + step] = data[i64(high[row]) + step]
        elif member == _UNREADABLE or used == first + 1:
            tags[row], high[row], low[row], used = MISSING, 0, 0, first
            continue
        else:
            out[first], out[used - 1] = _OPEN, _CLOSE
        tags[row], high[row], low[row] = TEXT, first, used - first
    return tags, high, low, out[:used]


@kernel
def _have(tags: Array, high: Array, low: Array, data: Array, wanted: int) -> Array:
    found = np.zeros(len(tags), np.bool_)
    for row in range(len(tags)):
        if tags[row] == INTEGER:
            found[row] = high[row] == 0 and i64(low[row]) == wanted
        elif tags[row] == TEXT:
            at, end = i64(high[row]), i64(high[row] + low[row])
            while at < end and not found[row]:
                member, at = _next_written(data, at, end)
                found[row] = member == wanted
    return found
