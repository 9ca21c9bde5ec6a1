"""numpy's .npy and .npz, the latter also as scipy.sparse.save_npz writes it."""

import math
import zipfile
from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from pathlib import Path
from tokenize import TokenError
from typing import IO

import numpy as np
from numpy.lib import format as npy

from consumers.core.errors import printable
from consumers.core.format import Progress
from consumers.formats.opening import open_binary
from consumers.matrices.chunk import ChunkHeader, Identity
from consumers.matrices.files.text import header_for
from consumers.matrices.producing import CHUNK_CELLS, CHUNK_ENTRIES, blocks, triples
from sketches.extension import Array


class _Npy:
    """An array's header, and its values in the order in which they are stored."""

    def __init__(self, file: IO[bytes]) -> None:
        self._file = file
        is_old = npy.read_magic(file) == (1, 0)
        try:
            found = (npy.read_array_header_1_0 if is_old else npy.read_array_header_2_0)(file)
        except (TokenError, SyntaxError, TypeError):
            raise ValueError("its .npy header is damaged") from None
        self.shape, self.by_columns, self.dtype = found
        self.size = math.prod(self.shape)

    def batches(self, count: int) -> Iterator[Array]:
        if self.dtype.kind not in "biuf":
            raise ValueError(f"a matrix holds real numbers, not {self.dtype}")
        for start in range(0, self.size, count):
            wanted = min(count, self.size - start) * self.dtype.itemsize
            data = self._file.read(wanted)
            if len(data) < wanted:
                seen = start + len(data) // self.dtype.itemsize
                raise ValueError(f"it declares {self.size:,} values and ends after {seen:,}")
            yield np.frombuffer(data, self.dtype)

    def chunks(self, identity: Identity) -> Iterator[bytes]:
        if len(self.shape) != 2:
            raise ValueError(f"a matrix has 2 dimensions, and this array has shape {self.shape}")
        header = header_for(identity, *self.shape)
        return dense_chunks(
            header, self.batches(CHUNK_CELLS), "columns" if self.by_columns else "rows"
        )


def dense_chunks(header: ChunkHeader, values: Iterable[Array], by: str) -> Iterator[bytes]:
    """Chunks of a matrix whose values come in runs of any length, `by` rows or columns."""
    length, total = header.sides[by == "rows"], math.prod(header.sides)
    held, done = np.zeros(0, np.float32), 0
    for batch in values:
        held = np.concatenate([held, batch])
        while done < total:
            line, within = divmod(done, length)
            width = min(length - within, CHUNK_CELLS)
            count = min(max(CHUNK_CELLS // length, 1) * width, total - done)
            if len(held) < count:
                break
            lines, held, done = held[:count].reshape(-1, width), held[count:], done + count
            if by == "rows":
                yield from blocks(header, lines, line, within, by)
            else:
                yield from blocks(header, lines.T, within, line, by)


def read_npy(path: Path, identity: Identity, progress: Progress) -> Iterator[bytes]:
    with open_binary(path, progress) as file:
        yield from _Npy(file).chunks(identity)


def read_npz(path: Path, identity: Identity, progress: Progress) -> Iterator[bytes]:
    with ExitStack() as stack:
        raw = stack.enter_context(path.open("rb"))
        archive, reported = _Archive(stack.enter_context(zipfile.ZipFile(raw)), stack), 0
        for chunk in archive.chunks(identity):
            progress(max(raw.tell() - reported, 0))
            reported = max(reported, raw.tell())
            yield chunk
        progress(path.stat().st_size - reported)


class _Archive:
    def __init__(self, archive: zipfile.ZipFile, stack: ExitStack) -> None:
        self._archive, self._stack = archive, stack
        self._names = [name[:-4] for name in archive.namelist() if name.endswith(".npy")]

    def chunks(self, identity: Identity) -> Iterator[bytes]:
        if {"format", "shape", "data"} <= set(self._names):
            shape = [int(side) for side in next(self._open("shape").batches(3), np.zeros(0))]
            if len(shape) != 2:
                raise ValueError("a matrix has 2 dimensions, and this sparse array does not")
            yield from triples(header_for(identity, *shape), self._checked_entries(shape))
            return
        names = [name for name in self._names if len(self._open(name).shape) == 2]
        if not names:
            raise ValueError("it holds no array of 2 dimensions")
        for name in names:
            matrix = (
                f"{identity.matrix}/{printable(name, 90)}" if len(names) > 1 else identity.matrix
            )
            yield from self._open(name).chunks(Identity(matrix, identity.revision))

    def _member(self, name: str) -> IO[bytes]:
        if name not in self._names:
            raise ValueError(f'the array "{name}" is missing')
        try:
            return self._stack.enter_context(self._archive.open(f"{name}.npy"))
        except RuntimeError as error:  # Encrypted, or compressed in an unknown way.
            raise ValueError(error) from None

    def _open(self, name: str) -> _Npy:
        return _Npy(self._member(name))

    def _checked_entries(self, shape: list[int]) -> Iterator[tuple[Array, Array, Array]]:
        data = self._open("data")
        for values, i, j in zip(data.batches(CHUNK_ENTRIES), *self._cells(data.size), strict=True):
            if not len(values) == len(i) == len(j):
                raise ValueError("its indices and its values differ in number")
            if min(i.min(), j.min()) < 0 or i.max() >= shape[0] or j.max() >= shape[1]:
                raise ValueError(f"an entry is outside the {shape[0]} × {shape[1]} matrix")
            yield i, j, values

    def _cells(self, count: int) -> list[Iterator[Array]]:
        """The rows and the columns of the entries, in batches that match those of the values."""
        member = self._member("format")
        _Npy(member)
        layout = member.read(12).replace(b"\0", b"").decode("ascii", "replace")
        if layout == "coo":
            return [self._open(name).batches(CHUNK_ENTRIES) for name in ("row", "col")]
        if layout not in ("csr", "csc"):
            raise ValueError(f'a sparse matrix must be csr, csc or coo, not "{printable(layout)}"')
        cells = [_lines(self._open("indptr"), count), self._open("indices").batches(CHUNK_ENTRIES)]
        return cells if layout == "csr" else cells[::-1]


def _lines(pointers: _Npy, count: int) -> Iterator[Array]:
    """The row of each entry of a CSR matrix, from the offsets at which its rows start."""
    batches, starts, first = pointers.batches(CHUNK_ENTRIES), np.zeros(0, np.int64), -1
    for start in range(0, count, CHUNK_ENTRIES):
        entries = np.arange(start, min(start + CHUNK_ENTRIES, count))
        lines = first + np.searchsorted(starts, entries, "right")
        while not len(starts) or starts[-1] <= entries[-1]:
            first, starts = first + len(starts), next(batches, np.zeros(0, np.int64))
            if not len(starts):
                raise ValueError('"indptr" does not cover its entries')
            lines += np.searchsorted(starts, entries, "right")
        yield lines
