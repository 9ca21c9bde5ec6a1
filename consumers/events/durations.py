"""The one way to spread a record over time.

A record arrives when the windows of the time that it covers have closed. So one of duration d that
is dated t adds 1/d of its counters to each millisecond of [t, t + d). A steady flow then reads its
true rate in every window, and no byte is lost. A record with no duration counts whole at t.
"""

import numpy as np

from consumers.core.units import MINUTE
from consumers.formats.batch import Batch
from sketches.extension import Array

# Just over the longest usual active timeout. A longer record keeps its true rate, so is no burst,
# and the rest of it is left out.
HORIZON_MS = 32 * MINUTE


def durations_ms(batch: Batch) -> Array:
    """Each record's duration, or 0. The batch needs the field `duration_ms`."""
    return batch.derive("durations", lambda: np.fmax(batch.numbers("duration_ms"), 0.0))


def shares(times_ms: Array, lengths_ms: Array, start_ms: int, end_ms: int) -> Array:
    """The share of each record that belongs to the time from `start_ms` up to `end_ms`.

    >>> shares(np.array([0, 5_000]), np.array([60_000, 0]), 0, 15_000).tolist()
    [0.25, 1.0]
    """
    lengths_ms = np.maximum(lengths_ms, 1)
    ends_ms = np.minimum(times_ms + np.minimum(lengths_ms, HORIZON_MS), end_ms)
    found: Array = np.maximum(ends_ms - np.maximum(times_ms, start_ms), 0) / lengths_ms
    return found
