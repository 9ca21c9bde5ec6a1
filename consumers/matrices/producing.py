"""Cuts a matrix, or part of one, into binary chunks that fit Kafka's default message limit."""

import math
from collections.abc import Iterable, Iterator
from typing import Literal

import msgspec
import numpy as np
from msgspec.structs import replace
from scipy import sparse

from consumers.matrices.chunk import ChunkHeader, encode
from sketches.extension import Array
from sketches.matrices.extension import Matrix

CHUNK_CELLS = 112_000
CHUNK_ENTRIES = 36_000


def encode_chunks(
    matrix: str,
    values: Matrix,
    *,
    shape: tuple[int | None, int | None] | None = None,
    row: int = 0,
    column: int = 0,
    by: Literal["columns", "rows"] = "columns",
    b: Matrix | None = None,
    revision: str = "",
    graph: bool = False,
    cells: int = CHUNK_CELLS,
) -> Iterator[bytes]:
    """Messages for the block `values`, which starts at (row, column) of the matrix named `matrix`.

    `shape` is that of the whole matrix, by default the block's. Messages hold whole columns, or
    rows, where they fit in `cells` numbers. For a product AB, `values` is whole columns of A,
    `b` is the same rows of B, and `shape` is A's.
    """
    if by not in ("columns", "rows"):
        raise ValueError(f'by must be "columns" or "rows", not {by!r}')
    values = values if sparse.issparse(values) else np.asarray(values)
    if values.ndim != 2 or values.dtype.kind not in "biuf":
        raise ValueError(
            f"expected real numbers in 2 dimensions, not {values.ndim} of {values.dtype}"
        )
    (height, width), split = shape or values.shape, None
    if b is not None:
        from sketches.matrices.product import stack

        values, split = stack(values, b, height), height
        height = values.shape[0]
    fields = {"matrix": matrix, "revision": revision, "split": split, "graph": graph}
    sides = [side if side is None else int(side) for side in (height, width)]
    header = msgspec.convert({**fields, "shape": sides}, ChunkHeader)
    if sparse.issparse(values):
        values = values.tocsc() if by == "columns" else values.tocsr()
    return blocks(header, values, int(row), int(column), by, cells)


def blocks(
    header: ChunkHeader, values: Matrix, row: int, column: int, by: str, cells: int = CHUNK_CELLS
) -> Iterator[bytes]:
    height, width = values.shape
    is_sparse = sparse.issparse(values)
    cost = 3 * values.nnz if is_sparse else values.size
    if not height or not width:
        return
    if cost <= cells or height == width == 1:
        place = replace(header, row=row, column=column, size=(int(height), int(width)))
        yield encode(place, values.tocoo() if is_sparse else values)
        return
    sideways = width > 1 and (by == "columns" or height == 1)
    side = width if sideways else height
    step = math.ceil(side / 2) if is_sparse else max(cells * side // cost, 1)
    for at in range(0, side, step):
        if sideways:
            yield from blocks(header, values[:, at : at + step], row, column + at, by, cells)
        else:
            yield from blocks(header, values[at : at + step], row + at, column, by, cells)


def triples(header: ChunkHeader, batches: Iterable[tuple[Array, Array, Array]]) -> Iterator[bytes]:
    """Numbered parts for batches of (rows, columns, values). The last says how many there are."""
    none = np.zeros(0, np.int64)
    held, part = sparse.coo_array((none, (none, none)), shape=header.sides), 0
    for i, j, values in batches:
        for at in range(0, len(values), CHUNK_ENTRIES):
            if held.nnz:
                yield encode(replace(header, part=part), held)
                part += 1
            cut = slice(at, at + CHUNK_ENTRIES)
            held = sparse.coo_array((values[cut], (i[cut], j[cut])), shape=header.sides)
    yield encode(replace(header, part=part, parts=part + 1), held)
