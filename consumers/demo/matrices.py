"""A small matrix of low rank plus noise every five seconds, its chunks shuffled and repeated."""

from typing import Any

import numpy as np

from consumers.matrices import encode_chunks

STREAM: dict[str, Any] = {"name": "matrices", "format": "matrix"}
MONITORS: list[dict[str, Any]] = [
    {"name": "matrix-cur", "kind": "cur", "columns": 30, "rows": 30},
    {"name": "matrix-fit", "kind": "least_squares"},
]
ALERTS: list[dict[str, Any]] = []

_EVERY_S = 5
_SHAPE, _RANK = (300, 80), 5


class MatrixFeed:
    def __init__(self) -> None:
        self._rng = np.random.default_rng(2)
        self._made = 0

    def messages(self, elapsed_s: float, now_ms: int) -> list[bytes]:
        if elapsed_s < self._made * _EVERY_S:
            return []
        self._made = int(elapsed_s // _EVERY_S) + 1
        rng, (rows, columns) = self._rng, _SHAPE
        values = rng.normal(size=(rows, _RANK)) @ rng.normal(size=(_RANK, columns))
        values += rng.normal(scale=rng.uniform(0.02, 0.2), size=_SHAPE)
        # The time is the revision: the service ignores an id and revision from an earlier demo.
        name = f"sensors-{self._made}"
        chunks = list(encode_chunks(name, values, revision=str(now_ms), cells=rows * 10))
        return [chunks[at % len(chunks)] for at in rng.permutation(len(chunks) + 2)]


FEED = MatrixFeed
