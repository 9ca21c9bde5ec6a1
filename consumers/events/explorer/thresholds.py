"""How high a priority must be to enter a minute's sample.

The partitions that a worker reads share a minute's thresholds, so together they keep one sample's
worth of rows however many they are. A shared threshold comes from true records of the log, so it
is never above the one that merge will find, and the merged sample is the same.
"""

import numpy as np

from consumers.formats.origin import Origin
from sketches.extension import Array, kernel


class PriorityThresholds:
    """For each weight, the priority after the `size` highest that this worker has seen."""

    def __init__(self, size: int, weights: int) -> None:
        self.values = np.zeros(weights)
        self._size = size
        self._highest, self._counts = (
            np.empty((weights, size * 3 // 2)),
            np.zeros(weights, np.int64),
        )
        self._read_to: dict[int, int] = {}

    def offer(self, origin: Origin, message: Array, rows: Array, ranks: Array) -> None:
        """`ranks` are the priorities of these rows of a batch, which has `message`."""
        offsets, at = origin.messages.offsets, 0
        # A partition that is taken away and given back is read twice. A file never is.
        if not origin.messages.is_file:
            read_to = self._read_to.get(origin.partition, -1)
            if offsets[0] <= read_to:
                at = int(offsets[message[rows]].searchsorted(read_to, "right"))
            self._read_to[origin.partition] = max(int(offsets[-1]), read_to)
        while (at := _note(ranks, at, self.values, self._highest, self._counts)) < len(rows):
            self.settle()

    def settle(self) -> None:
        """Bring `values` up to date."""
        size = self._size
        for at, count in enumerate(self._counts.tolist()):
            if count > size:
                ranks = self._highest[at, :count]
                ranks.partition(-size - 1)
                self.values[at], self._counts[at] = ranks[-size - 1], size
                ranks[:size] = ranks[-size:]


@kernel
def _note(ranks: Array, first: int, least: Array, highest: Array, counts: Array) -> int:
    """Add the priorities that are above `least`. Gives the row at which there was no more room."""
    for row in range(first, ranks.shape[1]):
        for at in range(len(counts)):
            if counts[at] == highest.shape[1]:
                return row
        for at in range(len(counts)):
            highest[at, counts[at]] = ranks[at, row]
            counts[at] += ranks[at, row] > least[at]
    return int(ranks.shape[1])
