"""One column as compressed bytes: the first byte of every cell, then the second, and so on.

Such a plane is written once if all its bytes are alike, so a port takes two bytes before zstd.
"""

import threading
from collections.abc import Sequence

import numpy as np
import zstandard

from sketches.extension import BYTES, TEXT, Array, Column, byte_view, helper, i64, kernel, u64

_PLANES = 17  # A tag and two words.
_HEAD = 2 * _PLANES  # For each plane, whether it varies, and its first byte.
_SMALL = 512  # Below this many rows, a plane is not worth an entropy table of its own.


class _Codecs(threading.local):
    def __init__(self) -> None:
        self.compressor = zstandard.ZstdCompressor(1, write_checksum=True)
        self.decompressor = zstandard.ZstdDecompressor()


_codecs = _Codecs()


def pack(column: Column) -> bytes:
    rows = len(column)
    raw, text_at = _to_planes(column.tags, column.high, column.low, column.data)
    if rows < _SMALL:
        return _codecs.compressor.compress(raw.data)
    stream = _codecs.compressor.compressobj(len(raw))
    parts = [stream.compress(raw[:_HEAD].data)]
    for start in range(_HEAD, text_at, rows):
        parts.append(stream.compress(raw[start : start + rows].data))
        parts.append(stream.flush(zstandard.COMPRESSOBJ_FLUSH_BLOCK))
    return b"".join([*parts, stream.compress(raw[text_at:].data), stream.flush()])


def unpack(packed: Sequence[memoryview], rows: int) -> Column:
    """Columns of so many rows each, end to end. Raises ValueError if the bytes are damaged."""
    try:
        parts = list(map(_codecs.decompressor.decompress, packed))
    except zstandard.ZstdError as error:
        raise ValueError(f"a stored column is damaged: {error}") from None
    raw, lengths = byte_view(b"".join(parts)), np.array(list(map(len, parts)), np.int64)
    tags, high, low, text = _from_each(raw, lengths, rows)
    if text < 0:
        raise ValueError("a stored column has the wrong length")
    return Column(tags, high, low, raw) if text else Column(tags, high, low)


@helper
def _is_span(tag: int) -> bool:
    return (tag == TEXT) | (tag == BYTES)


@kernel
def _to_planes(tags: Array, high: Array, low: Array, data: Array) -> tuple[Array, int]:
    """The planes and then the text, and where that starts."""
    rows, text = len(tags), 0
    for row in range(rows):
        text += i64(low[row]) if _is_span(tags[row]) else 0
    out, used = np.empty(_HEAD + _PLANES * rows + text, np.uint8), _HEAD
    for at in range(_HEAD):
        out[at] = 0
    words = np.empty(rows, np.uint64)
    for part in range(3 if rows else 0):
        for row in range(rows):
            if part == 0:
                words[row] = tags[row]
            elif part == 1:  # Where text starts follows from the lengths.
                words[row] = u64(0) if _is_span(tags[row]) else high[row]
            else:
                words[row] = low[row]
        differing = u64(0)
        for row in range(rows):
            differing |= words[row] ^ words[0]
        for byte in range(8 if part else 1):
            plane, shift = max(8 * part - 7, 0) + byte, u64(8 * byte)
            out[_PLANES + plane] = words[0] >> shift & u64(255)
            if differing >> shift & u64(255):
                out[plane], own = 1, out[used : used + rows]
                for row in range(rows):
                    own[row] = words[row] >> shift & u64(255)
                used += rows
    text_at = used
    for row in range(rows if text else 0):
        for at in range(i64(low[row]) if _is_span(tags[row]) else 0):
            out[used] = data[i64(high[row]) + at]
            used += 1
    return out[:used], text_at


@kernel
def _from_each(raw: Array, lengths: Array, rows: int) -> tuple[Array, Array, Array, int]:
    """The cells, and how many bytes of text they have, or -1 if the lengths do not add up."""
    count, start, text = rows * len(lengths), 0, 0
    tags, high, low = np.empty(count, np.uint8), np.empty(count, u64), np.empty(count, u64)
    for at in range(len(lengths)):
        first, stop, planes = at * rows, (at + 1) * rows, raw[start : start + lengths[at]]
        own = _from_planes(planes, start, tags[first:stop], high[first:stop], low[first:stop])
        if own < 0:
            return tags, high, low, -1
        start, text = start + lengths[at], text + own
    return tags, high, low, text


@helper
def _from_planes(raw: Array, start: int, tags: Array, high: Array, low: Array) -> int:
    rows, varying = len(tags), 0
    for plane in range(min(_PLANES, len(raw))):
        varying += raw[plane] != 0
    if len(raw) < _HEAD + rows * varying:
        return -1
    for row in range(rows):
        tags[row] = raw[_HEAD + row] if raw[0] else raw[_PLANES]
    used = _HEAD + rows if raw[0] else _HEAD
    for part in range(2):
        own, first, common = low if part else high, 1 + 8 * part, u64(0)
        for byte in range(8):
            if not raw[first + byte]:
                common |= u64(raw[_PLANES + first + byte]) << u64(8 * byte)
        for row in range(rows):
            own[row] = common
        for byte in range(8):
            if raw[first + byte]:
                values, shift = raw[used : used + rows], u64(8 * byte)
                for row in range(rows):
                    own[row] |= u64(values[row]) << shift
                used += rows
    text, room = u64(0), u64(len(raw) - used)
    for row in range(rows if raw[0] or _is_span(raw[_PLANES]) else 0):
        if _is_span(tags[row]):
            if low[row] > room - text:
                return -1
            high[row] = u64(start + used) + text
            text += low[row]
    return int(i64(text))
