"""In which directions do the columns mostly lie, and which columns lie far from them?"""

import math
from typing import Annotated, Literal

import msgspec
import numpy as np
from msgspec import Meta
from scipy import sparse

from consumers.core.messages.matrices import FrequentDirectionsResult, Outlier
from consumers.core.units import counted
from consumers.matrices.base import MatrixConfig
from consumers.matrices.chunk import Chunk, ChunkHeader
from consumers.matrices.monitor import MatrixMonitor
from consumers.matrices.outliers import find_outliers
from consumers.matrices.work import TRIPLE, Outcome, Work, share
from sketches.extension import Array
from sketches.matrices import Directions, FrequentDirections
from sketches.matrices.extension import Matrix, Piece

_BAND_SHARE = 8  # Of the memory, for triples that are being sorted into columns.
_COMPONENTS = 10
_SPEEDUP = 50  # Updating this many numbers of the sketch takes as long as reading one value.
_WHOLE = b"whole"


class FrequentDirectionsConfig(MatrixConfig, frozen=True, kw_only=True):
    directions: Annotated[int, Meta(ge=1, le=2000)] = 50
    components: Annotated[int, Meta(ge=1, le=2000)] | None = None
    observations: Literal["columns", "rows"] = "columns"
    center: bool = False
    threshold: Annotated[float, Meta(gt=0, le=1e9)] = 6.0
    top: Annotated[int, Meta(ge=1, le=1000)] = 20

    def __post_init__(self) -> None:
        super().__post_init__()
        if (self.components or 0) > self.directions:
            raise ValueError(
                f"components cannot be more than directions, which is {self.directions}"
            )


class FrequentDirectionsMonitor(MatrixMonitor):
    config_type = FrequentDirectionsConfig
    result_type = FrequentDirectionsResult
    question = "principal directions in {stream}"
    adjustable = (*MatrixMonitor.adjustable, "threshold", "top")
    config: FrequentDirectionsConfig

    def sides(self, header: ChunkHeader) -> tuple[int, int]:
        """The length of an observation, and their number."""
        height, width = header.sides
        return (height, width) if self.config.observations == "columns" else (width, height)

    def components(self, length: int) -> int:
        """How many directions to report.

        The default is at most half of `length`, so that outliers have dimensions left to differ in.
        """
        default = min(_COMPONENTS, self.config.directions, max(length // 2, 1))
        return min(self.config.components or default, length)

    def numbers(self, header: ChunkHeader) -> float:
        length, count = self.sides(header)
        sketch = length * (2 * min(self.config.directions, length) + 1)
        return sketch + count * (self.components(length) + 2)

    def digest(self, chunk: Chunk) -> bytes:
        return _WHOLE if chunk.header.is_whole(self.config.observations) else b""

    def work(self, header: ChunkHeader, saved: list[bytes]) -> Work:
        return _Directions(self, header, saved)

    def guarantee(self) -> str:
        return f"‖AAᵀ − BBᵀ‖₂ at most ‖A − Aₖ‖F² / ({self.config.directions} − k), always"


class _DirectionsProgress(msgspec.Struct, array_like=True):
    is_cut: bool = False
    passes: int = 0  # How many passes have ended.
    bands: int = 0  # 0 if chunks go straight to the sketch.
    is_measuring: bool = False
    waiting: int = 0  # How many columns are held and complete.
    given: int = 0  # How many of those the sketch has had.


class _Directions(Work):
    """The sketch depends on the order of the columns, so it is not fed as they happen to arrive.

    Each pass over the topic collects one band of columns, which the sketch then gets in order. If
    chunks hold whole columns and one band is too small for all, it gets them in the order of the
    log instead. A last pass measures each column's distance from the directions.
    """

    def __init__(
        self, monitor: FrequentDirectionsMonitor, header: ChunkHeader, saved: list[bytes]
    ) -> None:
        self._config, self._band_bytes = monitor.config, monitor.memory // _BAND_SHARE
        self._length, self._count = monitor.sides(header)
        self._found: Directions | None = None
        self._columns: Matrix = None  # Held columns that the sketch has yet to be given.
        width = monitor.components(self._length) + 2
        if saved:
            self.sketch = FrequentDirections.from_bytes(saved[0])
            self._progress = msgspec.msgpack.decode(saved[1], type=_DirectionsProgress)
            self._held = bytearray(saved[2])
            self._measures = np.frombuffer(saved[3], "<f8").reshape(-1, width).copy()
        else:
            self.sketch = FrequentDirections(self._length, self._config.directions)
            self._progress, self._held = _DirectionsProgress(), bytearray()
            # For each column, its squared length, its coordinates, and its product with the mean.
            self._measures = np.zeros((0, width), "<f8")

    @property
    def nbytes(self) -> int:
        return super().nbytes + len(self._held) + self._measures.nbytes

    def take(self, digest: bytes) -> None:
        self._progress.is_cut |= digest != _WHOLE

    def retake(self, chunk: Chunk) -> None:
        progress, header = self._progress, chunk.header
        by_rows = self._config.observations == "rows"
        if progress.is_measuring:
            piece = Piece.of(chunk.values, header.row, header.column, header.shape)
            self._measure(piece.T if by_rows else piece)
        elif progress.bands:
            i, j, values = chunk.triples()
            i, j = (j, i) if by_rows else (i, j)
            wanted = j % progress.bands == progress.passes - 1
            self._hold(i[wanted], j[wanted] // progress.bands, values[wanted])
        else:
            columns = chunk.values.T if by_rows else chunk.values
            if sparse.issparse(columns):
                self._hold(columns.row, columns.col, columns.data)
                progress.waiting = columns.shape[1]
            else:
                self.sketch.update(columns)

    def catch_up(self, budget: int) -> int:
        """A sparse column costs as much as a dense one, so held columns may take many steps."""
        progress = self._progress
        if not progress.waiting:
            return 0
        if self._columns is None:
            held = np.frombuffer(bytes(self._held), TRIPLE)
            shape = self._length, progress.waiting
            self._columns = sparse.csc_array((held["value"], (held["i"], held["j"])), shape)
        each = max(self._length * min(self._config.directions, self._length) // _SPEEDUP, 1)
        filled = progress.given + np.flatnonzero(np.diff(self._columns.indptr[progress.given :]))
        count = min(budget // each + 1, len(filled))
        end = int(filled[count]) if count < len(filled) else progress.waiting
        self.sketch.update(self._columns[:, progress.given : end])
        progress.given = end
        if end == progress.waiting:
            self._held, self._columns, progress.waiting, progress.given = bytearray(), None, 0, 0
        return count * each + 1

    def end_pass(self, entries: int) -> bool:
        progress = self._progress
        progress.passes += 1
        if progress.is_measuring:
            self._require_each_cell_once()
            return False
        if progress.passes == 1:
            bands = max(math.ceil(entries * TRIPLE.itemsize / self._band_bytes), 1)
            progress.bands = bands if progress.is_cut or bands == 1 else 0
            return True
        if progress.bands:
            progress.waiting = len(range(progress.passes - 2, self._count, progress.bands))
        if progress.passes > progress.bands:
            progress.is_measuring = True
            self._measures = np.zeros((self._count, self._measures.shape[1]), "<f8")
        return True

    def save(self) -> list[bytes]:
        progress = msgspec.msgpack.encode(self._progress)
        return [*super().save(), progress, bytes(self._held), self._measures.tobytes()]

    def result(self) -> Outcome:
        config, found = self._config, self._directions()
        basis, values = found.directions[:, : self._kept()], found.singular_values[: self._kept()]
        squares, along = self._measures[:, 0], self._measures[:, 1 : 1 + len(values)]
        if config.center:
            # Empty columns stay out of the comparison, as they do when nothing is centred.
            mean, present = found.mean, squares > 0
            shift = mean @ mean - 2 * self._measures[:, -1]
            squares = np.maximum(squares + shift, 0) * present
            along = (along - mean @ basis) * present[:, None]
        outliers = find_outliers(squares, along, config.threshold)
        error = math.sqrt(max(float(squares.sum() - np.sum(along**2)), 0))
        error *= error > 1e-6 * found.norm
        reliable, noun = min(found.reliable, len(values)), config.observations[:-1]
        vouched = "all" if reliable == len(values) else reliable or "none"
        summary = (
            f"{counted(len(values), 'direction')}, Frobenius error {share(error, found.norm)} "
            f"of ‖A‖F; the bound vouches for {vouched}; "
            f"{counted(len(outliers.indices), noun)} far from them"
        )
        farthest = outliers.indices[: config.top].tolist()
        fields = {
            "summary": summary,
            "bound": found.bound,
            "vacuous": found.vacuous,
            "singular_values": values.tolist(),
            "reliable": reliable,
            "measured_error": error,
            "norm": found.norm,
            "cutoff": outliers.cutoff,
            "flagged": len(outliers.indices),
            "outliers": [Outlier(at, float(outliers.distances[at])) for at in farthest],
        }
        if reliable < len(values) and error > found.norm / 2:
            fields["advice"] = (
                "A few directions do not describe this matrix. Raise directions and components; "
                "or, if it is sparse, use product or cur with sparse = true."
            )
        arrays = {"directions": basis, "singular_values": values, "B": found.B, "mean": found.mean}
        return fields, arrays | {"distances": outliers.distances, "outliers": outliers.indices}

    def _hold(self, i: Array, j: Array, values: Array) -> None:
        self._held += np.rec.fromarrays([i, j, values], TRIPLE).tobytes()

    def _directions(self) -> Directions:
        self._found = self._found or self.sketch.result(center=self._config.center)
        return self._found

    def _kept(self) -> int:
        return min(self._measures.shape[1] - 2, len(self._directions().singular_values))

    def _measure(self, piece: Piece) -> None:
        found, kept = self._directions(), self._kept()
        self._measures[piece.columns, 0] += piece.column_norms()
        self._measures[piece.columns, 1 : 1 + kept] += (
            piece.values.T @ found.directions[piece.rows, :kept]
        )
        self._measures[piece.columns, -1] += piece.values.T @ found.mean[piece.rows]

    def _require_each_cell_once(self) -> None:
        if not math.isclose(self._measures[:, 0].sum(), self.sketch._state["total"], rel_tol=1e-9):
            raise ValueError("a cell was given more than once")
