"""Keys and arrays as stored bytes: the sketches' frame around one zstd stream of byte planes."""

from collections.abc import Sequence
from typing import Any

import msgspec
import numpy as np
import zstandard

from sketches.extension import Array, Reader, Writer, to_planes

_VERSION = 1


class _Header(msgspec.Struct, array_like=True):
    keys: list[bytes]
    numbers: list[int]
    # For each array: its type, its shape, and which bytes of its items are not always 0.
    layouts: list[tuple[str, list[int], list[int]]]


_header = msgspec.msgpack.Decoder(_Header)


def pack(kind: str, keys: list[bytes], numbers: list[int], arrays: Sequence[Array]) -> bytes:
    layouts, planes = [], []
    for array in map(np.ascontiguousarray, arrays):
        items = array.reshape(-1)
        every = np.bitwise_or.reduce(items.view(f"<u{items.itemsize}"))
        used = [at for at, byte in enumerate(every.tobytes()) if byte]
        layouts.append((items.dtype.str, list(array.shape), used))
        planes += [to_planes(items)[at].tobytes() for at in used]
    out = Writer(kind, _VERSION)
    out.blob(zstandard.compress(msgspec.msgpack.encode(_Header(keys, numbers, layouts)), 1))
    out.blob(zstandard.compress(b"".join(planes), 1))
    return out.finish()


def unpack(kind: str, data: bytes) -> tuple[list[bytes], list[int], list[Any]]:
    """Raises ValueError for damaged bytes."""
    source = Reader(data, kind, _VERSION)
    header = _header.decode(zstandard.decompress(source.blob()))
    planes, arrays = np.frombuffer(zstandard.decompress(source.blob()), np.uint8), []
    for dtype, shape, used in header.layouts:
        arrays.append(array := np.zeros(shape, dtype))
        for at in used:
            to_planes(array.reshape(-1))[at], planes = planes[: array.size], planes[array.size :]
    return header.keys, header.numbers, arrays
