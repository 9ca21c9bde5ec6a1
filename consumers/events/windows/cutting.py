"""Sorts a batch's records into panes."""

from itertools import pairwise

import numpy as np

from consumers.core.units import HOUR, MINUTE
from consumers.events.windows.clock import Timing
from consumers.events.windows.partials import NEVER, Span
from consumers.formats.batch import Batch
from sketches.extension import Array, kernel


def cut_into_panes(
    batch: Batch, pane_ms: int, timing: Timing, replayed: int
) -> tuple[list[tuple[int, Batch]], int]:
    """Each pane's start and on-time records, oldest first; and how many new records are late."""
    starts, late, is_orderly = _place(batch.time_ms, *timing, pane_ms, replayed)
    if is_orderly and starts[0] == starts[-1]:
        return [(int(starts[0]), batch)], late
    # Records in order are cut into views, which costs nothing for each record.
    order = None if is_orderly else np.argsort(starts, kind="stable")
    starts = starts if order is None else starts[order]
    edges = [*np.flatnonzero(np.diff(starts, prepend=NEVER)).tolist(), len(starts)]
    spans = (slice(*span) for span in pairwise(edges))
    return [
        (int(starts[span.start]), batch.take(span if order is None else order[span]))
        for span in spans
    ], late


def late_spans(batch: Batch, pane_ms: int, timing: Timing, replayed: int) -> list[Span]:
    """The minutes in which new records are late. A date that is far off counts as an hour old."""
    times_ms, watermarks_ms = batch.time_ms[replayed:], timing.watermarks_ms[replayed:]
    is_late = (times_ms // pane_ms + 1) * pane_ms <= watermarks_ms
    minutes = np.unique(np.maximum(times_ms, watermarks_ms - HOUR)[is_late] // MINUTE).tolist()
    return [(minute * MINUTE, (minute + 1) * MINUTE) for minute in minutes]


@kernel
def _place(
    times: Array, watermarks: Array, ahead: Array, pane: int, replayed: int
) -> tuple[Array, int, bool]:
    """Each record's pane, or NEVER to leave it out; the late count; whether all are in order."""
    starts = np.empty(len(times), np.int64)
    start, late, is_orderly = times[0] // pane * pane, 0, True
    for row in range(len(times)):
        if not start <= times[row] < start + pane:
            is_orderly &= times[row] >= start
            start = times[row] // pane * pane
        starts[row] = start
        if ahead[row] or start + pane <= watermarks[row]:
            starts[row], is_orderly = NEVER, False
            late += row >= replayed and not ahead[row]
    return starts, late, is_orderly
