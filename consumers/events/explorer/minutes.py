"""The exact weight that flowed in each minute, of all records, sampled or not."""

from collections.abc import Sequence

import numpy as np

from consumers.core.units import MINUTE
from consumers.events.durations import LOOK_BACK_MS
from sketches.extension import Array, kernel

_REACH = LOOK_BACK_MS // MINUTE + 2
_STORED = np.dtype("<f8")


class MinuteTotals:
    """Of the records that are dated in one minute. They are added in the log's order."""

    def __init__(self, weights: int) -> None:
        # By minutes back: what lies in that minute alone, and in each minute from there forward.
        self._parts, self._wholes = np.zeros((2, _REACH, weights))
        self.longest_ms = 0

    def add(self, offsets_ms: Array, lengths_ms: Array, weights: Array) -> None:
        """`offsets_ms` are from the start of the minute, and `weights` is [weight, row]."""
        _add(self._parts, self._wholes, offsets_ms, lengths_ms, weights)
        self.longest_ms = max(self.longest_ms, int(lengths_ms.max()))

    def to_bytes(self) -> bytes:
        totals = self._parts.copy()
        totals[1:] += self._wholes[:0:-1].cumsum(axis=0)[::-1]
        count = int(np.flatnonzero(totals[:, -1]).max(initial=0)) + 1
        return totals[:count][::-1].astype(_STORED).tobytes()


def read_minutes(data: bytes, weights: int) -> Array:
    """[minute, weight], oldest first, up to the end of their block."""
    return np.frombuffer(data, _STORED).reshape(-1, weights)


def joined_minutes(parts: Sequence[tuple[int, bytes]], weights: int, end_ms: int) -> bytes:
    """Each part comes with the end of its own block."""
    read = [((end_ms - ms) // MINUTE, read_minutes(data, weights)) for ms, data in parts]
    totals = np.zeros((max(later + len(own) for later, own in read), weights), _STORED)
    for later, own in read:
        totals[len(totals) - later - len(own) : len(totals) - later] += own
    return totals.tobytes()


@kernel
def _add(parts: Array, wholes: Array, offsets: Array, lengths: Array, weights: Array) -> None:
    for row in range(len(offsets)):
        earlier = lengths[row] - offsets[row]
        if earlier <= 0:
            for at in range(len(weights)):
                parts[0, at] += weights[at, row]
            continue
        minutes, rest = divmod(earlier, MINUTE)
        for at in range(len(weights)):
            rate = weights[at, row] / lengths[row]
            parts[0, at] += rate * offsets[row]
            wholes[minutes, at] += rate * MINUTE
            parts[minutes + 1, at] += rate * rest
