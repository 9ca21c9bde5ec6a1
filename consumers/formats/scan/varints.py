"""Protobuf's integers, which also give the length of each record in a file."""

from typing import Any

from consumers.formats.scan.native import byte_at, inline, lowest_bit, word_at
from sketches.extension import Array, u64

TYPE_TAG = 8  # Field 1 as a varint. A record with no length before it starts with this byte.
HIGH_BITS = 0x8080808080808080


@inline
def varint(data: Array, at: int) -> tuple[Any, int]:
    """The value and the end of a varint. Of one longer than nine bytes, only nine are read."""
    word = word_at(data, at)
    stops = ~word & u64(HIGH_BITS)
    word &= (stops ^ (stops - u64(1))) & ~u64(HIGH_BITS)
    word = (word & u64(0x007F007F007F007F)) | (word & u64(0x7F007F007F007F00)) >> u64(1)
    word = (word & u64(0x00003FFF00003FFF)) | (word & u64(0x3FFF00003FFF0000)) >> u64(2)
    word = (word & u64(0x000000000FFFFFFF)) | (word & u64(0x0FFFFFFF00000000)) >> u64(4)
    if not stops:
        word |= u64(byte_at(data, at + 8) & 127) << u64(56)
    return word, at + 1 + (lowest_bit(stops) >> 3)
