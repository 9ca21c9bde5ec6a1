"""Kafka's record batches (format 2) as runs of messages that stay where they were received."""

from collections.abc import Callable, Iterator
from typing import Any

import cramjam
import numpy as np

from consumers.core.input import Messages
from consumers.flows.collectors.protobuf.scanner import varint
from consumers.formats.scan.native import inline, scanner, swap_bytes, word_at
from sketches.extension import Array, byte_view, i64, prefetch, u64

# The columns of a table of batches. A body is a batch's records, compressed or not.
_BODY, _BODY_END, _BASE_OFFSET, NEXT_OFFSET, EPOCH, _ATTRIBUTES, COUNT, _STAMP = range(8)
_HEADER_BYTES, _SMALLEST_RECORD = 61, 7
_AHEAD = 6  # How many records ahead to prefetch.
_CODEC, _APPEND_TIME = 7, 8  # Among the attributes. The higher bits are about transactions.
_RUN_BYTES, _BUFFER_BYTES = 8 << 20, 15 << 20
_CODECS: dict[int, Callable[[Any, Any], int]] = {
    1: cramjam.gzip.decompress_into,
    3: cramjam.lz4.decompress_into,
    4: cramjam.zstd.decompress_into,
}


class DirectFetchError(Exception):
    """Direct fetching cannot handle this case, so the caller falls back to librdkafka."""


def find_batches(data: Array) -> Array:
    """A row for each whole batch. The broker may cut the last one short."""
    table = np.empty((len(data) // _HEADER_BYTES, 8), np.int64)
    count = _read_headers(data, table)
    if count < 0:
        raise DirectFetchError("a batch of another format, or from a transaction")
    return table[:count]


def messages_in(data: Array, batches: Array) -> Iterator[Messages]:
    """The messages of these batches, in runs. Raises DirectFetchError for what it cannot read."""
    is_compressed = (batches[:, _ATTRIBUTES] & _CODEC).any()
    for bodies, table in _expanded(data, batches) if is_compressed else [(data, batches)]:
        count = int(table[:, COUNT].sum())
        columns = np.empty((4, min(count, len(bodies) // _SMALLEST_RECORD)), np.int64)
        if _read_records(bodies, table, columns) != count:
            raise DirectFetchError("a damaged batch")
        starts, ends, offsets, stamps_ms = columns
        yield Messages(bodies, starts, ends, offsets, b"", stamps_ms)


def _expanded(data: Array, batches: Array) -> Iterator[tuple[Array, Array]]:
    """Decompressed bodies and their table, a few megabytes at a time."""
    rows = batches[:, [_BODY, _BODY_END, _ATTRIBUTES]].tolist()
    buffer, first, ends = np.empty(_BUFFER_BYTES, np.uint8), 0, [0]
    for stop, (start, end, attributes) in enumerate(rows, 1):
        ends.append(ends[-1] + _expand(attributes & _CODEC, data[start:end], buffer[ends[-1] :]))
        if ends[-1] >= _RUN_BYTES or stop == len(rows):
            table = batches[first:stop].copy()
            table[:, _BODY], table[:, _BODY_END] = ends[:-1], ends[1:]
            yield byte_view(buffer[: ends[-1]]), table
            buffer, first, ends = np.empty(_BUFFER_BYTES, np.uint8), stop, [0]


def _expand(codec: int, body: Array, room: Array) -> int:
    if codec == 0 and len(body) <= len(room):
        room[: len(body)] = body
        return len(body)
    try:
        return _CODECS[codec](body, room)
    except (KeyError, cramjam.DecompressionError):
        raise DirectFetchError("a batch that is snappy, damaged or very large") from None


@inline
def _big_endian(data: Array, at: int, size: int) -> Any:
    return i64(swap_bytes(word_at(data, at))) >> (64 - 8 * size)


@inline
def _zigzag(data: Array, at: int) -> tuple[Any, int]:
    word, after = varint(data, at)
    return i64(word >> u64(1)) ^ -i64(word & u64(1)), after


@scanner
def _read_headers(data: Array, table: Array) -> int:
    at = count = i64(0)
    while at + _HEADER_BYTES <= len(data):
        end, attributes = at + 12 + _big_endian(data, at + 8, 4), _big_endian(data, at + 21, 2)
        base, last = _big_endian(data, at, 8), _big_endian(data, at + 23, 4)
        records = _big_endian(data, at + 57, 4)
        if data[at + 16] != 2 or attributes >> 4 or min(end - at - _HEADER_BYTES, records) < 0:
            return -1
        if end > len(data):
            break
        row = table[count]
        row[_BODY], row[_BODY_END] = at + _HEADER_BYTES, end
        row[_BASE_OFFSET], row[NEXT_OFFSET] = base, base + last + 1
        row[EPOCH], row[_ATTRIBUTES], row[COUNT] = (
            _big_endian(data, at + 12, 4),
            attributes,
            records,
        )
        row[_STAMP] = _big_endian(data, at + (35 if attributes & _APPEND_TIME else 27), 8)
        at, count = end, count + 1
    return count


@scanner
def _read_records(data: Array, batches: Array, columns: Array) -> int:
    """Fill in starts, ends, offsets and timestamps. Gives how many, or -1."""
    count, last_offset = i64(0), i64(-1)
    for batch in batches:
        at, own_stamps = batch[_BODY], not batch[_ATTRIBUTES] & _APPEND_TIME
        while at < batch[_BODY_END]:
            length, at = _zigzag(data, at)
            end = at + length
            # Each record's place depends on the length before it, so cache misses would come one by
            # one. Records are similar in size, so prefetch where a later one should start.
            for line in range(-64, 128, 64):
                prefetch(data, end + _AHEAD * (length + 2) + line)
            later_ms, at = _zigzag(data, at + 1)
            step, at = _zigzag(data, at)
            key_bytes, at = _zigzag(data, at)
            value_bytes, start = _zigzag(data, at + max(key_bytes, 0))  # -1 is a null.
            offset, stop = batch[_BASE_OFFSET] + step, start + max(value_bytes, 0)
            fits = at < start <= stop < end <= batch[_BODY_END] and count < columns.shape[1]
            if not (fits and last_offset < offset < batch[NEXT_OFFSET]):
                return -1
            row = u64(count)
            columns[0, row], columns[1, row], columns[2, row] = start, stop, offset
            columns[3, row] = batch[_STAMP] + later_ms * own_stamps
            at, count, last_offset = end, count + 1, offset
    return count


def compile_kernels() -> None:
    nothing = byte_view(b"")
    list(messages_in(nothing, find_batches(nothing)))
