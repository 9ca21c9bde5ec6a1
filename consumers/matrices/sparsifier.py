"""Which few rows, or edges, behave like all of them?"""

import math

import msgspec
import numpy as np
from scipy import sparse

from consumers.core.config.section import Probability
from consumers.core.messages.matrices import SparsifierResult
from consumers.core.messages.sparsifiers import describe, guarantee
from consumers.matrices.base import MatrixConfig
from consumers.matrices.chunk import Chunk, ChunkHeader, decode
from consumers.matrices.monitor import MatrixMonitor
from consumers.matrices.work import TRIPLE, Outcome, Work
from sketches.matrices.graph import GraphSparsifier
from sketches.matrices.sparsifier import RowSparsifier, oversampling

_BAND_SHARE = 8  # Of the memory, for triples that are being sorted into rows.


class SparsifierConfig(MatrixConfig, frozen=True, kw_only=True):
    epsilon: Probability = 0.3
    delta: Probability = 0.1
    graph: bool | None = None  # By default, as the chunks say.


class SparsifierMonitor(MatrixMonitor):
    config_type = SparsifierConfig
    result_type = SparsifierResult
    question = "sparsifiers in {stream}"
    config: SparsifierConfig

    def numbers(self, header: ChunkHeader) -> float:
        height, width = header.sides
        if self._is_graph(header):
            if height != width:
                raise ValueError(
                    f"a graph's matrix is square, and this one is {height:,} × {width:,}"
                )
            return 0  # It grows with the edges, and is checked as they come.
        rank = min(height, width)
        kept = min(height, rank * oversampling(rank, self.config.epsilon, self.config.delta))
        return width * (kept + 2 * rank)

    def digest(self, chunk: Chunk) -> bytes:
        header = chunk.header
        return chunk.encode() if self._is_graph(header) or header.is_whole("rows") else b""

    def work(self, header: ChunkHeader, saved: list[bytes]) -> Work:
        return (_GraphWork if self._is_graph(header) else _RowsWork)(self, header, saved)

    def guarantee(self) -> str:
        return guarantee(self.config.epsilon, self.config.delta)

    def _is_graph(self, header: ChunkHeader) -> bool:
        return header.graph if self.config.graph is None else self.config.graph


class _GraphWork(Work):
    def __init__(self, monitor: SparsifierMonitor, header: ChunkHeader, saved: list[bytes]) -> None:
        config = self._config = monitor.config
        self.sketch = GraphSparsifier(config.epsilon, config.delta, config.seed)
        if saved:
            self.sketch = GraphSparsifier.from_bytes(saved[0])

    def take(self, digest: bytes) -> None:
        self.sketch.update(*decode(digest).triples())

    def result(self) -> Outcome:
        graph, config = self.sketch.result(), self._config
        counts = "edges", len(graph.edges), graph.total_edges
        fields = describe(*counts, graph.lowest, graph.highest, config.epsilon, config.delta)
        return fields | {"nodes": graph.nodes}, {"edges": graph.edges, "weights": graph.weights}


class _SparsifierProgress(msgspec.Struct, array_like=True):
    is_cut: bool = False
    bands: int = 0  # 0 unless rows are being put together.
    band: int = 0


class _RowsWork(Work):
    """Leverage needs whole rows. If chunks split rows, each pass collects one band of them."""

    def __init__(self, monitor: SparsifierMonitor, header: ChunkHeader, saved: list[bytes]) -> None:
        self._config = monitor.config
        self._shape, self._band_bytes = header.sides, monitor.memory // _BAND_SHARE
        self.sketch = RowSparsifier.from_bytes(saved[0]) if saved else self._new_sketch()
        self._progress = (
            msgspec.msgpack.decode(saved[1], type=_SparsifierProgress)
            if saved
            else _SparsifierProgress()
        )
        self._held = bytearray(saved[2] if saved else b"")

    @property
    def nbytes(self) -> int:
        return super().nbytes + len(self._held)

    def take(self, digest: bytes) -> None:
        self._progress.is_cut |= not digest
        if not self._progress.is_cut:
            self.retake(decode(digest))

    def retake(self, chunk: Chunk) -> None:
        progress = self._progress
        if not progress.is_cut:
            super().retake(chunk)
            return
        i, j, values = chunk.triples()
        wanted = i % progress.bands == progress.band
        self._held += np.rec.fromarrays([i[wanted], j[wanted], values[wanted]], TRIPLE).tobytes()

    def end_pass(self, entries: int) -> bool:
        progress = self._progress
        if progress.is_cut and not progress.bands:
            progress.bands = max(math.ceil(entries * TRIPLE.itemsize / self._band_bytes), 1)
            self.sketch = self._new_sketch()
            return True
        if progress.is_cut:
            held, self._held = np.frombuffer(self._held, TRIPLE), bytearray()
            self.sketch.update(
                sparse.coo_array((held["value"], (held["i"], held["j"])), self._shape)
            )
            progress.band = (progress.band + 1) % progress.bands
        return progress.band > 0 or self.sketch.end_pass()

    def save(self) -> list[bytes]:
        return [*super().save(), msgspec.msgpack.encode(self._progress), bytes(self._held)]

    def result(self) -> Outcome:
        rows, config = self.sketch.result(), self._config
        counts = "rows", len(rows.indices), self._shape[0]
        fields = describe(*counts, rows.lowest, rows.highest, config.epsilon, config.delta)
        return fields, {"B": rows.B, "indices": rows.indices, "scales": rows.scales}

    def _new_sketch(self) -> RowSparsifier:
        config = self._config
        return RowSparsifier(self._shape[1], config.epsilon, config.delta, config.seed)
