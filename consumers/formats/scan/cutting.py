"""Cutting a block of a file into messages.

Each cutter starts at `at`, on line or record `number`, and fills `out` with starts, ends and
numbers. It gives how many it found, and the position and number at which to go on. Unless the
block is `final`, an unfinished record is left for the next call.
"""

from consumers.formats.limits import MAX_RECORD_BYTES
from consumers.formats.scan.characters import (
    BACKSLASH,
    CLOSE,
    CLOSE_LIST,
    COLON,
    COMMA,
    NEWLINE,
    OPEN,
    OPEN_LIST,
    QUOTE,
    RETURN,
    SPACE,
)
from consumers.formats.scan.native import byte_at, inline, lowest_bit, newline_bits, scanner
from consumers.formats.scan.quoting import end_of_row
from consumers.formats.scan.varints import TYPE_TAG, varint
from sketches.extension import Array, i64, prefetch, u64

PREFIXED, PREFIXED_LINES, BARE = range(3)  # How protobuf records follow each other.
_AHEAD = 4096  # Bytes to prefetch. The CPU's own prefetcher stops at the end of a page.


@scanner
def cut_lines(
    data: Array, at: int, number: int, final: bool, layout: int, out: Array
) -> tuple[int, int, int]:
    """Lines that are not blank, or CSV rows, which may hold quoted newlines.

    For CSV, `layout` is the delimiter, plus 256 times the number of columns if that is known.
    """
    count, delimiter, width = 0, layout & 255, layout >> 8
    while at < len(data) and count < out.shape[1]:
        end, inner = at, 0
        if byte_at(data, at) == NEWLINE:
            at, number = at + 1, number + 1
            continue
        if delimiter:
            end, inner = end_of_row(data, at, delimiter, width, final)
        else:
            while end < len(data) and not newline_bits(data, end):
                prefetch(data, end + _AHEAD)
                end += 64
            end = min(end + lowest_bit(newline_bits(data, end)), len(data))
        if end == len(data) and not final:
            break
        last = end
        while last > at and (byte_at(data, last - 1) == RETURN or byte_at(data, last - 1) == SPACE):
            last -= 1
        if last > at:
            out[0, count], out[1, count], out[2, count] = at, last, number
            count += 1
        at, number = min(end + 1, len(data)), number + 1 + inner
    return count, at, number


@scanner
def cut_objects(
    data: Array, at: int, number: int, final: bool, _: int, out: Array
) -> tuple[int, int, int]:
    """The JSON objects of an array, or indented ones in a row."""
    count = 0
    while at < len(data) and count < out.shape[1]:
        byte = byte_at(data, at)
        if 9 <= byte <= SPACE or byte == COMMA or byte == OPEN_LIST or byte == CLOSE_LIST:
            at, number = at + 1, number + (byte == NEWLINE)
            continue
        end, lines, last, depth = at + 1, 0, byte, int(byte == OPEN)
        quoted = done = False
        while end < len(data) and not done:
            byte = byte_at(data, end)
            if byte == NEWLINE:
                # An object at the start of a line ends a broken one, so only that one is lost.
                if depth == 0 or (depth == 1 and last != COLON and byte_at(data, end + 1) == OPEN):
                    done = True
                    break
                lines, quoted = lines + 1, False
            elif quoted:
                end, quoted = end + (byte == BACKSLASH), byte != QUOTE
            elif depth == 0 and byte == OPEN:
                done = True
                break
            elif depth and byte > SPACE:
                depth += (byte | 32 == OPEN) - (byte | 32 == CLOSE)
                last, quoted, done = byte, byte == QUOTE, depth == 0
            end += 1
        if not (done or final):
            break
        out[0, count], out[1, count], out[2, count] = at, min(end, len(data)), number
        count, at, number = count + 1, min(end, len(data)), number + lines
    return count, at, number


@inline
def _end_of_bare(data: Array, start: int) -> int:
    """With no prefix, a record lasts until a newline or the first field stands for a tag."""
    at = start
    while at < len(data):
        tag, after = varint(data, at)
        if byte_at(data, at) == NEWLINE or (tag == u64(TYPE_TAG) and at > start):
            break
        value, at = varint(data, after)
        if tag & u64(7) == u64(2):
            at += i64(min(value, u64(MAX_RECORD_BYTES)))
        elif tag & u64(3) == u64(1):
            at = after + (4 if tag & u64(4) else 8)
        else:
            at += byte_at(data, at - 1) >> 7  # A tenth byte.
    return at


@scanner
def cut_protobuf(
    data: Array, at: int, number: int, final: bool, layout: int, out: Array
) -> tuple[int, int, int]:
    """The number is negated if the file has lost its framing there."""
    count = 0
    while at < len(data) and count < out.shape[1]:
        prefetch(data, at + _AHEAD)
        prefetch(data, at + _AHEAD + 64)
        first, second = byte_at(data, at), byte_at(data, at + 1)
        if layout == BARE:
            end = _end_of_bare(data, at)
        elif first & second < 128:
            # A length of one or two bytes. This is on the critical path, so it is decoded inline.
            end = at + 1 + (first if first < 128 else first - 127 + (second << 7))
        else:
            length, body = varint(data, at)
            if length > u64(MAX_RECORD_BYTES):
                return count, at, -number
            end = body + i64(length)
        if end >= len(data) and not final:
            break
        separated = layout != PREFIXED and byte_at(data, end) == NEWLINE
        if layout == PREFIXED_LINES and end < len(data) and not separated:
            return count, at, -number
        out[0, count], out[1, count], out[2, count] = at, min(end, len(data)), number
        count, at, number = count + 1, min(end + separated, len(data)), number + 1
    return count, at, number


@scanner
def make_increasing(numbers: Array, last: int) -> int:
    """Make line numbers strictly increasing, so that they can serve as offsets. Gives the last."""
    for at in range(len(numbers)):
        numbers[at] = last = max(numbers[at], last + 1)
    return last
