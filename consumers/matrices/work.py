"""A monitor's computation on one matrix, and the summary of its result."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from consumers.core.messages.common import Json
from consumers.matrices.chunk import Chunk
from sketches.matrices import Cur, Product
from sketches.matrices.extension import Matrix

Outcome = tuple[Json, dict[str, Matrix]]  # The fields that its kind of result adds, and its arrays.
TRIPLE = np.dtype([("i", "<i8"), ("j", "<i8"), ("value", "<f8")])
NO_BETTER = "a bound no better than the zero matrix"
_FAIR_ERROR, _POOR_ERROR = 0.1, 0.5  # Errors, as shares of the norm.
_SPARSE = 0.2  # The share of non-zeros below which a sparse sample is much the larger.


class Work(ABC):
    """One matrix's computation. Its methods raise ValueError if the matrix is invalid."""

    sketch: Any

    @property
    def nbytes(self) -> int:
        return int(self.sketch.nbytes)

    @abstractmethod
    def take(self, digest: bytes) -> None:
        """The first pass: add what `MatrixMethod.digest` made of a chunk."""

    def end_pass(self, entries: int) -> bool:
        """End a pass over chunks with `entries` values in all. True if another pass is needed."""
        return False

    def retake(self, chunk: Chunk) -> None:
        """Add a chunk that is read again, in a pass after the first."""
        self.sketch.update(chunk.values, chunk.header.row, chunk.header.column)

    def catch_up(self, budget: int) -> int:
        """Do deferred work up to about `budget`, and give its cost in values. 0 if none waits."""
        return 0

    def save(self) -> list[bytes]:
        return [self.sketch.to_bytes()]

    @abstractmethod
    def result(self) -> Outcome: ...


def approximation_fields(summary: str, found: Cur | Product, otherwise: str) -> Json:
    """`otherwise` is the advice for a poor result that sparse storage would not help."""
    advice = {}
    if found.error > _FAIR_ERROR * found.norm and isinstance(found.C, np.ndarray):
        if np.count_nonzero(found.C) < _SPARSE * found.C.size:
            advice["advice"] = "This matrix is sparse: sparse = true fits far more in this memory."
        elif found.vacuous and found.error > _POOR_ERROR * found.norm:
            advice["advice"] = otherwise
    elif found.error > _POOR_ERROR * found.norm:
        advice["advice"] = otherwise
    return advice | {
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
