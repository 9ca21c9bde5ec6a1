"""JSON objects, checked in full but mostly by comparison.

A producer writes every record in the same layout. So one record is parsed and becomes the model,
and the values that have been seen to change become its holes. A later record is valid if it equals
the model between the holes, 32 bytes at a time, and has a valid value in each. Any other record
is parsed and becomes the next model. Most records meet the model in groups (`json_groups`).
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from consumers.core.input import Messages
from consumers.formats.limits import MAX_RECORD_BYTES
from consumers.formats.scan.characters import (
    CLOSE,
    COMMA,
    DOT,
    OPEN,
    QUOTE,
    ZERO,
)
from consumers.formats.scan.json_groups import END, PLACE, START, new_group, scan_group
from consumers.formats.scan.json_syntax import MAX_DEPTH, skip_key, skip_space, skip_value
from consumers.formats.scan.native import (
    LANES,
    byte_at,
    inline,
    lowest_bit,
    routine,
    same_bytes,
    scanner,
    string_stop_bits,
)
from consumers.formats.scan.rows import fill_row
from consumers.formats.scan.scalars import count_digits
from consumers.formats.scan.vectors import ALL, GROUP, can_read, load
from consumers.formats.schema import EVIDENCE, MARKER, ScanOutput, Slot, paths, program
from sketches.extension import Array, byte_view, i64, prefetch, u64

_MAX_VALUES, _BUCKETS = 1024, 64
_MAX_BACKOFF = 16  # The most groups to skip after group scanning has failed.
_AHEAD = 2048  # Bytes to prefetch. The CPU's own prefetcher misses a scan that stops and starts.
# The columns of `keys`, the tree of wanted keys. Row 0 is the record itself.
_PARENT, _NAME, _LENGTH, _NEXT, _HAS_CHILDREN = range(5)
_VARIES = 3  # A further column of `model`, which has a row for each value.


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
        self._group = new_group(_MAX_VALUES + 1, len(keys))

    def __call__(self, messages: Messages, table: ScanOutput) -> tuple[int, int]:
        source = messages.data, messages.starts, messages.ends
        return _scan(*source, self._wanted, self._program, self._scratch, self._group, tuple(table))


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
    while 0 <= at < end and values < _MAX_VALUES and depth < MAX_DEPTH:
        key_end, start = skip_key(data, at, end)
        place = _find_key(data, at + 1, key_end - at - 2, parent, wanted) if start >= 0 else -1
        if place < 0 or (place and spans[place, 1]):  # Which repeated key wins is not decided here.
            break
        if place and keys[place, _HAS_CHILDREN]:
            at = skip_space(data, start + 1, end)
            if byte_at(data, start) == OPEN and byte_at(data, at) != CLOSE:
                spans[place, 0], spans[place, 1] = start, start + 1
                parent, depth = place, depth + 1
                continue
        at = skip_value(data, start, end)
        if at < 0:
            break
        spans[place, 0], spans[place, 1] = start, at
        # A value in the place of a wanted object never becomes a hole, since the next record may
        # have the object there.
        varies = values < known and not (place and keys[place, _HAS_CHILDREN])
        if varies and not model[values, _VARIES]:
            old, length = model[values, START], at - start
            same_length = model[values, END] - old == length
            varies = not (same_length and same_bytes(data, start, data, old, length))
        model[values, START], model[values, END], model[values, _VARIES] = start, at, varies
        values += 1
        if varies:
            holes[hole_count, START], holes[hole_count, END] = fixed_from, start
            holes[hole_count, PLACE] = place
            hole_count, fixed_from = hole_count + 1, at
        at = skip_space(data, at, end)
        while at < end and byte_at(data, at) == CLOSE:
            if depth == 0:
                holes[hole_count, START], holes[hole_count, END] = fixed_from, at + 1
                return at + 1, values, hole_count
            at, parent, depth = skip_space(data, at + 1, end), keys[parent, _PARENT], depth - 1
        at = skip_space(data, at + 1, end) if byte_at(data, at) == COMMA else -1
    return -1, 0, -1


@routine
def _prune(steps: Array, spans: Array, present: Array) -> int:
    """Copy `steps` to `present`, with only the keys that the model has.

    Gives how many steps to run, leaving out final checks that every record of this model passes.
    """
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
        fixed_from = holes[u64(hole), START]
        length = holes[u64(hole), END] - fixed_from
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
            at = skip_value(data, start, end)
            if at < 0:
                return -1
        place = u64(holes[u64(hole), PLACE])
        spans[place, 0], spans[place, 1] = start, at
    return -1


@scanner
def _scan(
    data: Array,
    starts: Array,
    ends: Array,
    wanted: Any,
    steps: Array,
    scratch: Any,
    group: Any,
    table: Any,
) -> tuple[int, int]:
    """The numbers of rows and of unsure messages. Rows are -1 if the table is too small."""
    _, holes, spans, present = scratch
    origin, unsure = table[3], table[4]
    # With plain constants here, numba would compile each callee twice.
    rows = unsure_count = values = step_count = message = i64(0)
    hole_count = i64(-1)
    # A bit for each of the next messages whose row a group has filled, and how many those cover.
    filled = covered = backoff = 0
    while message < len(starts):
        has_room = message + GROUP <= len(starts) and rows + GROUP <= len(origin)
        if covered <= 0 and hole_count >= 0 and has_room and can_read(data, load(ends, message)):
            model = holes[: hole_count + 1], spans, present[:step_count]
            filled = scan_group(data, starts[message:], ends[message:], model, group, table, rows)
            # Input that fills no group, such as messages of many records, is seldom tried again.
            backoff = 0 if filled else min(2 * backoff + 1, _MAX_BACKOFF)
            covered = GROUP * max(backoff, 1)
        if filled & 1:
            run = GROUP if filled == ALL else 1
            for step in range(run):
                origin[u64(rows + step)] = message + step
            rows, message, filled, covered = rows + run, message + run, filled >> run, covered - run
            continue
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
        message, filled, covered = message + 1, filled >> 1, covered - 1
        if filled and rows != first_row + 1:  # The group's other rows are now in the wrong place.
            filled, covered = 0, GROUP * _MAX_BACKOFF
    return rows, unsure_count
