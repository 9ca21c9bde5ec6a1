"""Where a batch's records lie in the log, so that more of their fields can be read later."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np

from consumers.core.input import Messages
from sketches.extension import GOLDEN, Array, Column, kernel, mix, u64

# Messages -> the columns of their records, and each record's message.
Decode = Callable[[Messages], tuple[Mapping[str, Column], Array]]


@dataclass
class Origin:
    messages: Messages
    message: Array  # Of each record that was decoded from them.
    partition: int
    decoder: Callable[[Sequence[str]], Decode]

    @cached_property
    def ids(self) -> Array:
        """A number for each record that depends only on its place in the log."""
        return _ids(self.message, self.messages.offsets, self.partition)

    def columns(self, rows: Array, fields: Sequence[str]) -> dict[str, Column]:
        """Decode these records' messages again. One with a bad value in `fields` has none."""
        wanted, which = np.unique(self.message[rows], return_inverse=True)
        columns, found = self.decoder(fields)(self.messages.take(wanted))
        first, stop = (np.searchsorted(self.message, wanted, side) for side in _SIDES)
        start, end = (np.searchsorted(found, np.arange(len(wanted)), side) for side in _SIDES)
        is_whole = (end - start == stop - first)[which]
        places = np.where(is_whole, rows + (start - first)[which], ~0)
        missing = Column.of([None])
        return {name: columns[name].gather(missing, places) for name in fields}


_SIDES: tuple[Literal["left"], Literal["right"]] = "left", "right"


@kernel
def _ids(message: Array, offsets: Array, partition: int) -> Array:
    ids, within = np.empty(len(message), np.uint64), 0
    for row in range(len(message)):
        within = within + 1 if row and message[row] == message[row - 1] else 0
        ids[row] = mix(u64(offsets[message[row]]) * u64(GOLDEN) + u64(partition << 32 | within))
    return ids
