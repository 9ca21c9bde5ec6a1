"""A run of undecoded messages from one partition or file."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from sketches._cells import byte_view
from sketches._native import Array


class Reject(NamedTuple):
    """Why a message, or one record in it, was skipped."""

    message: int  # The index in its Messages.
    reason: str


@dataclass(eq=False)
class Messages:
    """Message i is data[starts[i]:ends[i]]. A tombstone is an empty message."""

    data: Array
    starts: Array
    ends: Array
    offsets: Array  # Increasing: Kafka offsets, or line or record numbers in a file.
    header: bytes = b""  # What a file says once for all its messages, such as CSV column names.
    fetch_timestamps: Callable[[], Array] | None = None  # None for files.

    @classmethod
    def of(
        cls,
        values: Sequence[bytes],
        offsets: Array,
        fetch_timestamps: Callable[[], Array] | None = None,
    ) -> Self:
        lengths = np.fromiter(map(len, values), np.int64, len(values))
        ends = lengths.cumsum()
        return cls(
            byte_view(b"".join(values)), ends - lengths, ends, offsets, b"", fetch_timestamps
        )

    def __len__(self) -> int:
        return len(self.starts)

    def value(self, index: int) -> bytes:
        return self.data[self.starts[index] : self.ends[index]].tobytes()

    def part(self, first: int, last: int) -> "Messages":
        """Messages `first` up to `last` of a file."""
        rows = slice(first, last)
        return replace(
            self, starts=self.starts[rows], ends=self.ends[rows], offsets=self.offsets[rows]
        )

    @cached_property
    def timestamps_ms(self) -> Array:
        """Kafka's timestamps; 0 or less where there is none. Each costs a call, so ask rarely."""
        if self.fetch_timestamps is None:
            return np.zeros(len(self), np.int64)
        return self.fetch_timestamps()
