"""A large file's blocks where they lie in the page cache. Copying them costs more than a scan."""

import ctypes
import mmap
import os
import signal
import sys
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from typing import BinaryIO
from weakref import WeakSet

import numpy as np

from sketches.extension import Array, byte_view

IS_AVAILABLE = sys.platform == "linux"
MAPPED_BYTES = 24 << 20
_OVERLAP = 2 << 20  # With the block before, so that a record that spans both needs no copy.
_MAP_FIXED = 0x10


class _Mapping(mmap.mmap):
    file: BinaryIO
    start: int
    address: int
    backed: int  # So many of its bytes still come from the file.

    def in_file(self) -> int:
        """How many of its bytes are in pages that the file still has."""
        size = max(self.size() - self.start, 0)
        return min(-(-size // mmap.PAGESIZE) * mmap.PAGESIZE, len(self))


_live = WeakSet[_Mapping]()
_damaged = WeakSet[BinaryIO]()


def blocks_from(file: BinaryIO, at: int) -> Iterator[bytes | memoryview]:
    """The rest of a regular file. Raises EOFError if it shrinks meanwhile, and OSError."""
    _survive_bus_errors()
    while (size := os.fstat(file.fileno()).st_size) > at and file not in _damaged:
        stop = min(at + MAPPED_BYTES, size)
        start = max(at - _OVERLAP, 0) // mmap.ALLOCATIONGRANULARITY * mmap.ALLOCATIONGRANULARITY
        try:
            whole = _Mapping(file.fileno(), stop - start, prot=mmap.PROT_READ, offset=start)
        except (OSError, ValueError):  # Some file systems cannot map.
            yield from filter(None, [os.pread(file.fileno(), stop - at, at)])
        else:
            whole.address, whole.start, whole.file = byte_view(whole).ctypes.data, start, file
            whole.backed = len(whole)
            _live.add(whole)
            with suppress(OSError):  # What comes from disk then comes in pages that map cheaply.
                whole.madvise(mmap.MADV_HUGEPAGE)
            yield memoryview(whole)[at - start :]
        at = stop
    if size < at or file in _damaged:
        raise EOFError


def joined(rest: bytes, block: bytes | memoryview) -> Array:
    """One after the other, with no copy if the file has them so."""
    if isinstance(block, memoryview) and isinstance(block.obj, _Mapping):
        both = byte_view(block.obj)[-len(rest) - len(block) :]
        if len(both) == len(rest) + len(block) and both[: len(rest)].tobytes() == rest:
            return both
    # Unlike a sum of bytes, this copy releases the GIL.
    return byte_view(np.concatenate((byte_view(rest), byte_view(block))) if rest else block)


@cache
def _survive_bus_errors() -> object:
    """Reading a page that its file has lost raises SIGBUS, as when logrotate truncates a log.

    The handler runs in the thread that read, which goes on and finds zeros. Python's own handlers
    would run too late.
    """
    libc = ctypes.CDLL(None)
    libc.mmap.argtypes = ctypes.c_void_p, ctypes.c_size_t, *[ctypes.c_int] * 3, ctypes.c_long
    flags = mmap.MAP_PRIVATE | mmap.MAP_ANONYMOUS | _MAP_FIXED

    @ctypes.CFUNCTYPE(None, ctypes.c_int)
    def handle(_: int) -> None:
        backed = [own for own in list(_live) if own.backed]
        shrunk = {own: size for own in backed if (size := own.in_file()) < own.backed}
        if not backed:  # It is someone else's fault, so let it end the process.
            libc.signal(signal.SIGBUS, None)
        # If no file has shrunk, a disk has failed, and there is no telling where.
        for own, size in (shrunk or dict.fromkeys(backed, 0)).items():
            libc.mmap(own.address + size, len(own) - size, mmap.PROT_READ, flags, -1, 0)
            own.backed = size
            _damaged.add(own.file)

    libc.signal(signal.SIGBUS, handle)
    return handle  # The cache keeps it alive.
