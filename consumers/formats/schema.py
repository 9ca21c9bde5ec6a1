"""What a decoder looks for in a record, in a form that scanners and library decoders share."""

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from sketches.extension import Array

# Kinds of slot. A time's cell holds epoch milliseconds in its low word, and 1 in its high word if
# it was written without an offset. SECONDS is a duration, and is held in milliseconds too.
COUNT, TIME, IP, PORT, PROTO, FLAGS, SECONDS, ANY = range(8)
# As ANY, but a list becomes its compact JSON and an object counts as missing, so that neither gets
# the flow rejected.
CUSTOM = -1
# As CUSTOM, but it may be longer than a key. Scanners leave so long a one to the library decoder.
LIST = -2
# These kinds give no value, and come last. MARKER is pmacct's event type, which may mark a record
# to skip. A record must have one of an EVIDENCE slot's names. A FOREIGN name belongs to another
# format, and makes a scanner leave the record to the library decoder.
MARKER, EVIDENCE, FOREIGN = range(8, 11)
NUMERIC = (COUNT, PORT, PROTO, FLAGS, SECONDS)


class Slot(NamedTuple):
    """One value of each record: that of the first of `names` which is there and not empty."""

    kind: int
    names: tuple[str, ...]
    time_format: str | None = None  # For strptime, which only the library decoders have.


class ScanOutput(NamedTuple):
    """Where a scanner writes."""

    tags: Array  # [slot, row]
    high: Array
    low: Array
    origin: Array  # Each row's message.
    unsure: Array  # The messages that are left to the library decoder.

    @classmethod
    def empty(cls, slots: int, rows: int, messages: int) -> "ScanOutput":
        words = np.empty((2, slots, rows), np.uint64)
        tags = np.empty((slots, rows), np.uint8)
        return cls(tags, words[0], words[1], np.empty(rows, np.int64), np.empty(messages, np.int64))


@lru_cache(4096)
def paths(name: str) -> tuple[tuple[str, ...], ...]:
    """The name "a.b.c" means c inside b inside a, or else "b.c" inside a, or else one key."""
    return tuple(dict.fromkeys(tuple(name.split(".", most)) for most in (-1, 1, 0)))


def program(slots: Sequence[Slot], places: Sequence[Sequence[int]]) -> Array:
    """A row for each slot: its kind, how many places to try, and the places."""
    rows = np.zeros((len(slots), 2 + max(1, *map(len, places))), np.int64)
    for row, slot, tried in zip(rows, slots, places, strict=True):
        row[: 2 + len(tried)] = CUSTOM if slot.kind == LIST else slot.kind, len(tried), *tried
    return rows
