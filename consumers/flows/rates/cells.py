"""The kernels that add records to cells. A cell's values are laid out in `table`."""

from typing import Any, NamedTuple

import numpy as np

from consumers.flows.rates.key_table import SLOTS_IN_PANE, WIDTH
from consumers.flows.rates.sampling import variance_of_bytes
from consumers.formats.batch import Batch
from sketches.extension import GOLDEN, INTEGER, MAX_WEIGHT, Array, helper, i64, kernel, u64

WEIGHTS = ("bytes", "packets")
FIELDS = (*WEIGHTS, "duration_ms", "sampling_rate")
MISSED = WIDTH  # A further column: the most that the key can have had before the cell was made.
# Quarters of a pane matter only to open windows, and only near the pane. So past these slots,
# one place stands for a whole pane.
FINE_SLOTS = 4 * SLOTS_IN_PANE


class SpreadRecords(NamedTuple):
    """A batch as the kernels take it."""

    places: Array
    numbers: Array  # Rows: bytes, packets, the share a millisecond, the end, and the variance.
    newest_ms: float
    shortest_ms: float
    sampling_rate: float

    @staticmethod
    def of(batch: Batch, pane_ms: int, horizon_ms: int, column: int) -> "SpreadRecords":
        numbers = np.empty((len(FIELDS) + 1, len(batch)))
        for name, row in zip(FIELDS, numbers, strict=False):
            if (cells := batch.columns.get(name)) is None:
                row[:] = 0
            else:
                _read_counts(cells.tags, cells.high, cells.low, row)
        times_ms = np.ascontiguousarray(batch.time_ms)
        start_ms = int(times_ms[0]) // pane_ms * pane_ms
        sizes, packets, lengths, rates, variances = numbers
        oldest_ms, newest_ms, shortest_ms, rate = _extremes(times_ms, lengths, rates)
        if oldest_ms < start_ms or newest_ms >= start_ms + pane_ms:  # As if all were in one pane.
            times_ms, newest_ms = times_ms % pane_ms + start_ms, start_ms + pane_ms - 1
        if rate > 1:
            _variances(sizes, packets, rates, column, variances)
        else:
            variances[:] = 0
        limits_ms = float(pane_ms), float(horizon_ms)
        places = _spread(sizes, packets, lengths, rates, times_ms, start_ms, *limits_ms)
        return SpreadRecords(places, numbers, newest_ms + 1 - start_ms, shortest_ms, rate)


def slots_of(places: Array) -> Array:
    coarse = FINE_SLOTS + (places - FINE_SLOTS) * SLOTS_IN_PANE
    return np.where(places < FINE_SLOTS, places, coarse)


def key_hashes(ids: Array, places: Array) -> Array:
    hashes: Array = ids - places.astype(np.uint64) * u64(GOLDEN)
    return hashes


@kernel
def _read_counts(tags: Array, high: Array, low: Array, out: Array) -> None:
    for row in range(len(out)):
        is_usable = (tags[row] == INTEGER) & (high[row] == 0) & (low[row] <= u64(MAX_WEIGHT))
        out[row] = i64(low[row]) if is_usable else 0


@kernel
def _extremes(times: Array, lengths: Array, rates: Array) -> tuple[int, int, int, int]:
    """As integers, which compile to vector code."""
    oldest, newest, shortest, highest = times[0], times[0], i64(lengths[0]), 1
    for row in range(len(times)):
        oldest, newest = min(oldest, times[row]), max(newest, times[row])
        shortest, highest = min(shortest, i64(lengths[row])), max(highest, i64(rates[row]))
    return oldest, newest, shortest, highest


@kernel
def _variances(sizes: Array, packets: Array, rates: Array, column: int, out: Array) -> None:
    for row in range(len(out)):
        rate, count = max(rates[row], 1.0), packets[row]
        out[row] = (rate - 1) * count if column else variance_of_bytes(sizes[row], count, rate)


@kernel
def _spread(
    sizes: Array,
    packets: Array,
    lengths: Array,
    ends: Array,
    times: Array,
    start: int,
    pane: float,
    horizon: float,
) -> Array:
    """Cut counters down to the horizon, turn lengths into shares, fill `ends`, and give places."""
    places = np.empty(len(sizes), np.int32)
    for row in range(len(sizes)):
        whole = max(lengths[row], 1.0)
        length = min(whole, horizon)
        end = times[row] - start + length
        # A brief record that ends in its own pane needs no rate, and so no cell of its own.
        is_spread = (end > pane) | (16 * length >= pane)
        slot = np.floor((SLOTS_IN_PANE * end - 0.5) / pane) if is_spread else 0.0
        places[row] = min(slot, FINE_SLOTS + np.floor((slot - FINE_SLOTS) / SLOTS_IN_PANE))
        sizes[row] *= length / whole
        packets[row] *= length / whole
        lengths[row], ends[row] = 1 / length if is_spread else 0.0, end
    return places


@helper
def _add(sums: Array, cell: Any, numbers: Array, row: Any) -> None:
    size, count = numbers[0, row], numbers[1, row]
    each_ms, end, variance = numbers[2, row], numbers[3, row], numbers[4, row]
    sums[cell, 0] += size
    sums[cell, 1] += count
    sums[cell, 2] += size * each_ms
    sums[cell, 3] += count * each_ms
    sums[cell, 4] += size * each_ms * end
    sums[cell, 5] += count * each_ms * end
    sums[cell, 6] += variance


@kernel
def with_totals(before: Array, places: Array, numbers: Array) -> Array:
    totals = before.copy()
    for row in range(u64(0), u64(len(places))):
        _add(totals, u64(places[row]), numbers, row)
    return totals


@kernel
def sift(
    buckets: Array, hashes: Array, weights: Array, floor: float, total: float
) -> tuple[Array, Array, float]:
    """Add to the buckets. Gives the rows that leave theirs over the floor, with what it had."""
    rows, befores = np.empty(len(hashes), np.uint32), np.empty(len(hashes))
    mask, count = u64(len(buckets) - 1), u64(0)
    for row in range(u64(0), u64(len(hashes))):
        before = buckets[hashes[row] & mask]
        buckets[hashes[row] & mask] = before + weights[row]
        rows[count], befores[count] = row, before
        count += u64(before + weights[row] > floor)
        total += weights[row]
    return rows[:count], befores[:count], total


@kernel
def added(total: float, weights: Array) -> float:
    """One by one as in `sift`, so that it does not depend on where a batch ends."""
    for weight in weights:
        total += weight
    return total


@kernel
def reindex(index: Array, ids: Array, size: int) -> None:
    index[:] = 0
    mask = u64(len(index) - 1)
    for cell in range(size):
        at = ids[cell] >> u64(32) & mask
        while index[at]:
            at = (at + u64(1)) & mask
        index[at] = cell + 1


@kernel
def count(
    state: Any, origin: Array, size: int, floor: float, batch: Any, start: int
) -> tuple[int, int]:
    """Count sifted records from `start`, until one needs a cell and none is free."""
    index, ids, places, sums = state
    rows, befores, hashes, weights, wanted_places, numbers = batch
    mask = u64(len(index) - 1)
    for sifted in range(u64(start), u64(len(rows))):
        row = u64(rows[sifted])
        if befores[sifted] + weights[row] <= floor:  # It has risen since.
            continue
        wanted = hashes[row] + u64(wanted_places[row]) * u64(GOLDEN)
        at = wanted >> u64(32) & mask
        entry = u64(index[at])
        while entry and ids[entry - u64(1)] != wanted:
            at = (at + u64(1)) & mask
            entry = u64(index[at])
        if not entry:
            if size == len(ids):
                return size, i64(sifted)
            ids[size], places[size], origin[size] = wanted, wanted_places[row], ~i64(row)
            for column in range(WIDTH):
                sums[size, column] = 0.0
            sums[size, MISSED] = min(befores[sifted], floor)
            size += 1
            index[at], entry = size, u64(size)
        _add(sums, entry - u64(1), numbers, row)
    return size, len(rows)
