"""Checked blocks of a matrix, for code that cuts one up or passes over it on its own.

These are apart from `sketches.extension` because they need scipy.
"""

from sketches.matrices._pieces import Matrix, Norms, Piece, checked, dense
from sketches.matrices._sparse import column_entries

__all__ = ["Matrix", "Norms", "Piece", "checked", "column_entries", "dense"]
