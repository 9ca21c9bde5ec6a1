"""Numbers in lines of text, parsed a batch at a time, with errors that name the line."""

from collections.abc import Iterator
from itertools import chain
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from consumers.core.errors import printable
from consumers.core.format import Progress
from consumers.formats.limits import MAX_LINE_BYTES
from consumers.formats.opening import Blocks, as_utf8, read_blocks
from consumers.matrices.chunk import MAX_SIDE, ChunkHeader, Identity
from sketches.extension import Array

_BATCH_BYTES = 2 << 20
EDGE = [("i", "i8"), ("j", "i8")]
WEIGHTED_EDGE = [*EDGE, ("value", "f8")]


class Lines(NamedTuple):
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


class TextFile(NamedTuple):
    """Decoded as event files are. Each reading reports half of the progress."""

    path: Path
    encoding: str | None
    progress: Progress

    def blocks(self) -> Blocks:
        stored = read_blocks(self.path, lambda count: self.progress(count // 2))
        return as_utf8(self.path, stored, self.encoding)

    def batches(self) -> Iterator[Lines]:
        return batches(self.blocks())

    def quietly(self) -> "TextFile":
        return self._replace(progress=lambda _: None)


def all_lines(blocks: Blocks, line: int = 1) -> Iterator[Lines]:
    """Text whose first line has the number `line`, with its blank lines and comments."""
    rest = b""
    for block in chain(blocks, [b"\n"]):
        for start in range(0, len(block), _BATCH_BYTES):
            whole, newline, rest = (rest + block[start : start + _BATCH_BYTES]).rpartition(b"\n")
            if newline:
                texts = whole.decode("utf-8", "replace").replace("\ufeff", "").split("\n")
                yield Lines(texts, list(range(line, line + len(texts))))
                line += len(texts)
            if len(rest) > MAX_LINE_BYTES:
                raise ValueError(f"line {line} is over {MAX_LINE_BYTES >> 20} MB long")


def batches(blocks: Blocks, line: int = 1) -> Iterator[Lines]:
    """The lines that are neither blank nor comments."""
    for texts, numbers in all_lines(blocks, line):
        kept = [at for at, text in enumerate(texts) if text.lstrip()[:1] not in "%#\x1a"]
        if kept:
            yield Lines([texts[at].strip() for at in kept], [numbers[at] for at in kept])


def header_for(identity: Identity, rows: int, columns: int, *, graph: bool = False) -> ChunkHeader:
    if not (1 <= rows <= MAX_SIDE and 1 <= columns <= MAX_SIDE):
        raise ValueError(f"a matrix cannot be {rows:,} × {columns:,}")
    return ChunkHeader(
        identity.matrix, identity.revision, shape=(int(rows), int(columns)), graph=graph
    )
