"""Which few columns and rows stand for the whole matrix?"""

from typing import Annotated

import msgspec
import numpy as np
from msgspec import Meta

from consumers.matrices.chunk import Chunk, Header
from consumers.matrices.monitor import MatrixConfig, MatrixMonitor
from consumers.matrices.work import NO_BETTER, Outcome, Work, approximation_fields, share
from consumers.units import counted
from sketches.matrices._pieces import Norms, Piece
from sketches.matrices.cur import CurSketch, Middle

Draws = Annotated[int, Meta(ge=1, le=2000)]
_NORM_TYPES = ("<i8", "<f8", "<i8", "<f8")


class CurConfig(MatrixConfig, frozen=True, kw_only=True):
    columns: Draws = 100
    rows: Draws = 100
    middle: Middle = "least_squares"


class CurMonitor(MatrixMonitor):
    config_type = CurConfig
    config: CurConfig

    def numbers(self, header: Header) -> float:
        height, width = header.sides
        columns, rows = min(self.config.columns, width), min(self.config.rows, height)
        return height * (columns + 1) + width * (rows + 1)

    def digest(self, chunk: Chunk) -> bytes:
        header = chunk.header
        norms = Piece.of(chunk.values, header.row, header.column, header.shape).norms()
        pairs = zip(norms, _NORM_TYPES, strict=True)
        return msgspec.msgpack.encode([part.astype(kind).tobytes() for part, kind in pairs])

    def work(self, header: Header, saved: list[bytes]) -> Work:
        if saved:
            return _Cur(CurSketch.from_bytes(saved[0]))
        config = self.config
        return _Cur(
            CurSketch(header.sides, config.columns, config.rows, config.middle, config.seed)
        )

    def guarantee(self) -> str:
        factor = CurSketch.factor(self.config.columns, self.config.rows, self.config.middle)
        return f"E‖A − CUR‖₂² at most {factor:.3g} ‖A‖F²" + (
            f" ({NO_BETTER})" if factor >= 1 else ""
        )


class _Cur(Work):
    def __init__(self, sketch: CurSketch) -> None:
        self.sketch = sketch

    def take(self, digest: bytes) -> None:
        parts = map(np.frombuffer, msgspec.msgpack.decode(digest), _NORM_TYPES)
        self.sketch._add_norms(Norms(*parts))

    def end_pass(self, entries: int) -> bool:
        return bool(self.sketch.end_pass())

    def result(self) -> Outcome:
        cur = self.sketch.result()
        summary = (
            f"{counted(len(cur.C.T), 'column')} and {counted(len(cur.R), 'row')}, "
            f"Frobenius error {share(cur.error, cur.norm)} of ‖A‖F; "
            f"spectral bound {share(cur.bound, cur.norm)}"
        )
        fields = approximation_fields(summary, cur) | {
            "column_indices": cur.column_indices.tolist(),
            "row_indices": cur.row_indices.tolist(),
        }
        names = "C", "U", "R", "column_indices", "row_indices"
        return fields, {name: getattr(cur, name) for name in names}
