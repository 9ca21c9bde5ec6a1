"""Reading a file that another program may be writing. It may grow, and change in no other way."""

import os
import stat
import time
from typing import Any, BinaryIO

import numpy as np

from sketches.extension import GOLDEN, Array, byte_view, kernel, mix, u64

# The coarsest file times are FAT's. A change this soon after another may leave them as they were.
_TIME_STEP_NS = 2 * 10**9
_WORD_BYTES = 8


class FileChangedError(Exception):
    """Its message says how."""


class WatchedFile:
    """Raises FileChangedError as soon as the file shrinks, and at its end if it was rewritten.

    An append changes a file's times just as a rewrite does. So each read leaves a checksum, and
    a file whose times have changed is read a second time and compared. Pipes are only read.
    """

    def __init__(self, file: BinaryIO) -> None:
        self._file, self._opened = file, _status_if_regular(file)
        self._reads: list[tuple[int, int, int]] = []  # The offset, length and checksum of each.
        if self._opened:
            self._size = self._opened.st_size
            self._is_recent = time.time_ns() - self._opened.st_ctime_ns < _TIME_STEP_NS

    def read(self, size: int) -> bytes:
        data = self._file.read(size)
        self._note(data)
        return data

    def read_into(self, buffer: Array) -> int:
        size: int = self._file.readinto(buffer)  # type: ignore[attr-defined]
        self._note(buffer[:size])
        return size

    def verify(self) -> None:
        """Checks all that was read since the last call. Reading to the end calls it."""
        reads, self._reads = self._reads, []
        if not (self._opened and reads):
            return
        if not self._is_recent and _version(self._status()) == _version(self._opened):
            return
        differs = any(
            _checksum(os.pread(self._file.fileno(), length, offset)) != checksum
            for offset, length, checksum in reads
        )
        now = self._status()
        was_written = now.st_mtime_ns != self._opened.st_mtime_ns
        if differs or (was_written and now.st_size == self._opened.st_size):
            raise FileChangedError("the file was rewritten while it was being read")

    def _note(self, data: Any) -> None:
        if not self._opened:
            return
        self._status()
        if len(data):
            self._reads.append((self._file.tell() - len(data), len(data), _checksum(data)))
        else:
            self.verify()

    def _status(self) -> os.stat_result:
        status = os.fstat(self._file.fileno())
        if status.st_size < self._size:
            raise FileChangedError("the file shrank while it was being read")
        self._size = status.st_size
        return status


def _status_if_regular(file: BinaryIO) -> os.stat_result | None:
    """Files that the system makes up as they are read, as in /proc, have no size."""
    try:
        status = os.fstat(file.fileno())
    except OSError:  # Standard input has been replaced by an object in memory.
        return None
    return status if stat.S_ISREG(status.st_mode) and status.st_size else None


def _version(status: os.stat_result) -> tuple[int, int, int]:
    return status.st_size, status.st_mtime_ns, status.st_ctime_ns


def _checksum(data: Any) -> int:
    view = byte_view(data)
    whole = len(view) - len(view) % _WORD_BYTES
    tail = int.from_bytes(view[whole:].tobytes(), "little")
    return int(_sum_of_words(view[:whole].view(np.uint64))) ^ tail


@kernel
def _sum_of_words(words: Array) -> Any:
    """Each word is scrambled with its place. No term waits for another, unlike those of a CRC."""
    total = place = u64(0)
    for index in range(len(words)):
        place += u64(GOLDEN)
        total += mix(words[index] + place)
    return total
