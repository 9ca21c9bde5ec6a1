"""One column as compressed bytes: the first byte of every cell, then the second, and so on.

Such a plane is written once if all its bytes are alike, so a port takes two bytes before zstd.
"""

import threading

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


def unpack(data: memoryview, rows: int) -> Column:
    """Raises ValueError if the bytes are damaged."""
    try:
        raw = byte_view(_codecs.decompressor.decompress(data))
    except zstandard.ZstdError as error:
        raise ValueError(f"a stored column is damaged: {error}") from None
    tags, high, low, text_at = _from_planes(raw, rows)
    if text_at < 0:
        raise ValueError("a stored column has the wrong length")
    return Column(tags, high, low, raw[text_at:])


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
def _from_planes(raw: Array, rows: int) -> tuple[Array, Array, Array, int]:
    """The cells, and where their text starts in `raw`, or -1 if the lengths do not add up."""
    tags, words, used = np.zeros(rows, np.uint8), np.empty((2, rows), np.uint64), _HEAD
    if len(raw) < _HEAD or len(raw) < _HEAD + rows * np.count_nonzero(raw[:_PLANES]):
        return tags, words[0], words[1], -1
    for row in range(rows):
        tags[row] = raw[used + row] if raw[0] else raw[_PLANES]
    used += rows if raw[0] else 0
    for part in range(2):
        own, first, common = words[part], 1 + 8 * part, u64(0)
        for byte in range(8):
            if not raw[first + byte]:
                common |= u64(raw[_PLANES + first + byte]) << u64(8 * byte)
        own[:] = common
        for byte in range(8):
            if raw[first + byte]:
                plane, shift = raw[used : used + rows], u64(8 * byte)
                for row in range(rows):
                    own[row] |= u64(plane[row]) << shift
                used += rows
    text, room = u64(0), u64(len(raw) - used)
    for row in range(rows if raw[0] or _is_span(raw[_PLANES]) else 0):
        if _is_span(tags[row]):
            if words[1, row] > room - text:
                return tags, words[0], words[1], -1
            words[0, row] = text
            text += words[1, row]
    return tags, words[0], words[1], used
