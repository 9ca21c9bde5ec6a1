"""Edge lists. They do not state their shape, so each is read twice."""

import re
from collections.abc import Iterator

import numpy as np

from consumers.matrices.chunk import Identity
from consumers.matrices.files.text import EDGE, WEIGHTED_EDGE, TextFile, header_for
from consumers.matrices.producing import triples
from sketches.extension import Array

SUFFIXES = (".edges", ".edgelist", ".el")
LOOKS_LIKE_ONE = re.compile(r"\d+\s+\d+(\s+\S+)?")
_NUMBER = re.compile(r'(^|[\s,;])"?[-+.]?\d')


def read(file: TextFile, identity: Identity) -> Iterator[bytes]:
    nodes = 1 + max((int(max(i.max(), j.max())) for i, j, _ in _edges(file)), default=0)
    yield from triples(header_for(identity, nodes, nodes, graph=True), _edges(file))


def _edges(file: TextFile) -> Iterator[tuple[Array, Array, Array]]:
    width, delimiter, is_first = 0, None, True
    for batch in file.batches():
        lines = batch.after(int(is_first and not _NUMBER.search(batch.texts[0])))
        is_first = False
        if not lines.texts:
            continue
        if not width:
            delimiter = next((mark for mark in ",;" if mark in lines.texts[0]), None)
            width = len(lines.texts[0].split(delimiter))
        is_weighted = width > 2
        wanted = "two node numbers" + " and a weight" * is_weighted
        found = lines.parse(WEIGHTED_EDGE if is_weighted else EDGE, 1, wanted, delimiter)[:, 0]
        for at in np.flatnonzero((found["i"] < 0) | (found["j"] < 0))[:1]:
            raise lines.error(int(at), "nodes are numbered from 0")
        yield found["i"], found["j"], found["value"] if is_weighted else np.ones(len(found))
