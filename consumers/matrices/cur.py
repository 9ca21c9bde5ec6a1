"""Which few columns and rows stand for the whole matrix?"""

from typing import Annotated

import msgspec
import numpy as np
from msgspec import Meta

from consumers.core.messages.matrices import CurResult
from consumers.core.units import counted
from consumers.matrices.base import MatrixConfig
from consumers.matrices.chunk import Chunk, ChunkHeader
from consumers.matrices.monitor import MatrixMonitor
from consumers.matrices.work import NO_BETTER, Outcome, Work, approximation_fields, share
from sketches.matrices.cur import CurSketch, Middle
from sketches.matrices.extension import Norms, Piece, column_entries
from sketches.matrices.sparse_cur import SparseCurSketch

Draws = Annotated[int, Meta(ge=1, le=2000)]
_DIGEST_TYPES = ("<i8", "<f8", "<i8", "<f8", "<i8", "<i8")  # Norms, and counts if it is sparse.


class CurConfig(MatrixConfig, frozen=True, kw_only=True):
    columns: Draws = 100
    rows: Draws = 100
    middle: Middle = "least_squares"
    sparse: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.sparse and self.middle == "sampled":
            raise ValueError('sparse = true needs middle = "least_squares"')


class CurMonitor(MatrixMonitor):
    config_type = CurConfig
    result_type = CurResult
    question = "CUR decompositions in {stream}"
    config: CurConfig

    def max_bytes(self, header: ChunkHeader) -> int:
        height, width = header.sides
        # A full column and row take twice their dense size and three numbers, and must fit.
        least = 2 * (height + width) + 3
        return self.sample_bytes(
            max(height * self.config.columns + width * self.config.rows, least)
        )

    def numbers(self, header: ChunkHeader) -> float:
        height, width = header.sides
        if self.config.sparse:
            return self.max_bytes(header) / 8 + 2 * (height + width)
        columns, rows = min(self.config.columns, width), min(self.config.rows, height)
        return height * (columns + 1) + width * (rows + 1)

    def digest(self, chunk: Chunk) -> bytes:
        header = chunk.header
        piece = Piece.of(chunk.values, header.row, header.column, header.shape)
        counts = (column_entries(piece.T), column_entries(piece)) if self.config.sparse else ()
        pairs = zip([*piece.norms(), *counts], _DIGEST_TYPES, strict=False)
        return msgspec.msgpack.encode([part.astype(kind).tobytes() for part, kind in pairs])

    def work(self, header: ChunkHeader, saved: list[bytes]) -> Work:
        config = self.config
        if saved:
            return _Cur((SparseCurSketch if config.sparse else CurSketch).from_bytes(saved[0]))
        if config.sparse:
            return _Cur(
                SparseCurSketch(header.sides, max_bytes=self.max_bytes(header), seed=config.seed)
            )
        return _Cur(
            CurSketch(header.sides, config.columns, config.rows, config.middle, config.seed)
        )

    def guarantee(self) -> str:
        if self.config.sparse:
            return "E‖A − CUR‖₂² at most 2‖A‖F² / √n, for the n columns and rows that fit"
        factor = CurSketch.factor(self.config.columns, self.config.rows, self.config.middle)
        return f"E‖A − CUR‖₂² at most {factor:.3g} ‖A‖F²" + (
            f" ({NO_BETTER})" if factor >= 1 else ""
        )


class _Cur(Work):
    def __init__(self, sketch: CurSketch | SparseCurSketch) -> None:
        self.sketch = sketch

    def take(self, digest: bytes) -> None:
        parts = list(map(np.frombuffer, msgspec.msgpack.decode(digest), _DIGEST_TYPES))
        self.sketch._add_norms(Norms(*parts[:4]), *parts[4:])

    def end_pass(self, entries: int) -> bool:
        return bool(self.sketch.end_pass())

    def result(self) -> Outcome:
        cur = self.sketch.result()
        summary = (
            f"{counted(len(cur.column_indices), 'column')} and "
            f"{counted(len(cur.row_indices), 'row')}, "
            f"Frobenius error {share(cur.error, cur.norm)} of ‖A‖F; "
            f"spectral bound {share(cur.bound, cur.norm)}"
        )
        advice = "This matrix is far from low rank. Raise columns and rows."
        fields = approximation_fields(summary, cur, advice) | {
            "column_indices": cur.column_indices.tolist(),
            "row_indices": cur.row_indices.tolist(),
        }
        names = "C", "U", "R", "column_indices", "row_indices"
        return fields, {name: getattr(cur, name) for name in names}
