"""Checked blocks of a matrix, for code that cuts one up or passes over it on its own.

These are apart from `sketches.extension` because they need scipy.
"""

import numpy as np

from sketches._native import Array
from sketches.matrices import _random
from sketches.matrices._pieces import Matrix, Norms, Piece, checked, dense
from sketches.matrices._sparse import column_entries

__all__ = ["Matrix", "Norms", "Piece", "checked", "column_entries", "dense", "pair_hashes"]


def pair_hashes(first: Array, second: Array) -> Array:
    """A hash of each edge from those of its ends, the same either way round."""
    low = _random.bits(0, _random.ROWS, np.minimum(first, second))
    return _random.bits(0, _random.COLUMNS, low + np.maximum(first, second))
