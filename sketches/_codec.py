"""The frame around stored sketches: magic, kind, version, little-endian fields, CRC-32."""

import struct
import zlib
from functools import cache
from typing import Any

import numpy as np

from sketches._native import Array
from sketches.errors import CorruptSketchError

_MAGIC = b"SKW\x00"


@cache
def _little_endian(dtype: Any) -> Any:
    return np.dtype(dtype).newbyteorder("<")


class Writer:
    def __init__(self, kind: str, version: int) -> None:
        self._parts = [_MAGIC, bytes([len(kind)]), kind.encode(), bytes([version])]

    def integer(self, value: int) -> None:
        """An unsigned 64-bit integer."""
        self._parts.append(struct.pack("<Q", value))

    def number(self, value: float) -> None:
        self._parts.append(struct.pack("<d", value))

    def blob(self, value: bytes) -> None:
        self._parts += [struct.pack("<I", len(value)), value]

    def array(self, value: Array) -> None:
        """The elements in C order; the reader supplies type and shape."""
        self.blob(value.astype(_little_endian(value.dtype), copy=False).tobytes())

    def finish(self) -> bytes:
        body = b"".join(self._parts)
        return body + struct.pack("<I", zlib.crc32(body))


class Reader:
    def __init__(self, data: bytes, kind: str, newest_version: int) -> None:
        self._kind, self._body, self._at = kind, memoryview(data)[:-4], 0
        self.require(self._take(len(_MAGIC)) == _MAGIC, "these bytes are not a sketch")
        self.require(
            struct.pack("<I", zlib.crc32(self._body)) == data[-4:], "its checksum does not match"
        )
        found = bytes(self._take(self._take(1)[0])).decode("ascii", "replace")
        self.require(found == kind, f"these bytes hold a {found!r} sketch")
        self.version = self._take(1)[0]
        self.require(
            1 <= self.version <= newest_version,
            f"it has format version {self.version}, and this release reads up to {newest_version}",
        )

    def require(self, condition: Any, cause: str) -> None:
        if not condition:
            raise CorruptSketchError(f"cannot read a {self._kind!r} sketch: {cause}")

    def integer(self) -> int:
        return int.from_bytes(self._take(8), "little")

    def number(self) -> float:
        return float(struct.unpack("<d", self._take(8))[0])

    def blob(self) -> bytes:
        return bytes(self._sized())

    def array(self, dtype: Any, count: int | None = None) -> Array:
        """A flat, writable array; of exactly `count` elements, if that is given."""
        stored, raw = _little_endian(dtype), self._sized()
        found, spare = divmod(len(raw), stored.itemsize)
        if spare or count not in (None, found):
            self.require(False, "an array has the wrong length")
        return np.frombuffer(raw, stored).astype(dtype)

    def finish(self) -> None:
        self.require(self._at == len(self._body), "it has bytes left over")

    def _sized(self) -> memoryview:
        start = self._at + 4
        self._at = start + int.from_bytes(self._body[start - 4 : start], "little")
        if self._at > len(self._body):
            self.require(False, "it is cut short")
        return self._body[start : self._at]

    def _take(self, size: int) -> memoryview:
        self.require(self._at + size <= len(self._body), "it is cut short")
        self._at += size
        return self._body[self._at - size : self._at]
