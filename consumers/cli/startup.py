"""Loads numba before anything else does, in less time than it would take by itself."""

import gc
import sys
from importlib import import_module

_BLAS = "scipy.linalg.cython_blas"


def load_numba() -> None:
    """Hide scipy's BLAS, which numba would import only to see whether `np.correlate` can use it."""
    if "numba" in sys.modules:
        return
    gc.disable()  # These objects live as long as the process, so collecting is wasted work.
    sys.modules[_BLAS] = None  # type: ignore[assignment]
    try:
        import_module("numba.np.arraymath")
    finally:
        del sys.modules[_BLAS]
        gc.freeze()
        gc.enable()
