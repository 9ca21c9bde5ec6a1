"""A monitor's computation on one matrix, and the words for its result."""

from abc import ABC, abstractmethod
from typing import Any

from consumers.matrices.chunk import Chunk
from consumers.stages.merger import Json
from sketches._native import Array
from sketches.matrices import Cur, Product

Outcome = tuple[Json, dict[str, Array]]  # A result's own fields, with a `summary`, and its arrays.
NO_BETTER = "a bound no better than the zero matrix"


class Work(ABC):
    """It raises ValueError if the matrix is at fault."""

    sketch: Any

    @property
    def nbytes(self) -> int:
        return int(self.sketch.nbytes)

    @abstractmethod
    def take(self, digest: bytes) -> None:
        """The first pass: add what `MatrixMonitor.digest` made of a chunk."""

    def end_pass(self, entries: int) -> bool:
        """All chunks, which hold this many values, have been given. True to get them again."""
        return False

    def retake(self, chunk: Chunk) -> None:
        """A later pass."""
        self.sketch.update(chunk.values, chunk.header.row, chunk.header.column)

    def save(self) -> list[bytes]:
        return [self.sketch.to_bytes()]

    @abstractmethod
    def result(self) -> Outcome: ...


def approximation_fields(summary: str, found: Cur | Product) -> Json:
    return {
        "summary": summary + (f" ({NO_BETTER})" if found.vacuous else ""),
        "bound": found.bound,
        "vacuous": found.vacuous,
        "measured_error": found.error,
        "norm": found.norm,
    }


def share(part: float, whole: float) -> str:
    percent = 100 * part / whole if whole else 0
    if percent < 0.001:  # What is left is rounding, which depends on the order of the chunks.
        return "0%"
    return f"{percent:.3g}%" if percent < 100 else f"{percent:,.0f}%"
