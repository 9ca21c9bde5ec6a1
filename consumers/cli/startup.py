"""Loads numba before anything else does, in less time than it would take by itself."""

import gc
import sys
from importlib import import_module

_BLAS = "scipy.linalg.cython_blas"


def load_numba() -> None:
    """Its first kernel would import scipy, only to see whether `np.correlate` could use BLAS."""
    if "numba" in sys.modules:
        return
    gc.disable()  # All of this stays, so there is nothing to collect, now or later.
    sys.modules[_BLAS] = None  # type: ignore[assignment]
    try:
        import_module("numba.np.arraymath")
    finally:
        del sys.modules[_BLAS]
        gc.freeze()
        gc.enable()
