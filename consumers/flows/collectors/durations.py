"""The duration over which each record's bytes were sent."""

from collections.abc import Callable, Mapping

import numpy as np

from consumers.formats.values import FIRST_DATE_MS
from sketches.extension import Array, Column, kernel

PARTS = (
    *("start", "end", "elapsed", "duration_ms", "duration_s", "duration_ns"),
    *("uptime_start", "uptime_end", "arrival", "bin_start", "bin_end"),
)
_UNITS_PER_MS = {"elapsed": 1, "duration_ms": 1, "duration_s": 1, "duration_ns": 10**6}
_LONGEST_MS = 10**14
_UPTIME_WRAP_MS, _ROUNDING_MS, _LONGEST_WRAPPED_MS = 2**32, 1000, 86_400_000


def durations_ms(
    parts: Mapping[str, Column],
    in_utc: Callable[[Column], Array],
    flush_ms: int,
    usual_flush_ms: int,
) -> Array:
    """The flow's own duration. For a collector's sum of flows, the period that it covers."""
    none = np.zeros(len(parts["time"]), np.int64)

    def times(*names: str) -> list[Array]:
        return [in_utc(parts[name]) if name in parts else none for name in names]

    start, end = times("start", "end")
    lengths = _between(start, end)
    for name in (name for name in _UNITS_PER_MS if name in parts):
        stated = np.minimum(parts[name].low // _UNITS_PER_MS[name], _LONGEST_MS)
        lengths = np.where(lengths, lengths, stated.view(np.int64))
    if "uptime_start" in parts:
        first, last = parts["uptime_start"].low, parts["uptime_end"].low
        # The router's counter of milliseconds wraps round every 50 days.
        spans = (last - first).astype(np.int32) * ((first > 0) & (last > 0))
        lengths = np.where(lengths, lengths, np.maximum(spans, 0))
    if not (flush_ms or usual_flush_ms):
        return lengths
    arrival, bin_start, bin_end = times("arrival", "bin_start", "bin_end")
    is_sum = ((lengths | arrival | end) == 0) & ((start == 0) | (bin_end > 0))
    bins = _between(bin_start, bin_end)
    return np.where(is_sum, flush_ms or np.where(bins, bins, usual_flush_ms), lengths)


@kernel
def _between(starts: Array, ends: Array) -> Array:
    lengths = np.empty(len(starts), np.int64)
    for row in range(len(starts)):
        length = ends[row] - starts[row] if starts[row] >= FIRST_DATE_MS else 0
        # A start that was worked out from an uptime which had wrapped round is one wrap early.
        if -_ROUNDING_MS <= length - _UPTIME_WRAP_MS < _LONGEST_WRAPPED_MS:
            length -= _UPTIME_WRAP_MS
        lengths[row] = max(length, 0)
    return lengths
