"""From the places of a record's values to a row of cells, for JSON and CSV alike."""

from string import ascii_lowercase, ascii_uppercase
from string import digits as digit_letters
from typing import Any

import numpy as np

from consumers.formats import protocols
from consumers.formats.limits import MAX_KEY_BYTES
from consumers.formats.scan.characters import BACKSLASH, COMMA, DOT, MINUS, OPEN_LIST, QUOTE, ZERO
from consumers.formats.scan.native import byte_at, inline, routine, word_at
from consumers.formats.scan.scalars import (
    address,
    compact_date,
    count_digits,
    digits,
    epoch_ms,
    ipv4,
    iso_date,
    thousandths,
)
from consumers.formats.schema import (
    ANY,
    COUNT,
    CUSTOM,
    EVIDENCE,
    FLAGS,
    FOREIGN,
    IP,
    MARKER,
    PORT,
    PROTO,
    SECONDS,
    TIME,
)
from consumers.formats.values import TCP_FLAGS
from sketches.extension import (
    ADDRESS,
    BOOLEAN,
    FLOAT,
    INTEGER,
    IPV4_MAPPED,
    MISSING,
    TEXT,
    Array,
    i64,
    u64,
)

NULL, TRUE, FALS = (int.from_bytes(word, "little") for word in (b"null", b"true", b"fals"))
UNSURE = 255
WHOLE = sum(1 << kind for kind in (COUNT, PORT, PROTO, FLAGS))
_COMPACT_LENGTHS = sum(1 << length for length in (8, 12, 14, 17))

# Names of up to nine characters, at seven bits each, in a table with open addressing.
_PRIME = 1021
_PROTOCOLS = np.zeros((_PRIME, 2), np.int64)
for _name, _number in protocols.NUMBERS.items():
    if len(_name) <= 9:
        _key = sum(byte << 7 * n for n, byte in enumerate(reversed(_name.encode())))
        _free = next(at for at in range(_key, _key + _PRIME) if not _PROTOCOLS[at % _PRIME, 0])
        _PROTOCOLS[_free % _PRIME] = _key, _number
_FLAG_BITS = np.full(256, -1, np.int64)
_FLAG_BITS[list(f".{TCP_FLAGS}".encode())] = [0, *(1 << bit for bit in range(8))]
_BASE64 = np.full(256, -1, np.int64)
_BASE64[list(f"{ascii_uppercase}{ascii_lowercase}{digit_letters}+/".encode())] = range(64)
_EQUALS = ord("=")


@inline
def _protocol(data: Array, start: int, end: int) -> Any:
    key = 0
    for at in range(start, end):
        byte = byte_at(data, at)
        if byte <= 32 or byte > 126 or at - start == 9:
            return -1
        key = key << 7 | (byte + 32 if 65 <= byte <= 90 else byte)
    at = key % _PRIME
    while _PROTOCOLS[at, 0] != 0 and _PROTOCOLS[at, 0] != key:
        at = (at + 1) % _PRIME
    return _PROTOCOLS[at, 1] if _PROTOCOLS[at, 0] else -1


@inline
def _is_plain_text(data: Array, at: int, end: int, escape: int) -> bool:
    """Whether it is UTF-8 with nothing to unescape."""
    while at < end:
        byte = byte_at(data, at)
        at += 1
        if byte == escape:
            return False
        if byte >= 128:
            more = 1 if byte < 0xE0 else 2 if byte < 0xF0 else 3
            point = byte & (0x3F >> more)
            for step in range(more):
                if at + step >= end or byte_at(data, at + step) >> 6 != 2:
                    return False
                point = point << 6 | byte_at(data, at + step) & 63
            at += more
            least = 0x80 if more == 1 else 0x800 if more == 2 else 0x10000
            if not (0xC2 <= byte <= 0xF4 and least <= point < 0x110000) or point >> 11 == 27:
                return False
    return True


@routine
def _anything(data: Array, start: int, end: int, quoted: bool, is_csv: bool) -> Any:
    at = start + (byte_at(data, start) == MINUS)
    whole = min(count_digits(data, at), end - at)
    places = end - at - whole - 1
    is_decimal = places > 0 and byte_at(data, at + whole) == DOT
    is_decimal = is_decimal and count_digits(data, at + whole + 1) >= min(places, 32)
    if not quoted and whole > 0 and (places < 0 or is_decimal or whole == 32):
        if whole + max(places, 0) > (15 if is_decimal else 18):
            return UNSURE, u64(0), u64(0)
        if whole == 1 or byte_at(data, at) != ZERO:
            number, scale = i64(digits(data, at, whole)), 1
            for step in range(places):
                number, scale = number * 10 + byte_at(data, end - places + step) - ZERO, scale * 10
            number = -number if at > start else number
            if number % scale:
                if is_csv and byte_at(data, end - 1) == ZERO:  # 3.10 is not 3.1.
                    return TEXT, u64(start), u64(end - start)
                # Both are exact as doubles, so the quotient is rounded correctly.
                return FLOAT, u64(0), np.float64(number / scale).view(np.uint64)
            return INTEGER, u64(number >> 63), u64(number // scale)
    if not (quoted or is_csv):
        word = word_at(data, start) & u64(0xFFFFFFFF)
        is_boolean = word == u64(TRUE) or word == u64(FALS)
        return BOOLEAN if is_boolean else UNSURE, u64(0), u64(word == u64(TRUE))
    valid, high, low = address(data, start, end)
    if valid:
        return ADDRESS, high, low
    plain = _is_plain_text(data, start, end, QUOTE if is_csv else BACKSLASH)
    return TEXT if plain and end - start <= MAX_KEY_BYTES else UNSURE, u64(start), u64(end - start)


@routine
def _list_as_text(data: Array, start: int, end: int) -> Any:
    """Only a list of digits and plain strings is sure to be its own compact form."""
    quoted, plain = False, end - start <= MAX_KEY_BYTES
    for at in range(start + 1, end - 1):
        byte = byte_at(data, at)
        if byte == QUOTE:
            quoted = not quoted
        elif quoted:
            plain &= byte != BACKSLASH and byte < 127
        else:
            plain &= byte == COMMA or ZERO <= byte <= ZERO + 9
    if end - start == 2:
        return MISSING, u64(0), u64(0)
    return TEXT if plain else UNSURE, u64(start), u64(end - start)


@routine
def _wrapped_address(data: Array, start: int, end: int, is_list: bool) -> Any:
    """An address in base64, or alone in a list."""
    if is_list:
        if byte_at(data, start + 1) != QUOTE or byte_at(data, end - 2) != QUOTE:
            return False, u64(0), u64(0)
        return address(data, start + 2, end - 2)
    valid = end - start == 8 or end - start == 24
    valid &= byte_at(data, end - 1) == _EQUALS and byte_at(data, end - 2) == _EQUALS
    high = low = u64(0)
    for at in range(start, end - 2 if valid else start):
        six = _BASE64[byte_at(data, at)]
        bits = u64(2 if at == end - 3 else 6)
        valid &= six >= 0
        high = high << bits | low >> (u64(64) - bits)
        low = low << bits | u64(six & 63) >> (u64(6) - bits)
    return valid, high, low | u64(IPV4_MAPPED) if end - start == 8 else low


@routine
def _not_an_integer(data: Array, start: int, end: int, kind: int) -> Any:
    value = -1
    whole = min(count_digits(data, start), end - start)
    if kind == PROTO:
        value = _protocol(data, start, end)
    elif kind == FLAGS:
        value = 0
        for at in range(start, end):
            value |= _FLAG_BITS[byte_at(data, at)]
    elif kind == TIME and whole == 4:
        valid, local, ms = iso_date(data, start, end)
        return (INTEGER if ms else MISSING) if valid else UNSURE, local if ms else ms, ms
    elif (kind == TIME or kind == SECONDS) and 0 < whole <= 10:
        fraction, after = thousandths(data, start + whole, end)
        if after == end:
            value = i64(digits(data, start, whole)) * 1000 + fraction
    tag = UNSURE if value < 0 else MISSING if value == 0 and kind == TIME else INTEGER
    return tag, u64(0), u64(value)


@inline
def read_cell(data: Array, spans: Array, program: Array, slot: int, is_csv: bool) -> Any:
    kind = program[slot, 0]
    tag, high, low = MISSING, u64(0), u64(0)
    for choice in range(program[slot, 1]):
        place = u64(program[slot, u64(2 + choice)])
        start, end = spans[place, 0], spans[place, 1]
        if end == 0:
            continue
        if kind >= MARKER:
            # "purge_init" and "purge_close" are markers, and are longer than a flow's "purge".
            tag = UNSURE if kind == FOREIGN or (kind == MARKER and end - start > 7) else INTEGER
            break
        quoted = not is_csv and byte_at(data, start) == QUOTE
        if quoted:
            start, end = start + 1, end - 1
        elif not is_csv and word_at(data, start) & u64(0xFFFFFFFF) == u64(NULL):
            continue
        if start == end:
            continue
        if kind == IP:
            valid, high, low = address(data, start, end)
            if not valid:
                is_list = not (quoted or is_csv) and byte_at(data, start) == OPEN_LIST
                valid, high, low = _wrapped_address(data, start, end, is_list)
            tag = ADDRESS if valid else UNSURE
        elif kind == ANY or kind == CUSTOM:
            if kind == CUSTOM and not (quoted or is_csv) and byte_at(data, start) == OPEN_LIST:
                tag, high, low = _list_as_text(data, start, end)
            else:
                tag, high, low = _anything(data, start, end, quoted, is_csv)
        elif kind != SECONDS and end - start <= min(count_digits(data, start), 19):
            tag, low = INTEGER, digits(data, start, end - start)
            if kind == TIME:
                tag, low = INTEGER if low else MISSING, epoch_ms(low)
                if _COMPACT_LENGTHS >> (end - start) & 1:
                    ms = compact_date(data, start, end - start)
                    if ms:
                        tag, high, low = INTEGER if ms > 0 else UNSURE, u64(1), u64(ms)
        else:
            tag, high, low = _not_an_integer(data, start, end, kind)
        if tag != MISSING:
            break
    if tag == MISSING and kind == EVIDENCE:
        tag = UNSURE
    elif tag == MISSING and kind != TIME and kind != IP and kind != ANY and kind != CUSTOM:
        tag = INTEGER
    return tag, high, low


@inline
def fill_row(data: Array, spans: Array, program: Array, is_csv: bool, table: Any, row: int) -> bool:
    """Whether the row could be filled. spans[place] is a value's start and end; 0, 0 if absent."""
    tags, highs, lows = table[0], table[1], table[2]
    for slot in range(len(program)):
        kind, place = program[slot, 0], u64(program[slot, 2])
        start, length = spans[place, 0], spans[place, 1] - spans[place, 0]
        # The commonest values are read here from the first place, as `read_cell` would read them.
        is_plain, tag, high, low = False, INTEGER, u64(0), u64(0)
        if kind == IP:
            quotes = not is_csv
            is_plain, low = ipv4(data, start + quotes, start + length - quotes)
            tag, low = ADDRESS, low | u64(IPV4_MAPPED)
        elif kind == TIME:  # In nanoseconds.
            is_plain = (length == 19) & (count_digits(data, start) >= 19)
            low = digits(data, start, 13)
            is_plain &= low >= u64(10**12)
        elif WHOLE >> (kind & 63) & 1 and 0 < length <= 8:
            is_plain, low = count_digits(data, start) >= length, digits(data, start, length)
        if not (is_plain and program[slot, 1]):
            tag, high, low = read_cell(data, spans, program, slot, is_csv)
            if tag == UNSURE:
                return False
            if kind >= MARKER:
                continue
        tags[slot, u64(row)], highs[slot, u64(row)], lows[slot, u64(row)] = tag, high, low
    return True
