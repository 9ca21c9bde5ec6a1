"""What the monitors of a matrix stream share."""

from pathlib import Path
from typing import TYPE_CHECKING, ClassVar

import msgspec

from consumers.formats.base import Format
from consumers.matrices.allocator import share_one_heap
from consumers.matrices.base import MatrixConfig, MatrixMethod
from consumers.matrices.base import Seed as Seed
from consumers.matrices.collector import Collector
from consumers.matrices.format import MatrixChunks
from consumers.matrices.merger import MatrixMerger
from consumers.matrices.reader import MatrixReader
from consumers.messages.matrices import MatrixFailure
from consumers.monitors.base import Cost
from consumers.stages.merger import Json, Merger, MergerContext

if TYPE_CHECKING:
    from rich.console import RenderableType


class MatrixMonitor(MatrixMethod):
    format_type = MatrixChunks
    reader_type = MatrixReader
    adjustable: ClassVar[tuple[str, ...]] = ("timeout", "retention", "memory_mb")

    def __init__(self, config: MatrixConfig, source: Format) -> None:
        super().__init__(config, source)
        self._collector = Collector()
        share_one_heap()

    def merger(self, context: MergerContext, saved: bytes | None) -> Merger:
        return MatrixMerger(self, context, saved)

    def cost(self) -> Cost:
        return Cost(self.memory, "matrix, at most", self.guarantee())

    def collect(self, message: Json, out_dir: Path | None) -> Json | None:
        window = f"-{message['window']['start']}" if "window" in message else ""
        return self._collector.collect(message, message["matrix"] + window, out_dir)

    def render(self, message: Json) -> "RenderableType":
        from consumers.matrices.rendering import render

        kind = MatrixFailure if "error" in message else self.result_type
        return render(msgspec.convert(message, kind), message.get("file"))
