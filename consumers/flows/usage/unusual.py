"""`unusual-traffic`: for 20 minutes, far from what this time of the week usually brings."""

from collections.abc import Sequence

import numpy as np

from consumers.core.units import DAY, with_prefix
from consumers.flows.usage.baseline import SLOT_MS, Expected, WeeklyBaseline, seen_steps
from consumers.flows.usage.catalog import DIRECTIONS, NETWORK, Catalog
from consumers.flows.usage.firing import (
    LINK_DOWN,
    LINK_FULL,
    ROUTER_SILENT,
    UNUSUAL,
    Firing,
    StateChange,
)
from consumers.flows.usage.table import BPS_PER_BYTE, STEP_MS, UsageTable
from sketches.extension import Array

JUDGED_STEPS = 4
_EXPORTED_SHARE = 0.95  # Of a step's bytes, before it is judged.
_DEVIATIONS = 3  # Of the routers' sampling, in each step.


class Unusual:
    def __init__(
        self, catalog: Catalog, baseline: WeeklyBaseline, least_bps: float, firing: Firing
    ) -> None:
        self._catalog, self._baseline = catalog, baseline
        self._least_bps, self._firing = least_bps, firing
        self._places = {key: at for at, key in enumerate(catalog.listed)}

    def judge(self, tables: Sequence[UsageTable]) -> None:
        """Each table has the flows that came in one step, and the last has just closed."""
        newest, firing = tables[-1], self._firing
        for place in firing.of(UNUSUAL):
            if place[0] not in self._places:
                firing.withdraw(UNUSUAL, place, newest.end_ms)
        end_ms = newest.end_ms - _lag(newest) * STEP_MS
        start_ms = end_ms - JUDGED_STEPS * STEP_MS
        if not self._places:
            return
        expected = self._baseline.expected((end_ms - STEP_MS) // DAY * DAY)
        slot = (end_ms - JUDGED_STEPS * STEP_MS // 2) % DAY // SLOT_MS
        slot = slot if start_ms // DAY == (end_ms - STEP_MS) // DAY else 0
        if not np.isfinite(expected.usual[slot]).any() and not firing.of(UNUSUAL):
            return
        rates, is_seen = self._rates(tables, start_ms, end_ms)
        lower, upper = self._limits(expected, slot, expected.factors)
        is_low = (rates < lower).all(axis=0) & is_seen
        is_high = (rates > upper).all(axis=0) & is_seen
        # Half as far out, so that a rate at the limit is one alert.
        near_lower, near_upper = self._limits(expected, slot, np.sqrt(expected.factors))
        is_back = ~((rates[1:] < near_lower) | (rates[1:] > near_upper)).any(axis=0) & is_seen

        def tell(
            column: int, limit: float, words: str, recent: Array
        ) -> tuple[StateChange, dict[str, int]]:
            bps, usual = float(recent.mean()), float(np.nan_to_num(expected.usual[slot, column]))
            subject = self._catalog.subject(self._catalog.listed[column // 2])
            period = "week" if expected.is_weekly[column] else "day"
            summary = (
                f"{subject.title} {words} {with_prefix(bps, 'bps')} {DIRECTIONS[column % 2]}bound; "
                f"this time of the {period} usually brings {with_prefix(usual, 'bps')}"
            )
            error = 2 * (bps * BPS_PER_BYTE * expected.bytes_each[column] / len(recent)) ** 0.5
            span = end_ms - len(recent) * STEP_MS, end_ms
            change = StateChange(span, bps, error, np.nan_to_num(limit), "bps", summary)
            return change, {"bps": round(bps), "usual_bps": round(usual)}

        for key, direction in firing.of(UNUSUAL):
            if is_back[column := 2 * self._places[key] + direction]:
                change, details = tell(
                    column, upper[column], "is no longer unusual, at", rates[1:, column]
                )
                firing.resolve(UNUSUAL, (key, direction), change, **details)
        for column in np.flatnonzero(is_low | is_high).tolist():
            place = self._catalog.listed[column // 2], column % 2
            if not (firing.has(UNUSUAL, *place) or self._is_told(place, is_low[column])):
                limit, words = (lower, "is down to") if is_low[column] else (upper, "is up to")
                change, details = tell(column, limit[column], words, rates[:, column])
                firing.fire(UNUSUAL, place, self._catalog.subject(place[0]), change, **details)

    def _rates(
        self, tables: Sequence[UsageTable], start_ms: int, end_ms: int
    ) -> tuple[Array, Array]:
        """[step, column] in bps, and for each column whether all the steps were seen."""
        tables = [table for table in tables if table.end_ms > start_ms]
        own = UsageTable.zeros(self._catalog.listed, start_ms, end_ms)
        own.add(tables)
        heard: dict[bytes, Array] = {}
        for table in tables:
            places = (
                np.arange(table.start_ms - start_ms, table.end_ms - start_ms, STEP_MS) // STEP_MS
            )
            for router, is_heard in table.heard.items():
                steps = heard.setdefault(router, np.zeros(JUDGED_STEPS, bool))
                steps[places[is_heard & (places >= 0) & (places < JUDGED_STEPS)]] = True
        return own.sizes * BPS_PER_BYTE, seen_steps(own.keys, heard, JUDGED_STEPS).min(axis=0)

    def _limits(self, expected: Expected, slot: int, factors: Array) -> tuple[Array, Array]:
        lowest, highest, least = expected.lowest[slot], expected.highest[slot], self._least_bps
        below, above = (
            np.maximum(_DEVIATIONS * np.sqrt(bps * BPS_PER_BYTE * expected.bytes_each), least)
            for bps in (lowest, highest)
        )
        lower = np.minimum(lowest / factors, lowest - below)
        return lower, np.maximum((highest + least) * factors - least, highest + above)

    def _is_told(self, place: tuple[bytes, int], is_low: bool) -> bool:
        """Whether another alert says it, or makes it unknown."""
        firing, key = self._firing, place[0]
        if not is_low:
            return firing.has(LINK_FULL, *place)
        if key.startswith(NETWORK):
            return bool(firing.of(ROUTER_SILENT))
        return firing.has(LINK_DOWN, key, 0) or firing.has(LINK_DOWN, key, 1)


def _lag(table: UsageTable) -> int:
    """How many of the newest steps still lack flows, by how far back this step's reached."""
    sums = table.sizes.sum(axis=1, dtype=float)[::-1].cumsum()
    return int(np.searchsorted(sums, _EXPORTED_SHARE * sums[-1]))
