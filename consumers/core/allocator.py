"""Tunes glibc's allocator for large, short-lived buffers. Elsewhere it does nothing."""

import ctypes
import os
import platform

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD, _M_ARENA_MAX = -1, -3, -8
_IS_GLIBC = platform.libc_ver()[0] == "glibc"


def share_one_heap() -> None:
    """glibc gives each thread a heap that keeps its own peak, which doubles a worker's memory.

    Call this before threads start. A setting in the environment wins.
    """
    if "MALLOC_ARENA_MAX" not in os.environ:
        _set(_M_ARENA_MAX, 1)


def keep_freed_memory() -> None:
    """glibc gives each freed block of input back to the system, then faults it in again."""
    _set(_M_MMAP_THRESHOLD, 16 << 20)
    _set(_M_TRIM_THRESHOLD, 48 << 20)


def release_free_memory() -> None:
    """After a burst of work, since each thread's heap would keep its own peak."""
    if _IS_GLIBC:
        ctypes.CDLL(None).malloc_trim(0)


def _set(option: int, value: int) -> None:
    if _IS_GLIBC:
        ctypes.CDLL(None).mallopt(option, value)
