"""JSON objects, checked in full but mostly by comparison.

A producer writes every record in the same layout. So one record is parsed and becomes the model,
and the values that have been seen to change become its holes. A later record is valid if it equals
the model between the holes, 32 bytes at a time, and has a valid value in each. Any other record
is parsed and becomes the next model.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from consumers.core.input import Messages
from consumers.formats.limits import MAX_RECORD_BYTES
from consumers.formats.scan.characters import (
    BACKSLASH,
    CLOSE,
    CLOSE_LIST,
    COLON,
    COMMA,
    DOT,
    MINUS,
    OPEN,
    OPEN_LIST,
    PLUS,
    QUOTE,
    ZERO,
)
from consumers.formats.scan.native import (
    LANES,
    byte_at,
    hex_bits,
    inline,
    lowest_bit,
    routine,
    same_bytes,
    scanner,
    string_stop_bits,
    word_at,
)
from consumers.formats.scan.rows import FALS, NULL, TRUE, fill_row
from consumers.formats.scan.scalars import count_digits
from consumers.formats.schema import EVIDENCE, MARKER, Slot, Table, paths, program
from sketches.extension import Array, byte_view, i64, prefetch, u64

_MAX_VALUES, _MAX_DEPTH, _BUCKETS = 1024, 32, 64
_AHEAD = 2048  # Bytes. The processor does not foresee a scan that stops and starts.
_ESCAPES = np.isin(np.arange(256), list(b'"\\/bfnrt'))
# The columns of `keys`, the tree of wanted keys. Row 0 is the record itself.
_PARENT, _NAME, _LENGTH, _NEXT, _HAS_CHILDREN = range(5)
# The columns of `model`, a row for each value, and of `holes`.
_START, _END, _PLACE, _VARIES = range(4)


class JsonScanner:
    def __init__(self, slots: Sequence[Slot]) -> None:
        places: dict[tuple[int, bytes], int] = {}

        def place(path: Sequence[str]) -> int:
            parent = place(path[:-1]) if len(path) > 1 else 0
            return places.setdefault((parent, path[-1].encode()), len(places) + 1)

        tried = [[place(path) for name in slot.names for path in paths(name)] for slot in slots]
        keys, buckets = np.zeros((len(places) + 1, 5), np.int64), np.zeros(_BUCKETS, np.int64)
        names = b""
        for (parent, name), row in places.items():
            keys[row, :_HAS_CHILDREN] = parent, len(names), len(name), buckets[len(name) % _BUCKETS]
            keys[parent, _HAS_CHILDREN], buckets[len(name) % _BUCKETS] = 1, row
            names += name
        self._wanted = keys, buckets, byte_view(names)
        self._program = program(slots, tried)
        model, holes = np.zeros((2, _MAX_VALUES + 1, 4), np.int64)
        self._scratch = model, holes, np.zeros((len(keys), 2), np.int64), self._program.copy()

    def __call__(self, messages: Messages, table: Table) -> tuple[int, int]:
        source = messages.data, messages.starts, messages.ends
        return _scan(*source, self._wanted, self._program, self._scratch, tuple(table))


@inline
def skip_space(data: Array, at: int, end: int) -> int:
    while at < end:
        byte = byte_at(data, at)
        if byte > 32 or not (byte == 32 or byte == 10 or byte == 13 or byte == 9):
            break
        at += 1
    return at


# Each _skip function gives the position after what it skips, or -1. That may lie past `end`,
# which the caller finds out when the record does not close in time.


@routine
def _skip_string(data: Array, at: int, end: int) -> int:
    at += 1
    while at < end:
        plain = lowest_bit(string_stop_bits(data, at))
        at += min(plain, LANES)
        if plain >= LANES:
            continue
        if byte_at(data, at) != BACKSLASH:
            return at + 1 if byte_at(data, at) == QUOTE else -1
        if byte_at(data, at + 1) == 117:
            if lowest_bit(~hex_bits(data, at + 2)) < 4:
                return -1
        elif not _ESCAPES[byte_at(data, at + 1)]:
            return -1
        at += 2
    return -1


@routine
def _skip_scalar(data: Array, at: int, end: int) -> int:
    if byte_at(data, at) == QUOTE:
        return _skip_string(data, at, end)
    word = word_at(data, at) & u64(0xFFFFFFFF)
    if word == u64(NULL) or word == u64(TRUE):
        return at + 4
    if word == u64(FALS):
        return at + 5 if byte_at(data, at + 4) == 101 else -1
    at += byte_at(data, at) == MINUS
    length = count_digits(data, at)
    if length == 0 or (length > 1 and byte_at(data, at) == ZERO):
        return -1
    at += length
    if byte_at(data, at) == DOT:
        length = count_digits(data, at + 1)
        at += 1 + length
    if length and byte_at(data, at) | 32 == 101:
        at += 1 + (byte_at(data, at + 1) == MINUS or byte_at(data, at + 1) == PLUS)
        length = count_digits(data, at)
        return at + length if 0 < length <= 3 else -1
    return at if length else -1


@routine
def _skip_key(data: Array, at: int, end: int) -> tuple[int, int]:
    """Where the key ends, and where its value starts."""
    after = _skip_string(data, at, end) if byte_at(data, at) == QUOTE else -1
    colon = skip_space(data, after, end)
    if after < 0 or byte_at(data, colon) != COLON:
        return -1, -1
    return after, skip_space(data, colon + 1, end)


@routine
def _skip_value(data: Array, at: int, end: int) -> int:
    depth = in_object = 0  # A bit for each level.
    while 0 <= at < end and depth < _MAX_DEPTH:
        byte = byte_at(data, at)
        if byte == OPEN or byte == OPEN_LIST:
            at = skip_space(data, at + 1, end)
            if byte_at(data, at) != byte + 2:
                depth, in_object = depth + 1, in_object << 1 | (byte == OPEN)
                at = _skip_key(data, at, end)[1] if byte == OPEN else at
                continue
            at += 1
        else:
            at = _skip_scalar(data, at, end)
        while depth and at >= 0:
            at = skip_space(data, at, end)
            if byte_at(data, at) != (CLOSE if in_object & 1 else CLOSE_LIST):
                break
            at, depth, in_object = at + 1, depth - 1, in_object >> 1
        if depth == 0 or at < 0:
            return at
        if byte_at(data, at) != COMMA:
            return -1
        at = skip_space(data, at + 1, end)
        at = _skip_key(data, at, end)[1] if in_object & 1 else at
    return -1


@inline
def _find_key(data: Array, start: int, length: int, parent: int, wanted: Any) -> Any:
    """The key's place; 0 if it is not wanted, and -1 if it has an escape."""
    keys, buckets, names = wanted
    for step in range(0, length, LANES):
        if lowest_bit(string_stop_bits(data, start + step)) < min(length - step, LANES):
            return -1
    place = buckets[length & (_BUCKETS - 1)]
    while place:
        alike = keys[place, _PARENT] == parent and keys[place, _LENGTH] == length
        if alike and same_bytes(data, start, names, keys[place, _NAME], length):
            break
        place = keys[place, _NEXT]
    return place


@routine
def _learn(data: Array, at: int, end: int, wanted: Any, scratch: Any, known: int) -> Any:
    """Parse an object into the model, which had `known` values. Gives its end, values and holes."""
    keys = wanted[0]
    model, holes, spans, _ = scratch
    for place in range(len(spans)):
        spans[place, 0] = spans[place, 1] = 0
    values = hole_count = parent = depth = i64(0)
    fixed_from = at
    at = skip_space(data, at + 1, end) if byte_at(data, at) == OPEN else -1
    while 0 <= at < end and values < _MAX_VALUES and depth < _MAX_DEPTH:
        key_end, start = _skip_key(data, at, end)
        place = _find_key(data, at + 1, key_end - at - 2, parent, wanted) if start >= 0 else -1
        if place < 0 or (place and spans[place, 1]):  # Which repeated key wins is not decided here.
            break
        if place and keys[place, _HAS_CHILDREN]:
            at = skip_space(data, start + 1, end)
            if byte_at(data, start) == OPEN and byte_at(data, at) != CLOSE:
                spans[place, 0], spans[place, 1] = start, start + 1
                parent, depth = place, depth + 1
                continue
        at = _skip_value(data, start, end)
        if at < 0:
            break
        spans[place, 0], spans[place, 1] = start, at
        # What stands where an object was wanted is no hole: it could be one in the next record.
        varies = values < known and not (place and keys[place, _HAS_CHILDREN])
        if varies and not model[values, _VARIES]:
            old, length = model[values, _START], at - start
            same_length = model[values, _END] - old == length
            varies = not (same_length and same_bytes(data, start, data, old, length))
        model[values, _START], model[values, _END], model[values, _VARIES] = start, at, varies
        values += 1
        if varies:
            holes[hole_count, _START], holes[hole_count, _END] = fixed_from, start
            holes[hole_count, _PLACE] = place
            hole_count, fixed_from = hole_count + 1, at
        at = skip_space(data, at, end)
        while at < end and byte_at(data, at) == CLOSE:
            if depth == 0:
                holes[hole_count, _START], holes[hole_count, _END] = fixed_from, at + 1
                return at + 1, values, hole_count
            at, parent, depth = skip_space(data, at + 1, end), keys[parent, _PARENT], depth - 1
        at = skip_space(data, at + 1, end) if byte_at(data, at) == COMMA else -1
    return -1, 0, -1


@routine
def _prune(steps: Array, spans: Array, present: Array) -> int:
    """Keep the places that the model has. Gives the steps left, less those it is sure to pass."""
    needed = 0
    for slot in range(len(steps)):
        kind, count = steps[slot, 0], 0
        for choice in range(2, 2 + steps[slot, 1]):
            if spans[steps[slot, choice], 1]:
                present[slot, 2 + count], count = steps[slot, choice], count + 1
        present[slot, 1] = count
        if not (count if kind == EVIDENCE else kind >= MARKER and not count):
            needed = slot + 1
    return needed


@inline
def _match(data: Array, at: int, end: int, holes: Array, hole_count: int, spans: Array) -> int:
    """Where the object ends, or -1 if it does not fit the model."""
    for hole in range(hole_count + 1):
        fixed_from = holes[u64(hole), _START]
        length = holes[u64(hole), _END] - fixed_from
        if not same_bytes(data, at, data, fixed_from, length):
            return -1
        start = at + length
        if hole == hole_count:
            return start if start <= end else -1
        first = byte_at(data, start)
        if first == QUOTE:
            at = start + 2 + lowest_bit(string_stop_bits(data, start + 1))
            simple = (at - start < LANES + 2) & (byte_at(data, at - 1) == QUOTE)
        else:
            at = start + count_digits(data, start)
            simple = (at > start) & ((first != ZERO) | (at == start + 1))
            simple &= byte_at(data, at) != DOT
        if not simple:
            at = _skip_value(data, start, end)
            if at < 0:
                return -1
        place = u64(holes[u64(hole), _PLACE])
        spans[place, 0], spans[place, 1] = start, at
    return -1


@scanner
def _scan(
    data: Array, starts: Array, ends: Array, wanted: Any, steps: Array, scratch: Any, table: Any
) -> tuple[int, int]:
    """The numbers of rows and of unsure messages. Rows are -1 if the table is too small."""
    _, holes, spans, present = scratch
    origin, unsure = table[3], table[4]
    # With plain constants here, numba would compile each callee twice.
    rows = unsure_count = values = step_count = i64(0)
    hole_count = i64(-1)
    for message in range(len(starts)):
        first_row, end = rows, ends[message]
        for line in range(starts[message], end, 64):
            prefetch(data, line + _AHEAD)
        at = skip_space(data, starts[message], end)
        sure = end - starts[message] <= MAX_RECORD_BYTES
        while sure and at < end:
            if rows == len(origin):
                return -1, 0
            after = _match(data, at, end, holes, hole_count, spans)
            if after < 0:
                after, values, hole_count = _learn(data, at, end, wanted, scratch, values)
                step_count = _prune(steps, spans, present)
            sure = after >= 0 and fill_row(data, spans, present[:step_count], False, table, rows)
            origin[rows] = message
            rows, at = rows + 1, skip_space(data, after, end)
        if not sure:
            unsure[unsure_count] = message
            rows, unsure_count = first_row, unsure_count + 1
    return rows, unsure_count
