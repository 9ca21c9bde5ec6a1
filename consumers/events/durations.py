"""The two ways to spread a record over time.

A record arrives when the windows of the time that it covers have closed. So in a live rate, one of
duration d that is dated t adds 1/d of its counters to each millisecond of [t, t + d). A steady flow
then reads its true rate in every window, and no byte is lost. Whatever looks back places it where
it flowed, in [t - d, t). A record with no duration counts whole at t.
"""

import numpy as np

from consumers.core.units import HOUR, MINUTE
from consumers.formats.batch import Batch
from sketches.extension import Array

# Just over the longest usual active timeout. A longer record keeps its true rate, so is no burst,
# and the rest of it is left out.
HORIZON_MS = 32 * MINUTE
LOOK_BACK_MS = HOUR  # A longer record is taken to have flowed in its last hour.


def durations_ms(batch: Batch) -> Array:
    """Each record's duration, or 0. The batch needs the field `duration_ms`."""
    return batch.derive("durations", lambda: np.fmax(batch.numbers("duration_ms"), 0.0))


def lengths_back_ms(batch: Batch, field: str | None) -> Array:
    """How long before its date each record began, going by the field that has its duration."""
    if field is None:
        return np.zeros(len(batch), np.int64)
    lengths_ms: Array = np.fmin(np.fmax(batch.numbers(field), 0), LOOK_BACK_MS).astype(np.int64)
    return lengths_ms


def flowed(batch: Batch, field: str | None) -> tuple[Array, Array]:
    """When each record began, and for how long it flowed, which is at least a millisecond."""
    lengths_ms = lengths_back_ms(batch, field)
    return batch.time_ms - lengths_ms, np.maximum(lengths_ms, 1)


def overlaps(starts_ms: Array, lengths_ms: Array, start_ms: int, end_ms: int) -> Array:
    """The share of each record that flowed from `start_ms` up to `end_ms`."""
    inside = np.minimum(starts_ms + lengths_ms, end_ms) - np.maximum(starts_ms, start_ms)
    found: Array = np.maximum(inside, 0) / lengths_ms
    return found


def shares(times_ms: Array, lengths_ms: Array, start_ms: int, end_ms: int) -> Array:
    """The share of each record that belongs to the time from `start_ms` up to `end_ms`.

    >>> shares(np.array([0, 5_000]), np.array([60_000, 0]), 0, 15_000).tolist()
    [0.25, 1.0]
    """
    lengths_ms = np.maximum(lengths_ms, 1)
    ends_ms = np.minimum(times_ms + np.minimum(lengths_ms, HORIZON_MS), end_ms)
    found: Array = np.maximum(ends_ms - np.maximum(times_ms, start_ms), 0) / lengths_ms
    return found
