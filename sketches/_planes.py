"""Columns as bytes that compress well: the first byte of every word, then the second, and so on.

A plane in which all bytes are alike is written once, so a port takes two bytes and not sixteen.
"""

import numpy as np
from numpy.typing import DTypeLike

from sketches._cells import BYTES, TEXT, Column, byte_view, cells_are_valid
from sketches._codec import Reader, Writer
from sketches._native import Array


def to_planes(items: Array) -> Array:
    """[byte of an item, item], for a contiguous array of any type."""
    return items.view(np.uint8).reshape(-1, items.itemsize).T


def from_planes(planes: Array, dtype: DTypeLike) -> Array:
    return planes.reshape(np.dtype(dtype).itemsize, -1).T.copy().reshape(-1).view(dtype)


def write_words(out: Writer, words: Array) -> None:
    planes = to_planes(words.astype("<u8"))
    varying = (planes != planes[:, :1]).any(axis=1)
    out.blob(np.packbits(varying).tobytes() + planes[~varying, :1].tobytes())
    out.array(planes[varying])


def read_words(source: Reader, count: int) -> Array:
    head = source.array(np.uint8)
    source.require(len(head), "a column has no heading")
    varying = np.unpackbits(head[:1]).astype(bool)
    planes = int(varying.sum())
    source.require(len(head) == 1 + (8 - planes) * (count > 0), "a column's heading is malformed")
    words = np.empty((count, 8), np.uint8)
    words[:, varying] = source.array(np.uint8, count * planes).reshape(planes, count).T
    if count:
        words[:, ~varying] = head[1:]
    return words.view("<u8").reshape(count).astype(np.uint64, copy=False)


def write_numbers(out: Writer, numbers: Array) -> None:
    """Doubles from 0 to 2**53."""
    whole = bool((numbers == np.floor(numbers)).all())
    out.integer(whole)
    write_words(out, numbers.astype(np.uint64) if whole else numbers.view(np.uint64))


def read_numbers(source: Reader, count: int) -> Array:
    whole = source.integer()
    words = read_words(source, count)
    return words.astype(np.float64) if whole else words.view(np.float64)


def write_column(out: Writer, column: Column) -> None:
    compact = column.gather(column, np.arange(len(column)))
    out.array(compact.tags)
    # Where text starts follows from the lengths.
    write_words(out, np.where(_is_span(compact.tags), np.uint64(0), compact.high))
    write_words(out, compact.low)
    out.array(compact.data)


def read_column(source: Reader, count: int) -> Column:
    tags = source.array(np.uint8, count)
    high, low = read_words(source, count), read_words(source, count)
    data, spans = byte_view(source.blob()), _is_span(tags)
    high[spans] = low[spans].cumsum() - low[spans]
    source.require(cells_are_valid(tags, high, low, len(data)), "a field is malformed")
    return Column(tags, high, low, data)


def _is_span(tags: Array) -> Array:
    return (tags == TEXT) | (tags == BYTES)
