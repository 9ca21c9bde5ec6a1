"""Small approximations of matrices that arrive in pieces, over numpy and scipy.sparse.

Every random choice is a hash of the seed and a row or column number, so neither the order of the
pieces nor the way that sketches are merged changes a result, apart from rounding.
FrequentDirections alone depends on the order, within its bound.
"""

from sketches.matrices.cur import Cur, CurSketch
from sketches.matrices.frequent_directions import Directions, FrequentDirections
from sketches.matrices.graph import GraphSparsifier, SparseGraph
from sketches.matrices.least_squares import LeastSquares, Solution
from sketches.matrices.product import Product, ProductSketch, TwoPassProduct
from sketches.matrices.sampling import ColumnSample, ColumnSampler, TwoPassSampler
from sketches.matrices.sparse_cur import SparseCurSketch
from sketches.matrices.sparse_product import SparseProductSketch, TwoPassSparseProduct
from sketches.matrices.sparsifier import RowSparsifier, SparseRows

__all__ = [
    "ColumnSample",
    "ColumnSampler",
    "Cur",
    "CurSketch",
    "Directions",
    "FrequentDirections",
    "GraphSparsifier",
    "LeastSquares",
    "Product",
    "ProductSketch",
    "RowSparsifier",
    "Solution",
    "SparseCurSketch",
    "SparseGraph",
    "SparseProductSketch",
    "SparseRows",
    "TwoPassProduct",
    "TwoPassSampler",
    "TwoPassSparseProduct",
]
