"""The key that holds most of the weight, if there is one (Boyer and Moore's vote, weighted)."""

import math
from typing import Any, Self

import numpy as np

from sketches._cells import CELL_BYTES
from sketches._codec import Reader, Writer
from sketches._keys import NO_KEYS, Keys, KeysLike, WeightsLike, weighted_keys
from sketches._native import Array, kernel, u64
from sketches.base import Item, Sketch, plain, rounding


class Majority(Sketch):
    """Keeps one candidate. A key with more than half of the weight is always that candidate.

    The converse does not hold: a candidate is a majority for certain only if it is `confirmed`.

    >>> vote = Majority()
    >>> vote.update(["a", "b", "a"])
    >>> vote.candidate().key, vote.confirmed
    ('a', True)
    """

    _KIND = "majority"

    def __init__(self) -> None:
        self._key = NO_KEYS
        self._lead = 0.0  # The candidate's weight that has not been paired off with another key's.
        self._seen = 0.0  # Its weight since it became the candidate.
        self._total = 0.0
        self._additions = 0

    @property
    def total(self) -> float:
        """The sum of all weights."""
        return plain(self._total)

    @property
    def confirmed(self) -> bool:
        """Whether the candidate certainly has more than half of the weight."""
        candidate = self.candidate()
        return candidate is not None and candidate.lower > self._total / 2

    @property
    def nbytes(self) -> int:
        return 32 + CELL_BYTES * max(self._key.width, 1)

    @property
    def _key_slots(self) -> int:
        return 1

    def update(self, keys: KeysLike, weights: WeightsLike = None) -> None:
        batch, amounts = weighted_keys(keys, weights)
        self._key.require_same_width(batch)
        holder = self._key.hashes[0] if len(self._key) else u64(0)
        row, self._lead, self._seen, self._total = _vote(
            holder, self._lead, self._seen, self._total, batch.hashes, amounts
        )
        self._additions += len(batch)
        if row >= 0:
            self._key = self._key.gather(batch, np.array([~row]))

    def candidate(self) -> Item | None:
        """The only key that can have a majority, with bounds on its weight; None if none can."""
        slack = rounding(self._total, self._additions)
        if not len(self._key) or self._lead + slack == 0:
            return None
        lower, upper = max(self._seen - slack, 0), (self._total + self._lead) / 2 + slack
        upper = max(upper, self._seen)
        return Item(self._key.value(0), plain(self._seen), plain(lower), plain(upper))

    def _parameters(self) -> dict[str, Any]:
        return {}

    def _merge(self, other: Self) -> None:
        self._key.require_same_width(other._key)
        if self._key.hashes.tolist() == other._key.hashes.tolist():
            self._lead += other._lead
            self._seen += other._seen
        else:
            if other._merge_priority() > self._merge_priority():
                self._key, self._seen = other._key, other._seen
            self._lead = abs(self._lead - other._lead)
        self._total += other._total
        self._additions += other._additions

    def _merge_priority(self) -> tuple[float, float, list[int]]:
        return self._lead, self._seen, self._key.hashes.tolist()

    def _write(self, out: Writer) -> None:
        out.integer(self._additions)
        for number in (self._lead, self._seen, self._total):
            out.number(number)
        self._key.write(out)

    @classmethod
    def _read(cls, source: Reader) -> Self:
        sketch = cls()
        sketch._additions = source.integer()
        numbers = sketch._lead, sketch._seen, sketch._total = [source.number() for _ in range(3)]
        sketch._key = Keys.read(source)
        source.require(
            all(0 <= number < math.inf for number in numbers)
            and len(sketch._key) == (sketch._total > 0),
            "a counter is impossible",
        )
        return sketch


@kernel
def _vote(
    holder: Any, lead: float, seen: float, total: float, hashes: Array, weights: Array
) -> tuple[int, float, float, float]:
    """Also gives the row at which the candidate last changed, or -1."""
    changed = -1
    for row in range(len(hashes)):
        weight = weights[row]
        total += weight
        same = (hashes[row] == holder) & (seen > 0)
        lead += weight if same else -weight
        seen += weight if same else 0.0
        if lead < 0:
            holder, lead, seen, changed = hashes[row], -lead, weight, row
    return changed, lead, seen, total
