"""What each link and network usually carries at each time of the week.

Merging never reads the archive, so each day leaves a small profile behind: its half-hourly rates.

| Key      | Value                  |
|----------|------------------------|
| "W", day | the profile of the day |
"""

from typing import NamedTuple

import numpy as np

from consumers.core.store import Store, number_at, ordered
from consumers.core.units import DAY, HOUR, MINUTE
from consumers.flows.usage import packing
from consumers.flows.usage.catalog import LINK, ROUTER_BYTES, Catalog, columns_among
from consumers.flows.usage.table import BPS_PER_BYTE, STEP_MS, UsageTable
from sketches.extension import Array

SLOT_MS = 30 * MINUTE
_SLOTS = DAY // SLOT_MS
_PROFILE, _KIND = b"W", "usage_profile"
_WEEKS, _LEAST_WEEKS, _LEAST_DAYS = 5, 3, 3
KEPT_DAYS = 7 * _WEEKS + 1
_CLOCK_SLOTS = HOUR // SLOT_MS  # The rhythm may be an hour early or late, as when clocks change.
_DEVIATIONS = 6.5  # Of a half-hour's usual distance from the same one of another week.
_LEAST_FACTOR = 1.6
_FACTOR_IN_FIRST_WEEK = 100  # The next day may be the first weekend.
_QUARTILE_DEVIATIONS = 1.15 * 2**0.5  # Three differences in four are within so many.


class Expected(NamedTuple):
    """For one day. The arrays are [slot, column] in bps, and NaN where nothing is known."""

    usual: Array
    lowest: Array  # Within an hour of that slot.
    highest: Array
    factors: Array  # [column]: by how much a rate must be beyond those.
    bytes_each: Array  # [column]: about, for each packet that a router samples.
    is_weekly: Array  # [column]: False while the baseline is of all recent days.


class WeeklyBaseline:
    """Its columns are those of the catalog's listed keys."""

    def __init__(self, catalog: Catalog, store: Store, least_bps: float) -> None:
        self._catalog, self._store, self._least_bps = catalog, store, least_bps
        self._places = {key: at for at, key in enumerate(catalog.listed)}
        self._cached: tuple[int, Expected] | None = None

    def learn(self, day_ms: int, day: UsageTable) -> None:
        if not self._places:
            return
        table, heard = UsageTable.zeros(self._catalog.listed, day_ms, day_ms + DAY), day.heard
        table.add([day])
        skipped = (day_ms - day.start_ms) // STEP_MS
        is_seen = seen_steps(self._catalog.listed, heard, len(day.lacking))[skipped:]
        is_seen = np.pad(is_seen, ((0, len(table.lacking) - len(is_seen)), (0, 0)))
        shape = _SLOTS, SLOT_MS // STEP_MS, -1
        counts, sums = (
            part.reshape(shape).sum(axis=1) for part in (is_seen, table.sizes * is_seen)
        )
        # A day with nothing says that it was not yet in use, or was down.
        is_known = (counts > shape[1] / 2) & table.sizes.any(axis=0)
        rates = np.where(is_known, sums * BPS_PER_BYTE / np.maximum(counts, 1), np.nan)
        bytes_each = table.variances.sum(axis=0, dtype=float) / np.maximum(sums.sum(axis=0), 1)
        arrays = [np.log1p(rates).astype(np.float16), bytes_each.astype(np.float32)]
        self._store.put(_PROFILE + ordered(day_ms), packing.pack(_KIND, table.keys, [], arrays))
        self._store.clear(_PROFILE, _PROFILE + ordered(day_ms - KEPT_DAYS * DAY))

    def expected(self, day_ms: int) -> Expected:
        if not self._cached or self._cached[0] != day_ms:
            self._cached = day_ms, self._work_out(*self._profiles(day_ms))
        return self._cached[1]

    def _profiles(self, day_ms: int) -> tuple[Array, Array]:
        """The logarithms of the rates, [slot, column], from KEPT_DAYS ago to the day's end."""
        first_ms, width = day_ms - KEPT_DAYS * DAY, 2 * len(self._places)
        levels = np.full((KEPT_DAYS + 1, _SLOTS, width), np.nan, np.float32)
        bytes_each = np.zeros(width)
        for key, data in self._store.scan(_PROFILE + ordered(first_ms), _PROFILE + ordered(day_ms)):
            keys, _, (own, sizes) = packing.unpack(_KIND, data)
            taken, given = columns_among(keys, self._places)
            rates = np.expm1(own[:, taken].astype(np.float32))
            levels[(number_at(key, 1) - first_ms) // DAY][:, given] = np.log(
                rates + self._least_bps
            )
            bytes_each[given] = np.where(sizes[taken] > 0, sizes[taken], bytes_each[given])
        return levels.reshape(-1, width), bytes_each

    def _work_out(self, levels: Array, bytes_each: Array) -> Expected:
        today = KEPT_DAYS * _SLOTS

        def days_back(counts: range) -> Array:
            starts = (today - count * _SLOTS - _CLOCK_SLOTS for count in counts)
            return np.array([levels[at : at + _SLOTS + 2 * _CLOCK_SLOTS] for at in starts])

        def spread(days: int) -> Array:
            return _quantile(abs(levels[days * _SLOTS :] - levels[: -days * _SLOTS]), 0.75, _SLOTS)

        weekly = _quantile(days_back(range(7, 7 * _WEEKS + 1, 7)), 0.5, _LEAST_WEEKS)
        is_weekly = np.isfinite(weekly).mean(axis=0) > 0.5
        # Of any seven days, two are a weekend, so the second lowest and highest allow for one.
        recent = days_back(range(1, 15))
        low, usual, high = (
            np.where(is_weekly, weekly, _quantile(recent, share, _LEAST_DAYS))
            for share in (1 / 7, 0.5, 6 / 7)
        )
        deviations = np.where(is_weekly, spread(7), spread(1)) / _QUARTILE_DEVIATIONS
        has_week = np.isfinite(recent).mean(axis=1).sum(axis=0) > 6.5
        least = np.where(is_weekly | has_week, _LEAST_FACTOR, _FACTOR_IN_FIRST_WEEK)
        shifts = [slice(at, at + _SLOTS) for at in range(2 * _CLOCK_SLOTS + 1)]
        lowest = np.fmin.reduce([low[shift] for shift in shifts])
        highest = np.fmax.reduce([high[shift] for shift in shifts])
        usual, lowest, highest = (
            np.maximum(np.exp(own) - self._least_bps, 0)
            for own in (usual[shifts[_CLOCK_SLOTS]], lowest, highest)
        )
        factors = np.maximum(np.exp(_DEVIATIONS * deviations), least)
        return Expected(usual, lowest, highest, factors, bytes_each, is_weekly)


def seen_steps(keys: list[bytes], heard: dict[bytes, Array], steps: int) -> Array:
    """[step, column]: whether a link's router was heard, or for a network any router."""
    nobody = np.zeros(steps, bool)
    anybody = np.any([nobody, *heard.values()], axis=0)
    own = [heard.get(key[:ROUTER_BYTES], nobody) if key[:1] == LINK else anybody for key in keys]
    return np.array(own, bool).reshape(len(keys), steps).T.repeat(2, axis=1)


def _quantile(values: Array, share: float, least: int) -> Array:
    """Along the first axis, of the values that are not NaN. NaN where those are too few."""
    ranked, counts = np.sort(values, axis=0), np.isfinite(values).sum(axis=0)
    place = share * np.maximum(counts - 1, 0)
    ways = [np.floor] * (share <= 0.5) + [np.ceil] * (share >= 0.5)  # Outward, if between two.
    ends = [np.take_along_axis(ranked, way(place).astype(int)[None], 0)[0] for way in ways]
    return np.where(counts >= least, np.mean(ends, axis=0), np.nan)
