"""Which chunks of a matrix have come, where they lie in the topic, and what is missing."""

from collections import Counter
from itertools import pairwise
from typing import NamedTuple

import msgspec

from consumers.matrices.bodies import ChunkRead
from consumers.matrices.chunk import ChunkHeader

_LISTED = 10
# A block's (row, column, height, width), or a part's (number, 0, 1, 1).
Place = tuple[int, int, int, int]


class ChunkEntry(NamedTuple):
    partition: int
    offset: int
    checksum: int
    entries: int


class Ledger(msgspec.Struct, array_like=True):
    first: ChunkHeader
    parts: int | None = None
    chunks: dict[Place, ChunkEntry] = {}
    # Cells covered. A float, and so only a first check, since the count can exceed 64 bits.
    area: float = 0

    def add(self, note: ChunkRead) -> bool:
        """False for a repeat. Raises ValueError if the chunk contradicts an earlier one."""
        header, first = note.header, self.first
        for name in ("shape", "split", "graph"):
            if (mine := getattr(first, name)) != (theirs := getattr(header, name)):
                low, high = sorted(map(_show, (mine, theirs)))
                raise ValueError(f'its chunks disagree on "{name}": {low} and {high}')
        if (header.size is None) != (first.size is None):
            raise ValueError("it mixes numbered parts of triples with columns, rows or blocks")
        if self.parts and header.parts and self.parts != header.parts:
            low, high = map(str, sorted((self.parts, header.parts)))
            raise ValueError(f'its chunks disagree on "parts": {low} and {high}')
        place = (
            (header.row, header.column, *header.size)
            if header.size
            else (header.part or 0, 0, 1, 1)
        )
        known, learned_parts = self.chunks.get(place), header.parts and not self.parts
        self.parts = self.parts or header.parts
        if known and known.checksum != note.checksum:
            raise ValueError(
                f"{self._name(place)} came twice with different values. "
                'Give each new matrix its own id or "revision"'
            )
        if not known:
            self.chunks[place] = ChunkEntry(
                note.partition, note.offset, note.checksum, note.entries
            )
            self.area += float(place[2] * place[3])
        return not known or bool(learned_parts)

    def is_complete(self) -> bool:
        """Whether the chunks cover the matrix. Raises ValueError if they cover it but overlap."""
        height, width = self._extent()
        if (
            not height
            or self.area < height * width * (1 - 1e-9)
            or self._covered() < height * width
        ):
            return False
        if self._first_gap_or_overlap():
            if self.parts:
                raise ValueError(f"it has {self.parts} parts, but part {max(self.chunks)[0]} came")
            raise ValueError("its chunks overlap; a repeat must be cut as the original was")
        return True

    def missing(self) -> str:
        """A sentence that names what has not come."""
        height, width = self._extent()
        places = list(self.chunks)
        if self.first.size is None:
            gaps = _gaps([(p[0], 1) for p in places], height or max(places)[0] + 1)
            last = "" if height else 'the last part, which gives "parts"'
            return "missing " + " and ".join(filter(None, [gaps and f"parts {gaps}", last]))
        if all(place[2] == height for place in places):
            return f"missing columns {_gaps([(p[1], p[3]) for p in places], width)}"
        if all(place[3] == width for place in places):
            return f"missing rows {_gaps([(p[0], p[2]) for p in places], height)}"
        row, column = self._first_gap_or_overlap() or (0, 0)
        count = height * width - self._covered()
        return f"missing {count:,} cells, the first at row {row}, column {column}"

    def overlaps(self) -> bool:
        """Whether the chunks of an unfinished matrix may share a cell."""
        width = self._extent()[1]
        axis = 0 if all(place[3] == width for place in self.chunks) else 1
        # Within one band of columns, or of rows, chunks may be stacked.
        bands: dict[tuple[int, int], list[tuple[int, int]]] = {}
        for p in self.chunks:
            bands.setdefault((p[axis], p[2 + axis]), []).append((p[1 - axis], p[3 - axis]))
        return any(map(_collide, [list(bands), *bands.values()]))

    def _extent(self) -> tuple[int, int]:
        return self.first.sides if self.first.size else (self.parts or 0, 1)

    def _covered(self) -> int:
        return sum(place[2] * place[3] for place in self.chunks)

    def _first_gap_or_overlap(self) -> tuple[int, int] | None:
        """The first cell that is not covered exactly once.

        Rectangles tile another exactly when their corners, with alternating signs, cancel its own.
        """
        corners: Counter[tuple[int, int]] = Counter()
        signed = [(-1, (0, 0, *self._extent())), *((1, place) for place in self.chunks)]
        for sign, (row, column, height, width) in signed:
            corners[row, column] += sign
            corners[row + height, column] -= sign
            corners[row, column + width] -= sign
            corners[row + height, column + width] += sign
        return min((corner for corner, count in corners.items() if count), default=None)

    def _name(self, place: Place) -> str:
        if self.first.size is None:
            return f"part {place[0]}"
        return f"the chunk at row {place[0]}, column {place[1]}"


def _show(value: object) -> str:
    return msgspec.json.encode(value).decode()


def _collide(runs: list[tuple[int, int]]) -> bool:
    return any(start + size > after for (start, size), (after, _) in pairwise(sorted(runs)))


def _gaps(runs: list[tuple[int, int]], end: int) -> str:
    """The ranges below `end` that no (start, length) covers, such as "3, 10-19"."""
    gaps, reached = [], 0
    for start, length in [*sorted(run for run in runs if run[0] < end), (end, 0)]:
        if start > reached:
            gaps.append(str(reached) if start == reached + 1 else f"{reached}-{start - 1}")
        reached = max(reached, start + length)
    more = f" and {len(gaps) - _LISTED:,} more ranges" if len(gaps) > _LISTED else ""
    return ", ".join(gaps[:_LISTED]) + more
