"""goflow2's protobuf records, with or without the length prefix."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from consumers.core.input import Messages
from consumers.flows.collectors.dialects import PROTOBUF_ADDRESSES, PROTOBUF_NUMBERS
from consumers.flows.collectors.protobuf.groups import TAGS, scan_group
from consumers.flows.collectors.protobuf.packed import find_packed
from consumers.formats.limits import MAX_RECORD_BYTES
from consumers.formats.scan.native import (
    byte_at,
    inline,
    lowest_bit,
    routine,
    scanner,
    swap_bytes,
    varint_end_bits,
    word_at,
)
from consumers.formats.scan.scalars import epoch_ms
from consumers.formats.scan.varints import TYPE_TAG, varint
from consumers.formats.scan.vectors import ALL, GROUP, can_read, load
from consumers.formats.schema import IP, LIST, TIME, ScanOutput, Slot, program
from sketches.extension import ADDRESS, INTEGER, IPV4_MAPPED, MISSING, Array, i64, u64

# After a length of 123 or 91, these bytes could make the message the start of JSON.
_JSON_LIKE = np.isin(np.arange(256), list(b' \t\r\n"{}[]\xbf'))


class ProtobufScanner:
    def __init__(self, slots: Sequence[Slot]) -> None:
        """The last slot is the evidence, and the only one that gives no value."""
        tags = [
            [PROTOBUF_NUMBERS[name] << 3 | 2 * (name in PROTOBUF_ADDRESSES) for name in slot.names]
            for slot in slots
        ]
        lists = [(at, tags[at].pop() | 2) for at, slot in enumerate(slots) if slot.kind == LIST]
        self._program, self._lists = program(slots, tags), np.array(lists, np.int64)
        self._found = np.empty(TAGS, np.int64), np.zeros(TAGS * GROUP, np.int64)

    def __call__(self, messages: Messages, table: ScanOutput) -> tuple[int, int]:
        source = messages.data, messages.starts, messages.ends
        rows, unsure = _scan(*source, self._program, self._found, tuple(table))
        if len(self._lists):
            find_packed(*source, self._lists, tuple(table), rows)
        return rows, unsure


@inline
def _find_fields(data: Array, at: int, end: int, found: Array) -> bool:
    """Note where each tag's value starts. Gives whether the fields fill the record exactly."""
    stops, base = u64(0), at
    while at < end:
        # A bit marks the last byte of each varint, so a tag and its number take the next two.
        later = stops & (stops - u64(1))
        if not later:
            stops, base = varint_end_bits(data, at), at
            later = stops & (stops - u64(1))
        value_at, after = base + 1 + lowest_bit(stops), base + 1 + lowest_bit(later)
        stops = later & (later - u64(1))
        word = i64(word_at(data, at))
        tag = word & 127 | (word >> 1 & 0x3F80 if word & 128 else 0)
        if value_at - at > 2 or tag < TYPE_TAG:
            return False
        found[u64(min(tag, TAGS - 1))] = value_at
        if tag & 7 == 0:
            if after - value_at > 9 or not later:
                return False
            at = after
        elif tag & 7 == 2:
            length = byte_at(data, value_at)
            if length > 127:
                if after - value_at != 2 or not later:
                    return False
                length = length & 127 | byte_at(data, value_at + 1) << 7
            at = value_at + 1 + (byte_at(data, value_at) >> 7) + length
            stops = stops >> u64(at - base) << u64(at - base) if at - base < 64 else u64(0)
        elif tag & 3 == 1:
            at, stops = value_at + (4 if tag & 4 else 8), u64(0)
        else:
            return False
    return at == end


@inline
def _fill_row(data: Array, steps: Array, found: Array, table: Any, row: int) -> bool:
    tags, highs, lows = table[0], table[1], table[2]
    for slot in range(len(steps) - 1):
        kind = steps[slot, 0]
        tag, high, low = MISSING, u64(0), u64(0)
        for choice in range(steps[slot, 1]):
            at = found[u64(steps[slot, u64(2 + choice)])]
            if at < 0:
                continue
            if kind == IP:
                length, first = byte_at(data, at), swap_bytes(word_at(data, at + 1))
                if length == 4:
                    tag, low = ADDRESS, first >> u64(32) | u64(IPV4_MAPPED)
                elif length == 16:
                    tag, high, low = ADDRESS, first, swap_bytes(word_at(data, at + 9))
                elif length:
                    return False
            else:
                low = varint(data, at)[0]
                tag, low = INTEGER if low else MISSING, epoch_ms(low) if kind == TIME else low
            if tag != MISSING:
                break
        if tag == MISSING and kind != TIME and kind != IP:
            tag = INTEGER
        tags[slot, u64(row)], highs[slot, u64(row)], lows[slot, u64(row)] = tag, high, low
    evidence = len(steps) - 1
    for choice in range(steps[evidence, 1]):
        if found[u64(steps[evidence, u64(2 + choice)])] >= 0:
            return True
    return False


@routine
def _scan_one(
    data: Array, start: int, end: int, steps: Array, found: Array, table: Any, row: int
) -> bool:
    found[TYPE_TAG] = -1
    for slot in range(len(steps)):
        for choice in range(steps[slot, 1]):
            found[u64(steps[slot, u64(2 + choice)])] = -1
    if byte_at(data, start) == TYPE_TAG and byte_at(data, start + 1) < TYPE_TAG:
        sure = True  # No record starts with a byte below 8, so the 8 is no length.
    else:
        length, body = varint(data, start)
        sure = body - start <= 2 and not _JSON_LIKE[byte_at(data, body)]
        if body + i64(length) + 1 == end and byte_at(data, end - 1) == 10:
            end -= 1
        sure &= body + i64(length) == end
        start = body
    sure = sure and end - start <= MAX_RECORD_BYTES and _find_fields(data, start, end, found)
    # Akvorado's records have a time in place of the flow's type.
    sure = sure and not (found[TYPE_TAG] > start and byte_at(data, found[TYPE_TAG]) > 127)
    return sure and _fill_row(data, steps, found, table, row)


@scanner
def _scan(
    data: Array, starts: Array, ends: Array, steps: Array, found: Any, table: Any
) -> tuple[int, int]:
    """In groups. A record that its group is not sure of is tried alone."""
    origin, unsure = table[3], table[4]
    rows = unsure_count = message = i64(0)
    while message < len(starts):
        first, done = message, 0
        if first + GROUP <= len(starts) and can_read(data, load(ends, first)):
            group = load(starts, first), load(ends, first)
            done = scan_group(data, *group, steps, found[1], table, rows)
        if done == ALL:
            for lane in range(GROUP):
                origin[u64(rows + lane)] = first + lane
            rows, message = rows + GROUP, message + GROUP
            continue
        first_row, message = rows, min(first + GROUP, len(starts))
        for own in range(first, message):
            if done >> (own - first) & 1:
                _move_row(table, first_row + own - first, rows)
            elif starts[own] == ends[own]:
                continue
            elif not _scan_one(data, starts[own], ends[own], steps, found[0], table, rows):
                unsure[unsure_count] = own
                unsure_count += 1
                continue
            origin[rows] = own
            rows += 1
    return rows, unsure_count


@inline
def _move_row(table: Any, source: int, target: int) -> None:
    tags, highs, lows = table[0], table[1], table[2]
    for slot in range(len(tags) if source != target else 0):
        tags[slot, target], highs[slot, target] = tags[slot, source], highs[slot, source]
        lows[slot, target] = lows[slot, source]
