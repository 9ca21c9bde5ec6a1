"""Finds columns far from the principal directions, using medians, which outliers do not shift."""

from typing import NamedTuple

import numpy as np

from sketches.extension import Array

_DEVIATION = 1.4826  # Standard deviations in a median absolute deviation, for normal data.
_RESOLUTION = 1e-6  # Of a column's length: a distance is the root of a difference of squares.
_DOMINANT_LEVERAGE = 0.5  # Above this leverage, a direction comes mostly from one column.


class Outliers(NamedTuple):
    distances: Array
    cutoff: float
    indices: Array  # Farthest first.


def find_outliers(squares: Array, along: Array, threshold: float) -> Outliers:
    """From each column's squared length, and a row of its coordinates along the directions."""
    present = squares > 0  # Columns that are empty, or never came, say nothing about the rest.
    if not present.any():
        return Outliers(np.zeros(len(squares)), 0.0, np.zeros(0, np.int64))
    outside = squares - np.sum(along**2, axis=1)
    outside[outside < _RESOLUTION**2 * squares] = 0
    # An extreme outlier becomes a principal direction itself, and its distance would then be 0.
    leverage = np.sum(np.linalg.qr(along)[0] ** 2, axis=1)
    middle, spread = _middle_and_spread(along[present])
    for column in np.flatnonzero(present & (leverage > _DOMINANT_LEVERAGE)):
        offsets = np.abs(along[column] - middle)
        outside[column] += np.sum(offsets[offsets > threshold * spread] ** 2)
    distances = np.sqrt(outside)
    middle, spread = _middle_and_spread(distances[present])
    # Where all are about equally far, a little farther is nothing to report.
    cutoff = float(middle + threshold * max(spread, 0.05 * middle))
    flagged = np.flatnonzero(distances > cutoff)
    return Outliers(distances, cutoff, flagged[np.argsort(-distances[flagged], kind="stable")])


def _middle_and_spread(values: Array) -> tuple[Array, Array]:
    middle = np.median(values, axis=0)
    return middle, _DEVIATION * np.median(np.abs(values - middle), axis=0)
