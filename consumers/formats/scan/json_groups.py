"""Scans a group of JSON records at once with SIMD, one record in each lane.

`json` explains the model and its holes. This finds each hole in all lanes, and then fills each
slot.

Within one record each step waits for the one before, but different records are independent.
"""

from typing import Any

import numpy as np

from consumers.formats.limits import MAX_RECORD_BYTES
from consumers.formats.scan.characters import DOT, QUOTE, ZERO
from consumers.formats.scan.json_syntax import skip_space, skip_value
from consumers.formats.scan.native import (
    LANES,
    byte_at,
    inline,
    lowest_bit,
    routine,
    unequal_bits,
    word_at,
)
from consumers.formats.scan.rows import UNSURE, WHOLE, read_cell
from consumers.formats.scan.vectors import (
    ALL,
    GROUP,
    each,
    lanes_of,
    load,
    lowest_bits,
    mask_of,
    store,
    store_cells,
    string_stops_at,
    unequal_in_any,
    where,
    words_at,
)
from consumers.formats.schema import IP, MARKER, TIME
from sketches.extension import ADDRESS, INTEGER, IPV4_MAPPED, Array, i64, prefetch, u64

# The columns of `holes`: the model's text before a hole, and the key whose value the hole is.
START, END, PLACE = range(3)


def new_group(holes: int, places: int) -> tuple[Array, ...]:
    """Room for each hole's start and end in each lane; its plain lanes; and each place's hole."""
    edges = np.zeros((holes + 1, 2, GROUP), np.int64)
    return edges, np.zeros((holes, 2), np.int64), np.zeros(places, np.int64)


@inline
def _non_digits(word: Any) -> Any:
    """The top bit of the first byte that is no digit, and perhaps of later ones."""
    word ^= 0x3030303030303030
    return ((word + 0x7676767676767676) | word) & u64(0x8080808080808080)


@inline
def _compare_text(data: Array, at: Any, start: int, end: int, spare: Array) -> int:
    """Gives a bit for each lane that differs from the model's text."""
    failed = 0
    for part in range(start, end, LANES):
        wanted = (u64(1) << u64(min(end - part, LANES))) - u64(1)
        if unequal_in_any(data, at, part) & wanted:
            store(spare, 0, at)
            for lane in range(GROUP):
                failed |= i64(unequal_bits(data, spare[lane], data, part) & wanted != 0) << lane
        at += LANES
    return failed


@inline
def _skip_numbers(data: Array, start: Any) -> tuple[Any, int]:
    """Where each lane's number ends, and a bit for each of up to 23 digits with no leading zero."""
    end, going, odd = start, each(-1), each(0)
    for step in range(3):
        word = words_at(data, end)
        bits = lowest_bits(_non_digits(word)) & 0x78
        odd |= going & ((word >> bits & 255) == DOT)
        if step == 0:
            odd |= (bits == 0) | (((word & 255) == ZERO) & (bits > 8))
        end, going = end + (bits >> 3), bits == 64
        if not lanes_of(going):
            break
    return end, ALL ^ lanes_of(odd | going)


@inline
def _skip_strings(data: Array, start: Any, limit: Any) -> Any:
    """Where each lane's string ends, assuming that its first special byte is the closing quote."""
    end = start + 1
    while True:
        stops = string_stops_at(data, end)
        end += lowest_bits(stops | 1 << LANES)
        if not lanes_of((stops == 0) & (end < limit)):
            return end + 1


@inline
def _match(data: Array, starts: Array, ends: Array, holes: Array, group: Any) -> int:
    """Find the holes. Gives a bit for each message that is one record, which fits the model."""
    edges, plain, _ = group
    at, last, failed, is_text = load(starts, 0), len(holes) - 1, 0, False
    ahead, stride = ends[GROUP - 1], min(ends[GROUP - 1] - starts[0], 1 << 15) // len(holes)
    for hole in range(len(holes)):
        # Prefetch the next group, a little at a time.
        for line in range(ahead, ahead + stride, 64):
            prefetch(data, line)
        ahead += stride
        start, end, was_text = holes[hole, START], holes[hole, END], i64(is_text)
        is_text = hole < last and byte_at(data, end) == QUOTE
        firsts, afters = edges[hole, 0], edges[hole, 1]
        # A string's quotes are compared with the text on either side of it.
        at = where(mask_of(failed), start, at) if failed else at  # The model matches itself.
        failed |= _compare_text(data, at - was_text, start - was_text, end + is_text, firsts)
        at += end - start
        store(firsts, 0, at)
        if hole == last or failed == ALL:
            break
        if is_text:
            at, usual = _skip_strings(data, at, load(ends, 0) & mask_of(~failed)), ALL
        else:
            at, usual = _skip_numbers(data, at)
        store(afters, 0, at)
        plain[hole, 0], plain[hole, 1] = 0 if is_text else usual, usual if is_text else 0
        others = ALL & ~usual & ~failed
        while others:
            lane = lowest_bit(u64(others))
            afters[lane], others = skip_value(data, firsts[lane], ends[lane]), others & others - 1
            failed |= i64(afters[lane] < 0) << lane
            at = load(afters, 0)
    limit = load(ends, 0)
    failed |= lanes_of((at > limit) | (limit - load(starts, 0) > MAX_RECORD_BYTES))
    for lane in range(GROUP if lanes_of(at != limit) & ~failed else 0):
        failed |= i64(skip_space(data, edges[last, 0, lane], ends[lane]) != ends[lane]) << lane
    return ALL ^ failed


@inline
def _numbers(word: Any, length: Any) -> Any:
    """As `scalars.digits`, for up to eight."""
    word = (word & 0x0F0F0F0F0F0F0F0F) << (64 - 8 * length)
    word = (word * 10 + (word >> 8)) & 0x00FF00FF00FF00FF
    word = (word * 100 + (word >> 16)) & 0x0000FFFF0000FFFF
    return (word * 10_000 + (word >> 32)) & 0xFFFFFFFF


@inline
def _epochs_ms(data: Array, start: Any, length: Any) -> tuple[Any, Any]:
    """Which lanes have 10, 13, 16 or 19 digits (s, ms, us or ns), and their values in ms."""
    head, tail = _numbers(words_at(data, start), each(8)), words_at(data, start + 8)
    ms = _numbers(where(length == 10, tail & 0xFFFF, tail), each(5))
    return (length == 10) | (length == 13) | (length == 16) | (length == 19), head * 100_000 + ms


@inline
def _ipv4(data: Array, start: Any) -> tuple[Any, Any]:
    """Which are four octets and a quote, as `scalars.ipv4` wants them; and their values."""
    word, later = words_at(data, start), words_at(data, start + 8)
    valid, value = each(-1), each(0)
    for octet in range(4):
        bits = lowest_bits(_non_digits(word)) & 0x78
        valid &= (bits - 8 <= 16) & ((bits == 8) | ((word & 255) != ZERO))
        valid &= (word >> bits & 255) == (DOT if octet < 3 else QUOTE)
        places = word << (24 - bits)
        number = (places & 15) * 100 + (places >> 8 & 15) * 10 + (places >> 16 & 15)
        valid &= number < 256
        value = value << 8 | number
        word, later = word >> (bits + 8) | later << (56 - bits), later >> (bits + 8)
    return valid, value


@inline
def _usual_cells(data: Array, kind: int, hole: int, group: Any) -> tuple[int, int, Any]:
    """The lanes with the commonest sort of value, and the cells that `read_cell` would give."""
    edges, plain, _ = group
    start = load(edges[hole, 0], 0)
    length, numbers, strings = load(edges[hole, 1], 0) - start, plain[hole, 0], plain[hole, 1]
    if kind == IP and strings:
        valid, low = _ipv4(data, start + 1)
        return strings & lanes_of(valid), ADDRESS, low | IPV4_MAPPED
    if kind == TIME and numbers:
        valid, low = _epochs_ms(data, start, length)
        return numbers & lanes_of(valid), INTEGER, low
    if WHOLE >> (kind & 63) & 1 and numbers:
        return numbers & lanes_of(length <= 8), INTEGER, _numbers(words_at(data, start), length)
    return 0, INTEGER, start


@inline
def _select_lane(data: Array, lane: int, same: int, slot: int, model: Any, group: Any) -> int:
    """Point the slot's spans at one lane. Gives bits for it and for its equals among `same`."""
    spans, steps, edges, hole_of = model[1], model[2], group[0], group[2]
    for choice in range(steps[slot, 1]):
        place = steps[slot, 2 + choice]
        hole = hole_of[place]
        if hole < 0:
            continue
        start, end = edges[hole, 0, lane], edges[hole, 1, lane]
        spans[place, 0], spans[place, 1] = start, end
        if end - start > 8:
            same = 0
        elif same:
            starts = load(edges[hole, 0], 0)
            differing = (words_at(data, starts) ^ word_at(data, start)) << (64 - 8 * (end - start))
            same &= lanes_of((differing == 0) & (load(edges[hole, 1], 0) - starts == end - start))
    return same | 1 << lane


@routine
def scan_group(
    data: Array, starts: Array, ends: Array, model: Any, group: Any, table: Any, row: int
) -> int:
    """Fill the rows of the first messages. Gives a bit for each that is sure."""
    (holes, spans, steps), hole_of = model, group[2]
    sure = _match(data, starts, ends, holes, group)
    for place in range(len(hole_of)):
        hole_of[place] = -1
    for hole in range(len(holes) - 1):
        hole_of[holes[hole, PLACE]] = hole
    for slot in range(len(steps) if sure else 0):
        kind, hole = steps[slot, 0], hole_of[steps[slot, 2]] if steps[slot, 1] else -1
        done, usual, low = _usual_cells(data, kind, hole, group) if hole >= 0 else (0, 0, each(0))
        if kind < MARKER:
            store_cells(table, slot, row, each(usual), each(0), low)
        left, lone = sure & ~done, 0
        while left:
            # Looking for repeats pays only where there are some, as with protocols and labels.
            others = left if lone < 2 else 0
            same = _select_lane(data, lowest_bit(u64(left)), others, slot, model, group)
            tag, high, value = read_cell(data, spans, steps, slot, False)
            left, lone = left & ~same, lone + (same & same - 1 == 0)
            sure &= ~same if tag == UNSURE else ALL
            while same and kind < MARKER:
                at, same = u64(row + lowest_bit(u64(same))), same & same - 1
                table[0][slot, at], table[1][slot, at], table[2][slot, at] = tag, high, value
    return sure
