"""Keeps resident memory close to what is in use after a burst of work."""

import ctypes

_trim = getattr(ctypes.CDLL(None), "malloc_trim", None)


def release_free_memory() -> None:
    """glibc gives each thread a heap that keeps its own peak, so their peaks would add up."""
    if _trim:
        _trim(0)
