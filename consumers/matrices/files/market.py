"""Matrix Market: coordinate or array; real, integer or pattern; general or symmetric."""

from collections.abc import Iterable, Iterator
from itertools import chain
from pathlib import Path

import numpy as np

from consumers.core.errors import printable
from consumers.core.format import Progress
from consumers.formats.opening import as_utf8, peek, read_blocks
from consumers.matrices.chunk import Identity
from consumers.matrices.files.arrays import dense_chunks
from consumers.matrices.files.text import EDGE, WEIGHTED_EDGE, Lines, batches, header_for
from consumers.matrices.producing import triples
from sketches.extension import Array

Triples = tuple[Array, Array, Array]
_MIRRORS = {"general": 0, "symmetric": 1, "hermitian": 1, "skew-symmetric": -1}
_WORDS = (
    ["%%matrixmarket"],
    ["matrix"],
    ["coordinate", "array"],
    ["real", "double", "integer", "unsigned-integer", "pattern"],
    list(_MIRRORS),
)


def read(path: Path, identity: Identity, progress: Progress) -> Iterator[bytes]:
    head, text = peek(as_utf8(path, read_blocks(path, progress), None))
    words = head[:1024].partition(b"\n")[0].decode("utf-8", "replace").lower().split()
    for word, known in zip([*words, *[""] * 5], _WORDS, strict=False):
        if word not in known:
            wanted = " or ".join(known).replace("matrixmarket", "MatrixMarket")
            raise ValueError(f'line 1: expected {wanted}, got "{printable(word, 40)}"')
    is_sparse, mirror, rest = words[2] == "coordinate", _MIRRORS[words[4]], batches(text)
    first = next(rest, None)
    if first is None:
        raise ValueError("it ends before the line that gives its size")
    wanted = "rows, columns and entries" if is_sparse else "rows and columns"
    top = Lines(first.texts[:1], first.numbers)
    rows, columns, *count = top.parse("i8", 2 + is_sparse, wanted)[0].tolist()
    header, body = header_for(identity, rows, columns), chain([first.after(1)], rest)
    if mirror and rows != columns:
        raise top.error(0, f"a {words[4]} matrix must be square")
    if is_sparse:
        entries = _entries(_counted(body, count[0]), (rows, columns), words[3] == "pattern")
    else:
        total = rows * (rows + mirror) // 2 if mirror else rows * columns
        values = (lines.parse("f8", 1, "one number")[:, 0] for lines in _counted(body, total))
        if not mirror:
            yield from dense_chunks(header, values, "columns")
            return
        entries = _lower_triangle(values, rows, skip=int(mirror < 0))
    yield from triples(header, (_mirrored(batch, mirror) for batch in entries))


def _counted(body: Iterable[Lines], declared: int) -> Iterator[Lines]:
    """Check the number of entries against `declared`.

    Each batch is yielded only once the next is read, so that a file with too many entries fails
    before its matrix is complete.
    """
    seen, held = 0, Lines([], [])
    for lines in body:
        if seen + len(lines.texts) > declared:
            raise lines.error(max(declared - seen, 0), f"expected only {declared:,} entries")
        seen += len(lines.texts)
        yield held
        held = lines
    if seen != declared:
        raise ValueError(f"it declares {declared:,} entries and ends after {seen:,}")
    yield held


def _entries(body: Iterable[Lines], shape: tuple[int, int], is_pattern: bool) -> Iterator[Triples]:
    wanted = "a row and a column" if is_pattern else "a row, a column and a value"
    for lines in body:
        found = lines.parse(EDGE if is_pattern else WEIGHTED_EDGE, 1, wanted)[:, 0]
        i, j = found["i"], found["j"]
        for at in np.flatnonzero((i < 1) | (i > shape[0]) | (j < 1) | (j > shape[1]))[:1]:
            raise lines.error(int(at), f"expected a cell from 1 1 to {shape[0]} {shape[1]}")
        yield i - 1, j - 1, np.ones(len(i)) if is_pattern else found["value"]


def _lower_triangle(values: Iterable[Array], size: int, skip: int) -> Iterator[Triples]:
    """The cells of a triangle that is listed column by column, `skip` below the diagonal."""
    row, column = skip, 0
    for batch in values:
        i, j, at = np.empty(len(batch), np.int64), np.empty(len(batch), np.int64), 0
        while at < len(batch):
            count = min(size - row, len(batch) - at)
            i[at : at + count], j[at : at + count] = np.arange(row, row + count), column
            at, row = at + count, row + count
            if row == size:
                column += 1
                row = column + skip
        yield i, j, batch


def _mirrored(batch: Triples, sign: int) -> Triples:
    i, j, values = batch
    off = (i != j) & bool(sign)
    return np.append(i, j[off]), np.append(j, i[off]), np.append(values, sign * values[off])
