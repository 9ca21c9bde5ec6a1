"""The second frequency moment (Alon, Matias and Szegedy, in Thorup and Zhang's bucketed form)."""

import math

from sketches._signed import SignedTable, median_rows
from sketches.base import Estimate, plain


class F2(SignedTable):
    """Estimates the sum of squared key weights within 1 ± `epsilon`, with probability 1 - `delta`.

    Each row adds a key's weight, with a random sign, to one bucket. A row's sum of squares is
    unbiased with variance at most 2 F2² / width, and the answer is the median of the rows.
    Weights may be negative.

    >>> moment = F2()
    >>> moment.update(["a", "b", "a"], weights=[5, 4, -2])
    >>> moment.estimate().estimate
    25
    """

    _KIND = "f2"

    def __init__(self, epsilon: float = 0.1, delta: float = 0.05, *, seed: int = 0) -> None:
        super().__init__(epsilon, delta, seed)

    def estimate(self) -> Estimate:
        least = value = most = self._squares()
        if slack := self._rounding():
            least, most = max(math.sqrt(value) - slack, 0) ** 2, (math.sqrt(value) + slack) ** 2
        lower, upper = least / (1 + self._epsilon), most / (1 - self._epsilon)
        return Estimate(plain(value), plain(lower), plain(upper), 1 - self._delta)

    def _shape(self) -> tuple[int, float]:
        rows, failure = median_rows(self._delta)
        return rows, 2 / failure / self._epsilon / self._epsilon
