"""A run of undecoded messages from one partition or file."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from sketches.extension import Array, byte_view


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
    stamps_ms: Array | None = None  # Kafka's timestamps. None for a file.

    @classmethod
    def of(cls, values: Sequence[bytes], offsets: Array, stamps_ms: Array | None = None) -> Self:
        lengths = np.fromiter(map(len, values), np.int64, len(values))
        ends = lengths.cumsum()
        return cls(byte_view(b"".join(values)), ends - lengths, ends, offsets, b"", stamps_ms)

    def __len__(self) -> int:
        return len(self.starts)

    def value(self, index: int) -> bytes:
        return self.data[self.starts[index] : self.ends[index]].tobytes()

    def between(self, start: int, stop: int) -> "Messages":
        """The messages from offset `start` up to `stop`."""
        return self.take(slice(*self.offsets.searchsorted((start, stop))))

    def take(self, rows: Array | slice) -> "Messages":
        stamps_ms = None if self.stamps_ms is None else self.stamps_ms[rows]
        places = self.starts[rows], self.ends[rows], self.offsets[rows]
        return Messages(self.data, *places, self.header, stamps_ms)

    @property
    def is_file(self) -> bool:
        return self.stamps_ms is None

    @property
    def timestamps_ms(self) -> Array:
        """Kafka's timestamps; 0 or less where there is none."""
        return np.zeros(len(self), np.int64) if self.stamps_ms is None else self.stamps_ms
