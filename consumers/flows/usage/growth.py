"""How fast a link's busy hours grow, and when they would fill it."""

from typing import NamedTuple

import numpy as np

from sketches.extension import Array

_LEAST_DAYS, _MONTH_DAYS, _FURTHEST_DAYS = 14, 30.44, 5 * 365
_RISING_SHARE = 0.8  # Of the pairs of days, before a date is named.


class Growth(NamedTuple):
    per_month: float
    days_to_full: float | None  # From the last day.


def growth_of(busy_bps: Array, full_bps: float | None) -> Growth | None:
    """`busy_bps` has each day's 95th percentile, or NaN.

    The slope is the median over pairs of the same weekday, so no weekend or outage tilts it.
    """
    if np.isfinite(busy_bps).sum() < _LEAST_DAYS:
        return None
    lags = range(7, len(busy_bps), 7)
    slopes = np.concatenate([(busy_bps[lag:] - busy_bps[:-lag]) / lag for lag in lags])
    if not len(slopes := slopes[np.isfinite(slopes)]):
        return None
    slope, days = float(np.median(slopes)), np.arange(len(busy_bps))
    # On the last day, had it been one of the busier days of its week.
    levels = busy_bps + slope * days[::-1]
    level = float(np.quantile(levels[np.isfinite(levels)], 0.75))
    if level <= 0:
        return None
    left = None
    if full_bps and level >= full_bps:
        left = 0.0
    elif full_bps and np.mean(slopes > 0) >= _RISING_SHARE:
        left = (full_bps - level) / slope
    return Growth(slope * _MONTH_DAYS / level, None if (left or 0) > _FURTHEST_DAYS else left)
