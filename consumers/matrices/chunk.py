"""The chunk message: part of a matrix, in binary or as JSON.

docs/beyond-flows/matrices.md defines it.
"""

import json
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Annotated, Any, Literal

import msgspec
import numpy as np
from msgspec import Meta
from msgspec.structs import replace
from scipy import sparse

from consumers.core.errors import printable
from sketches.extension import GOLDEN, Array
from sketches.matrices.extension import Matrix, checked

MAGIC, VERSION = b"SKM", 1
MAX_SIDE = 2**62
_MAX_WINDOWS = 1000

Index = Annotated[int, Meta(ge=0, le=MAX_SIDE)]
Count = Annotated[int, Meta(ge=1, le=MAX_SIDE)]
Window = tuple[Literal["columns", "rows"], int, int]  # With the first, and the end.


class Identity(msgspec.Struct, frozen=True, omit_defaults=True):
    matrix: Annotated[str, Meta(min_length=1, max_length=200)]
    revision: Annotated[str, Meta(max_length=200)] = ""


class ChunkHeader(Identity, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """A chunk is a block, which covers a rectangle, or a numbered part of a list of triples."""

    shape: tuple[Count | None, Count | None]  # None is a side with no end.
    row: Index = 0
    column: Index = 0
    size: tuple[Count, Count] | None = None
    part: Index | None = None
    parts: Count | None = None
    split: Count | None = None
    graph: bool = False

    @property
    def sides(self) -> tuple[int, int]:
        """The shape of a matrix, or of one window of an endless one."""
        return self.shape[0] or 0, self.shape[1] or 0

    def is_whole(self, lines: Literal["columns", "rows"]) -> bool:
        """Whether no other chunk shares a column, or a row, with this one."""
        axis = lines == "rows"
        return self.parts == 1 if self.size is None else self.size[axis] == self.shape[axis]


class _BinaryLayout(msgspec.Struct, omit_defaults=True):
    """How a binary chunk's values are laid out."""

    type: Literal["f8", "f4"] = "f8"
    order: Literal["rows", "columns"] = "rows"
    entries: Index | None = None
    index: Literal["u4", "u8"] = "u4"


class _Line(msgspec.Struct, forbid_unknown_fields=True):
    indices: list[Index]
    values: list[float]


class _Values(msgspec.Struct):
    columns: list[list[float] | _Line] | None = None
    rows: list[list[float] | _Line] | None = None
    triples: list[tuple[Index, Index, float]] | None = None


class ChunkError(ValueError):
    def __init__(self, cause: str, identity: Identity | None) -> None:
        super().__init__(cause)
        self.identity = identity  # None if the message does not even name a matrix.


@dataclass(frozen=True)
class Chunk:
    header: ChunkHeader
    values: Matrix  # Dense or COO, with its first cell at (header.row, header.column).
    window: Window | None = None

    @property
    def entries(self) -> int:
        return int(self.values.size)

    def triples(self) -> tuple[Array, Array, Array]:
        """The non-zeros, numbered as in the whole matrix."""
        found = sparse.coo_array(self.values)
        i, j = (at.astype(np.int64) for at in found.coords)
        return i + self.header.row, j + self.header.column, found.data

    def checksum(self) -> int:
        """The same for equal values, whatever their encoding."""
        if sparse.issparse(self.values):
            i, j = (at.astype(np.uint64) for at in self.values.coords)
            bits = (self.values.data + 0.0).view(np.uint64)
            total = ((bits ^ bits >> np.uint64(32)) * _odd_hashes(i, 1) * _odd_hashes(j, 2)).sum()
        else:
            bits = (self.values + 0.0).view(np.uint64)
            bits ^= bits >> np.uint64(32)
            i, j = (np.arange(side, dtype=np.uint64) for side in bits.shape)
            total = (np.einsum("ij,j->i", bits, _odd_hashes(j, 2)) * _odd_hashes(i, 1)).sum()
        return zlib.crc32(int(total).to_bytes(8, "little"))

    def encode(self) -> bytes:
        return encode(self.header, self.values)

    def windows(self, length: int) -> Iterator["Chunk"]:
        """The chunk, or for an endless matrix its share of each window, numbered within that."""
        header = self.header
        if None not in header.shape:
            yield self
            return
        axis = header.shape.index(None)
        first, count = (header.row, header.column)[axis], self.values.shape[axis]
        if count > _MAX_WINDOWS * length:
            raise ValueError(f"the chunk spans over {_MAX_WINDOWS} windows")
        for start in range(first // length * length, first + count, length):
            low, high = max(start - first, 0), min(start + length - first, count)
            if high - low == count:
                values = self.values
            else:
                values = self.values[:, low:high] if axis else self.values[low:high]
            shape = (header.shape[0], length) if axis else (length, header.shape[1])
            at = {("row", "column")[axis]: first + low - start}
            cut = replace(header, shape=shape, size=values.shape, **at)
            yield Chunk(cut, values, ("columns" if axis else "rows", start, start + length))


def _odd_hashes(indices: Array, salt: int) -> Array:
    mixed = (indices + np.uint64(salt << 32)) * np.uint64(GOLDEN)
    return np.asarray((mixed ^ mixed >> np.uint64(29)) | np.uint64(1))


def encode(header: ChunkHeader, values: Matrix) -> bytes:
    """Unchecked, so that a bad value is reported where all other bad chunks are."""
    kind: Any = "f4" if values.dtype == np.float32 else "f8"
    if sparse.issparse(values):
        index: Any = "u4" if max(values.shape) <= 2**32 else "u8"
        layout = _BinaryLayout(kind, entries=values.nnz, index=index)
        arrays = [*(at.astype("<" + index) for at in values.coords), values.data.astype("<" + kind)]
    else:
        by_columns = values.flags.f_contiguous and not values.flags.c_contiguous
        layout = _BinaryLayout(kind, "columns" if by_columns else "rows")
        arrays = [np.ascontiguousarray(values.T if by_columns else values, "<" + kind)]
    text = msgspec.json.encode(msgspec.to_builtins(header) | msgspec.to_builtins(layout))
    text += b" " * (-len(text) % 8)  # Aligns the values.
    start = MAGIC + bytes([VERSION]) + len(text).to_bytes(4, "little") + text
    return b"".join([start, *(array.data for array in arrays)])


def decode(message: bytes) -> Chunk:
    """Raises ChunkError for anything but a sound chunk."""
    identity = None
    try:
        is_binary = message.startswith(MAGIC)
        if is_binary and message[3:4] != bytes([VERSION]):
            raise ValueError("this release does not know its format version")
        end = 8 + int.from_bytes(message[4:8], "little")
        fields = _parse(message[8:end] if is_binary else message)
        identity = msgspec.convert(fields, Identity)
        msgspec.json.encode(identity)  # Refuses half a surrogate pair.
        if is_binary:
            header, values = _from_binary(fields, memoryview(message)[end:])
        else:
            header, values = _from_json(fields)
        return Chunk(header, checked(values, header.row, header.column))
    except UnicodeError:
        raise ChunkError("not a matrix chunk: it is not valid Unicode", None) from None
    except (ValueError, OverflowError, RecursionError) as error:
        cause = printable(str(error).replace("`", '"'), 300)
        raise ChunkError(cause if identity else f"not a matrix chunk: {cause}", identity) from None


def _parse(text: bytes) -> Any:
    try:
        return msgspec.json.decode(text)
    except msgspec.DecodeError:
        return json.loads(text)  # It reads NaN, so the error can name the matrix and the cell.


def _take(fields: dict[str, Any], kind: Any) -> Any:
    own = {name: fields.pop(name) for name in kind.__struct_fields__ if name in fields}
    return msgspec.convert(own, kind)


def _from_binary(fields: dict[str, Any], data: memoryview) -> tuple[ChunkHeader, Matrix]:
    layout = _take(fields, _BinaryLayout)
    header = msgspec.convert(fields, ChunkHeader)
    height, width = _extent(header)
    kind, index = np.dtype("<" + layout.type), np.dtype("<" + layout.index)
    count = layout.entries
    size = kind.itemsize * height * width
    if count is not None:
        size = count * (kind.itemsize + 2 * index.itemsize)
    elif header.size is None:
        raise ValueError('triples need "entries"')
    if size != len(data):
        raise ValueError(f"its header promises {size:,} bytes of values, and it has {len(data):,}")
    if count is None:
        order: Any = "F" if layout.order == "columns" else "C"
        return header, np.frombuffer(data, kind).reshape((height, width), order=order)
    i, j = np.frombuffer(data, index, 2 * count).reshape(2, count)
    return header, _sparse(header, i, j, np.frombuffer(data[2 * count * index.itemsize :], kind))


def _from_json(fields: dict[str, Any]) -> tuple[ChunkHeader, Matrix]:
    given = _take(fields, _Values)
    header = msgspec.convert(fields, ChunkHeader)
    if [given.columns, given.rows, given.triples].count(None) != 2:
        raise ValueError('a chunk has exactly one of "columns", "rows" and "triples"')
    if given.triples is not None:
        cells = np.array(given.triples, [("i", "i8"), ("j", "i8"), ("value", "f8")])
        return header, _sparse(header, cells["i"], cells["j"], cells["value"])
    lines, axis = (given.columns, 0) if given.rows is None else (given.rows, 1)
    noun, length = ("column", "row")[axis], header.shape[axis]
    if not lines or length is None:
        raise ValueError(f'"{noun}s" needs at least one {noun}, and a shape that gives its length')
    for number, line in enumerate(lines, (header.column, header.row)[axis]):
        found, wanted = (
            (line, length) if isinstance(line, list) else (line.values, len(line.indices))
        )
        if len(found) != wanted:
            raise ValueError(f"{noun} {number} has {len(found):,} values, not {wanted:,}")
    header = replace(header, size=(len(lines), length) if axis else (length, len(lines)))
    _extent(header)
    if all(isinstance(line, list) for line in lines):
        return header, np.array(lines) if axis else np.array(lines).T
    lines = [_Line(list(range(length)), x) if isinstance(x, list) else x for x in lines]
    along = np.array([at for line in lines for at in line.indices], np.int64)
    across = np.arange(len(lines)).repeat([len(line.values) for line in lines])
    i, j = (across, along) if axis else (along, across)
    return header, _sparse(header, i, j, [value for line in lines for value in line.values])


def _extent(header: ChunkHeader) -> tuple[int, int]:
    """The rectangle that the values are numbered in. Raises ValueError if it does not fit."""
    if header.shape == (None, None):
        raise ValueError("only one side of the shape can be null")
    if header.size is None:
        if header.part is None or header.row or header.column or None in header.shape:
            raise ValueError('triples need "part" and a full shape, and no "row" or "column"')
        if header.parts is not None and header.part >= header.parts:
            raise ValueError(
                f"there is no part {header.part}: parts run from 0 to {header.parts - 1}"
            )
        return header.sides
    if header.part is not None or header.parts is not None:
        raise ValueError('only triples have "part" and "parts"')
    places = ("rows", "columns"), (header.row, header.column), header.size, header.shape
    for noun, first, size, side in zip(*places, strict=True):
        if first + size > (side or MAX_SIDE):
            last = first + size - 1
            raise ValueError(f"{noun} {first} to {last} do not fit a matrix of {side} {noun}")
    return header.size


def _sparse(header: ChunkHeader, i: Array, j: Array, values: Any) -> Matrix:
    height, width = _extent(header)
    for at in np.flatnonzero((i >= height) | (j >= width))[:1]:
        raise ValueError(
            f"the entry at row {header.row + int(i[at])}, column {header.column + int(j[at])} is "
            f"outside the {height} × {width} {'matrix' if header.size is None else 'block'}"
        )
    where = i.astype(np.int64), j.astype(np.int64)
    return sparse.coo_array((np.array(values, np.float64), where), shape=(height, width))
