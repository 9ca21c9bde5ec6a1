"""What the monitors of a matrix stream share."""

from typing import ClassVar

from consumers.core.allocator import share_one_heap
from consumers.core.format import Format
from consumers.core.merger import Merger, MergerContext
from consumers.core.monitor import Cost
from consumers.matrices.base import MatrixConfig, MatrixMethod
from consumers.matrices.format import MatrixChunks
from consumers.matrices.merger import MatrixMerger
from consumers.matrices.reader import MatrixReader


class MatrixMonitor(MatrixMethod):
    format_type = MatrixChunks
    reader_type = MatrixReader
    adjustable: ClassVar[tuple[str, ...]] = ("timeout", "retention", "memory_mb")

    def __init__(self, config: MatrixConfig, source: Format) -> None:
        super().__init__(config, source)
        share_one_heap()

    def merger(self, context: MergerContext, saved: bytes | None) -> Merger:
        return MatrixMerger(self, context, saved)

    def cost(self) -> Cost:
        return Cost(self.memory, "matrix, at most", self.guarantee())
