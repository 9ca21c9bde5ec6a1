"""Which mix of the columns comes closest to the last one?"""

import math

import numpy as np

from consumers.core.config.section import Probability
from consumers.core.messages.matrices import LeastSquaresResult
from consumers.core.units import counted
from consumers.matrices.base import MatrixConfig
from consumers.matrices.chunk import ChunkHeader, decode
from consumers.matrices.monitor import MatrixMonitor
from consumers.matrices.work import Outcome, Work, share
from sketches.matrices.least_squares import LeastSquares

_MAX_UNKNOWNS = 30_000  # The coefficients must fit one message.


class LeastSquaresConfig(MatrixConfig, frozen=True, kw_only=True):
    epsilon: Probability = 0.1
    delta: Probability = 0.1


class LeastSquaresMonitor(MatrixMonitor):
    config_type = LeastSquaresConfig
    result_type = LeastSquaresResult
    question = "least-squares fits in {stream}"
    config: LeastSquaresConfig

    def numbers(self, header: ChunkHeader) -> float:
        rows, width = header.sides
        if not 1 <= width - 1 <= _MAX_UNKNOWNS:
            raise ValueError(
                f"least squares takes 1 to {_MAX_UNKNOWNS:,} columns and then the target, "
                f"and this matrix is {rows:,} × {width:,}"
            )
        height = LeastSquares._height(width - 1, self.config.epsilon, self.config.delta, rows)
        return width * (height + width + LeastSquares._CHECK_ROWS)

    def work(self, header: ChunkHeader, saved: list[bytes]) -> Work:
        if saved:
            return _Fit(LeastSquares.from_bytes(saved[0]))
        (rows, width), config = header.sides, self.config
        return _Fit(LeastSquares(width - 1, config.epsilon, config.delta, rows, config.seed))

    def guarantee(self) -> str:
        factor = (1 + self.config.epsilon) / (1 - self.config.epsilon)
        return f"squared residual within {factor:.3g} times the least"


class _Fit(Work):
    def __init__(self, sketch: LeastSquares) -> None:
        self.sketch = sketch

    def take(self, digest: bytes) -> None:
        chunk = decode(digest)
        self.sketch.update(chunk.values, row=chunk.header.row, column=chunk.header.column)

    def result(self) -> Outcome:
        fit = self.sketch.result()
        if not np.isfinite([*fit.coefficients, fit.residual]).all():
            raise ValueError("its coefficients are too large for double precision")
        count = len(fit.coefficients)
        summary = counted(count, "coefficient") + (
            f" of rank {fit.rank:,}" if fit.rank < count else ""
        )
        summary += f", residual {share(fit.residual, fit.norm)} of ‖b‖; "
        if fit.factor == 1:
            summary += "exact"
        else:
            summary += f"its square is within {fit.factor:.3g} times the least"
            sure = math.floor(100 * fit.confidence + 1e-9)
            summary += f" with {sure}% confidence" if sure else " as a rule, unproven at this size"
        if fit.factor * fit.residual**2 >= fit.norm**2:
            summary += " (a bound no better than all zeros)"
        fields = {
            "summary": summary,
            "coefficients": fit.coefficients.tolist(),
            "bound": fit.factor,
            "confidence": fit.confidence,
            "vacuous": fit.vacuous,
            "residual": fit.residual,
            "norm": fit.norm,
            "rank": fit.rank,
        }
        return fields, {}
