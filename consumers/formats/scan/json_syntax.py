"""Passing over JSON values, and checking them on the way."""

import numpy as np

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
    string_stop_bits,
    word_at,
)
from consumers.formats.scan.rows import FALS, NULL, TRUE
from consumers.formats.scan.scalars import count_digits
from sketches.extension import Array, u64

MAX_DEPTH = 32
_ESCAPES = np.isin(np.arange(256), list(b'"\\/bfnrt'))


@inline
def skip_space(data: Array, at: int, end: int) -> int:
    while at < end:
        byte = byte_at(data, at)
        if byte > 32 or not (byte == 32 or byte == 10 or byte == 13 or byte == 9):
            break
        at += 1
    return at


# Each of the others gives the position after what it skips, or -1. That may lie past `end`,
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
def skip_key(data: Array, at: int, end: int) -> tuple[int, int]:
    """Where the key ends, and where its value starts."""
    after = _skip_string(data, at, end) if byte_at(data, at) == QUOTE else -1
    colon = skip_space(data, after, end)
    if after < 0 or byte_at(data, colon) != COLON:
        return -1, -1
    return after, skip_space(data, colon + 1, end)


@routine
def skip_value(data: Array, at: int, end: int) -> int:
    depth = in_object = 0  # A bit for each level.
    while 0 <= at < end and depth < MAX_DEPTH:
        byte = byte_at(data, at)
        if byte == OPEN or byte == OPEN_LIST:
            at = skip_space(data, at + 1, end)
            if byte_at(data, at) != byte + 2:
                depth, in_object = depth + 1, in_object << 1 | (byte == OPEN)
                at = skip_key(data, at, end)[1] if byte == OPEN else at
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
        at = skip_key(data, at, end)[1] if in_object & 1 else at
    return -1
