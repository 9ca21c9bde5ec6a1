"""Protobuf records side by side. Each step reads the lowest tag that any of them has next.

Encoders write fields in order, so a group takes about as many steps as one record has fields.
"""

from typing import Any

from consumers.formats.scan.native import inline, routine
from consumers.formats.scan.varints import HIGH_BITS, TYPE_TAG
from consumers.formats.scan.vectors import (
    GROUP,
    each,
    lanes_of,
    least,
    load,
    lowest_bits,
    store,
    store_cells,
    swapped,
    where,
    words_at,
)
from consumers.formats.schema import IP, TIME
from sketches.extension import ADDRESS, INTEGER, IPV4_MAPPED, MISSING, Array, prefetch, u64

TAGS = 1024
_MOST_STEPS = 200
_DONE = 1 << 16


@inline
def _varints(data: Array, at: Any) -> Any:
    """Of up to nine bytes."""
    word = words_at(data, at)
    stops = (word ^ u64(HIGH_BITS)) & u64(HIGH_BITS)
    word &= (stops ^ (stops - 1)) & ~u64(HIGH_BITS)
    word = (word & 0x007F007F007F007F) | (word & 0x7F007F007F007F00) >> 1
    word = (word & 0x00003FFF00003FFF) | (word & 0x3FFF00003FFF0000) >> 2
    word = (word & 0x000000000FFFFFFF) | (word & 0x0FFFFFFF00000000) >> 4
    if lanes_of(stops == 0):
        word |= (words_at(data, at + 8) & 127 & (stops == 0)) << 56
    return word


@inline
def _short_varints(word: Any) -> tuple[Any, Any]:
    """Values and sizes. One of over two bytes reads as more than any record's length."""
    is_long = (word & 128) != 0
    value = word & 127 | (word >> 1 & 0x3F80 | (word & 0x8000) << 20) & is_long
    return value, 1 - is_long


@inline
def _bodies(data: Array, start: Any, end: Any) -> tuple[Any, Any, Any]:
    """Where the fields start and end, and which records begin as goflow2's do."""
    word = words_at(data, start)
    is_bare = (word & 0xF8FF) == TYPE_TAG  # No record starts with a byte below 8.
    length, size = _short_varints(word)
    body = where(is_bare, start, start + size)
    stop = where(is_bare, end, body + length)
    fits = stop == end
    if lanes_of(stop != end):
        fits |= (stop + 1 == end) & ((words_at(data, stop) & 255) == 10)
    is_usual = is_bare | ((word >> 8 * size & 255) == TYPE_TAG)
    return body, stop, fits & is_usual & (stop - body - 1 < 1 << 14)


@inline
def _find_fields(data: Array, at: Any, end: Any, sure: Any, found: Array) -> Any:
    """Note where each tag's values start. Gives the records that their fields fill exactly."""
    ahead = least(end) + 2048
    for step in range(_MOST_STEPS):
        prefetch(data, ahead + 128 * step)  # Prefetch the next groups, a little at a time.
        prefetch(data, ahead + 128 * step + 64)
        word = words_at(data, at)
        codes = word & where((word & 128) != 0, 0xFFFF, 0xFF)
        codes = where(sure & (at < end), codes, _DONE)
        code = least(codes)
        if code == _DONE:
            break
        here, size = codes == code, 1 + (code >> 7 & 1)
        tag, value_at = code & 127 | code >> 8 << 7, at + size
        word >>= 8 * size
        if tag < TYPE_TAG or code >> 15:
            after = end + 1
        elif tag == TYPE_TAG:  # Akvorado's records have a time in place of the flow's type.
            after = where((word & 128) == 0, value_at + 1, end + 1)
        elif tag & 7 == 0:
            stops = (word & u64(HIGH_BITS)) ^ u64(HIGH_BITS) >> u64(8 * size)
            after = value_at + 1 + (lowest_bits(stops) >> 3)
            if lanes_of(here & (stops == 0)):
                last = (words_at(data, value_at + 6) & 0x808080) ^ 0x808080
                longer = where(last == 0, end + 1, value_at + 7 + (lowest_bits(last) >> 3))
                after = where(stops == 0, longer, after)
        elif tag & 7 == 2:
            length, sizes = _short_varints(word)
            after = value_at + sizes + length
        else:
            after = value_at + (4 if tag & 4 else 8) if tag & 3 == 1 else end + 1
        row = min(tag, TAGS - 1) * GROUP
        store(found, row, where(here, value_at, load(found, row)))
        at = where(here, after, at)
    return sure & (at == end)


@inline
def _epoch_ms(numbers: Any) -> Any:
    """As `scalars.epoch_ms`."""
    ms = where(numbers >= 10**11, numbers, numbers * 1000)
    if lanes_of(numbers >= 10**17):
        ms = where(numbers >= 10**17, numbers // 1_000_000, ms)
    if lanes_of((numbers >= 10**14) & (numbers < 10**17)):
        ms = where((numbers >= 10**14) & (numbers < 10**17), numbers // 1000, ms)
    return ms


@routine
def scan_group(
    data: Array, start: Any, end: Any, steps: Array, found: Array, table: Any, row: int
) -> Any:
    """Fill a group's rows. Gives a bit for each that is sure; the others hold anything."""
    for slot in range(len(steps)):
        for choice in range(steps[slot, 1]):
            store(found, steps[slot, 2 + choice] * GROUP, each(0))
    body, stop, sure = _bodies(data, start, end)
    sure = _find_fields(data, body, stop, sure, found)
    evidence, is_flow = len(steps) - 1, each(0)
    for choice in range(steps[evidence, 1]):
        is_flow |= load(found, steps[evidence, 2 + choice] * GROUP) != 0
    for slot in range(evidence):
        kind, high, low, known = steps[slot, 0], each(0), each(0), each(0)
        for choice in range(steps[slot, 1]):
            at = load(found, steps[slot, 2 + choice] * GROUP)
            wanted = (at != 0) & (known == 0)
            if not lanes_of(wanted):
                continue
            if kind == IP:
                word = words_at(data, at)
                length = word & 255 & wanted
                sure &= (length == 0) | (length == 4) | (length == 16)
                low |= (swapped(word) >> 24 & 0xFFFFFFFF | IPV4_MAPPED) & (length == 4)
                if lanes_of(length == 16):
                    high |= swapped(words_at(data, at + 1)) & (length == 16)
                    low |= swapped(words_at(data, at + 9)) & (length == 16)
                known |= length != 0
            else:
                low |= _varints(data, at) & wanted
                known = low != 0
        absent = MISSING if kind == TIME or kind == IP else INTEGER
        tags = where(known, ADDRESS if kind == IP else INTEGER, absent)
        store_cells(table, slot, row, tags, high, _epoch_ms(low) if kind == TIME else low)
    return lanes_of(sure & is_flow)
