"""Numbers in lines of text, parsed a batch at a time, with errors that name the line."""

from collections.abc import Iterator
from typing import IO, Any, NamedTuple

import numpy as np

from consumers.errors import printable
from consumers.formats.limits import MAX_LINE_BYTES
from consumers.matrices.chunk import MAX_SIDE, Header, Identity
from sketches._native import Array

_BATCH_BYTES = 2 << 20
EDGE = [("i", "i8"), ("j", "i8")]
WEIGHTED_EDGE = [*EDGE, ("value", "f8")]


class Lines(NamedTuple):
    """Lines that are neither blank nor comments."""

    texts: list[str]
    numbers: list[int]

    def after(self, count: int) -> "Lines":
        return Lines(self.texts[count:], self.numbers[count:])

    def parse(self, dtype: Any, width: int, wanted: str, delimiter: str | None = None) -> Array:
        """An array of `width` items of `dtype` for each line. `wanted` describes a sound line."""

        def load(texts: list[str]) -> Array | None:
            try:
                found = np.loadtxt(texts, dtype, "#", delimiter, ndmin=2, quotechar='"')
            except ValueError:
                return None
            return found if found.shape == (len(texts), width) else None

        if not self.texts:
            return np.zeros((0, width), dtype)
        if (found := load(self.texts)) is not None:
            return found
        bad = next((at for at, text in enumerate(self.texts) if load([text]) is None), 0)
        raise self.error(bad, f"expected {wanted}")

    def error(self, at: int, problem: str) -> ValueError:
        return ValueError(
            f'line {self.numbers[at]}: {problem}, got "{printable(self.texts[at], 80)}"'
        )


def batches(file: IO[bytes], line: int = 1) -> Iterator[Lines]:
    """The rest of a file, whose next line has the number `line`."""
    while data := file.read(_BATCH_BYTES):
        rest = file.readline(MAX_LINE_BYTES)
        texts = (data + rest).decode("utf-8-sig", "replace").removesuffix("\n").split("\n")
        if len(rest) == MAX_LINE_BYTES:
            raise ValueError(f"line {line + len(texts) - 1} is over {MAX_LINE_BYTES >> 20} MB long")
        kept = [at for at, text in enumerate(texts) if text.lstrip()[:1] not in "%#"]
        if kept:
            yield Lines([texts[at].strip() for at in kept], [line + at for at in kept])
        line += len(texts)


def header_for(identity: Identity, rows: int, columns: int, *, graph: bool = False) -> Header:
    if not (1 <= rows <= MAX_SIDE and 1 <= columns <= MAX_SIDE):
        raise ValueError(f"a matrix cannot be {rows:,} × {columns:,}")
    return Header(identity.matrix, identity.revision, shape=(int(rows), int(columns)), graph=graph)
