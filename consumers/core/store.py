"""Write-once keys over a RocksDB table, with writes held back until the next checkpoint.

A changelog is written key by key, with no transaction and no fencing: a crash can cut a group of
writes short, and a paused worker can wake and write after its successor. Neither does harm here:

- A key is given one value for all time, and that value follows from the partials topic alone.
  State that changes goes under a new key, such as one that ends in a version.
- Each value is stamped with the partials offset that caused it. It stays hidden until the shard
  has passed that offset, so the writes of an unfinished checkpoint are not seen.
- A key is deleted only after a checkpoint that no longer needs it, and is never written again.
  A stale write may bring it back, so readers must treat an outdated key as garbage.

Bulky values that only queries read can be archived. Each part of one is two facts: its digest, and
its bytes. A driver may move the bytes to where they do not slow down the table's recovery.
"""

import hashlib
import heapq
from collections.abc import Callable, Iterator
from operator import itemgetter
from typing import Protocol

from sortedcontainers import SortedDict

_STAMP = 8
ARCHIVED_DIGEST, ARCHIVED_BYTES = b"\x00archive/d", b"\x00archive/v"
_PART_BYTES = 900_000  # Under the smallest message limit.


class Table(Protocol):
    def get(self, key: bytes) -> bytes | None: ...

    def scan(self, start: bytes, stop: bytes) -> Iterator[tuple[bytes, bytes]]: ...


def ordered(*numbers: int) -> bytes:
    """Signed 64-bit integers as key bytes that sort as the numbers do."""
    return b"".join((int(number) + 2**63).to_bytes(8, "big") for number in numbers)


def number_at(key: bytes, start: int) -> int:
    """The inverse of `ordered` for the number that begins at key[start]."""
    return int.from_bytes(key[start : start + 8], "big") - 2**63


def after(prefix: bytes) -> bytes:
    """The first key past all that start with `prefix`."""
    stem = prefix.rstrip(b"\xff")
    return stem[:-1] + bytes([stem[-1] + 1])


def unstamped(stamped: bytes) -> bytes:
    return stamped[_STAMP:]


def digest_of(part: bytes) -> bytes:
    return hashlib.sha256(part).digest()[:20]


class Pending:
    """A table together with the changes made since the last checkpoint."""

    def __init__(self, table: Table) -> None:
        self.table = table
        # Gives archived bytes that have left the table, by their digest.
        self.moved: Callable[[bytes], bytes | None] = lambda _: None
        self.offset = 0  # The partials offset that is being applied, or is next.
        self.puts: SortedDict = SortedDict()
        self.deletes: set[bytes] = set()
        self.nbytes = 0

    def is_visible(self, key: bytes, stamped: bytes) -> bool:
        return number_at(stamped, 0) < self.offset and key not in self.deletes


class Store:
    """One monitor's part of a shard's table."""

    def __init__(self, pending: Pending, prefix: bytes) -> None:
        self._pending, self._prefix = pending, prefix

    @property
    def offset(self) -> int:
        """The offset of the envelope being applied: a number that no other envelope has."""
        return self._pending.offset

    def get(self, key: bytes) -> bytes | None:
        pending, key = self._pending, self._prefix + key
        stamped: bytes | None = pending.puts.get(key)
        if stamped is None:
            stamped = pending.table.get(key)
            if stamped is None or not pending.is_visible(key, stamped):
                return None
        return unstamped(stamped)

    def put(self, key: bytes, value: bytes) -> None:
        self._pending.puts[self._prefix + key] = ordered(self.offset) + value
        self._pending.deletes.discard(self._prefix + key)
        self._pending.nbytes += len(value)

    def delete(self, key: bytes) -> None:
        pending, key = self._pending, self._prefix + key
        unwritten = pending.puts.pop(key, None)
        if unwritten is not None:
            pending.nbytes -= len(unwritten) - _STAMP
        if unwritten is None or pending.table.get(key) is not None:
            pending.deletes.add(key)

    def scan(self, start: bytes, stop: bytes | None = None) -> Iterator[tuple[bytes, bytes]]:
        """Keys from `start` up to `stop`, in order; without `stop`, those that begin with `start`.

        Keys may be deleted while the scan runs.
        """
        pending, first = self._pending, self._prefix + start
        last = after(first) if stop is None else self._prefix + stop
        fresh = {key: pending.puts[key] for key in pending.puts.irange(first, last, (True, False))}
        stored = (
            (key, stamped)
            for key, stamped in pending.table.scan(first, last)
            if key not in fresh and pending.is_visible(key, stamped)
        )
        for key, stamped in heapq.merge(fresh.items(), stored, key=itemgetter(0)):
            yield key[len(self._prefix) :], unstamped(stamped)

    def clear(self, start: bytes, stop: bytes | None = None) -> None:
        """Delete what `scan` would give."""
        for key, _ in self.scan(start, stop):
            self.delete(key)

    def archive(self, key: bytes, value: bytes) -> None:
        """Keep a value that the merger will not read again. No such key may begin another."""
        for index, start in enumerate(range(0, len(value), _PART_BYTES)):
            part = value[start : start + _PART_BYTES]
            self.put(ARCHIVED_DIGEST + key + ordered(index), digest_of(part))
            self.put(ARCHIVED_BYTES + key + ordered(index), part)

    def archived(self, key: bytes) -> bytes | None:
        """For queries alone: None also while this worker has yet to restore the value."""
        parts = [
            self._pending.moved(digest) or self.get(ARCHIVED_BYTES + own[len(ARCHIVED_DIGEST) :])
            for own, digest in self.scan(ARCHIVED_DIGEST + key)
        ]
        return b"".join(filter(None, parts)) if parts and all(parts) else None

    def clear_archived(self, start: bytes, stop: bytes) -> None:
        for kind in (ARCHIVED_DIGEST, ARCHIVED_BYTES):
            self.clear(kind + start, kind + stop)
