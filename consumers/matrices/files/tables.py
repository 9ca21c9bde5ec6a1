"""CSV and edge lists. Neither states its shape, so each is read twice."""

import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from consumers.formats.base import Progress
from consumers.formats.opening import open_binary
from consumers.matrices.chunk import Identity
from consumers.matrices.files.arrays import dense_chunks
from consumers.matrices.files.text import EDGE, WEIGHTED_EDGE, Lines, batches, header_for
from consumers.matrices.producing import triples
from sketches._native import Array

_EDGE_SUFFIXES, _TABLE_SUFFIXES = (".edges", ".edgelist", ".el"), (".csv", ".tsv")
_LOOKS_LIKE_AN_EDGE = re.compile(r"\d+\s+\d+(\s+\S+)?")


class _Table:
    def __init__(self, path: Path, first: str, progress: Progress) -> None:
        self._path, self._progress = path, progress
        self.delimiter = next((mark for mark in ",;" if mark in first), None)
        self._has_names = not any(map(_is_number, first.split(self.delimiter)))
        self.width = len(first.split(self.delimiter))
        for lines in self.lines(lambda _: None):
            # Names may hold spaces and commas, so the first numbers say how wide it is.
            self.width = len(lines.texts[0].split(self.delimiter))
            break

    def lines(self, progress: Progress | None = None) -> Iterator[Lines]:
        skip = int(self._has_names)
        with open_binary(self._path, progress or (lambda n: self._progress(n // 2))) as file:
            for lines in batches(file):
                if len(lines.texts) > skip:
                    yield lines.after(skip)
                skip = 0

    def values(self) -> Iterator[Array]:
        for lines in self.lines():
            yield lines.parse("f8", self.width, f"{self.width:,} numbers", self.delimiter).ravel()

    def edges(self) -> Iterator[tuple[Array, Array, Array]]:
        is_weighted = self.width > 2
        kind = WEIGHTED_EDGE if is_weighted else EDGE
        wanted = "two node numbers" + " and a weight" * is_weighted
        for lines in self.lines():
            found = lines.parse(kind, 1, wanted, self.delimiter)[:, 0]
            for at in np.flatnonzero((found["i"] < 0) | (found["j"] < 0))[:1]:
                raise lines.error(int(at), "nodes are numbered from 0")
            yield found["i"], found["j"], found["value"] if is_weighted else np.ones(len(found))


def read(path: Path, suffix: str, identity: Identity, progress: Progress) -> Iterator[bytes]:
    with open_binary(path, lambda _: None) as file:
        first = next(batches(file), None)
    if first is None:
        raise ValueError("it holds no numbers")
    table = _Table(path, first.texts[0], progress)
    if suffix in _EDGE_SUFFIXES or (
        suffix not in _TABLE_SUFFIXES and _LOOKS_LIKE_AN_EDGE.fullmatch(first.texts[0])
    ):
        nodes = 1 + max((int(max(i.max(), j.max())) for i, j, _ in table.edges()), default=0)
        yield from triples(header_for(identity, nodes, nodes, graph=True), table.edges())
    elif rows := sum(len(lines.texts) for lines in table.lines()):
        yield from dense_chunks(header_for(identity, rows, table.width), table.values(), "rows")
    else:
        raise ValueError("it holds no numbers")


def _is_number(text: str) -> bool:
    try:
        float(text.strip(' "'))
    except ValueError:
        return False
    return True
