"""`link-full`: a link is surely above its limit, by the shortest window that can tell."""

import numpy as np

from consumers.core.units import with_prefix
from consumers.flows.usage.catalog import DIRECTIONS, Catalog
from consumers.flows.usage.causes import LEAST_SHARE, Talkers
from consumers.flows.usage.firing import LINK_FULL, Firing, StateChange
from consumers.flows.usage.live import LiveRates, Rates
from consumers.flows.usage.pane import PANE_MS

# In panes. A slow link of a router that samples needs minutes to give enough packets.
_WINDOWS = 3, 12, 30
_DEVIATIONS = 2
_SETTLING_PANES = 2  # It waits so long, so that its rate and its causes are of after the rise.
_CLEARS_BELOW = 0.9  # Of the limit, so that a link that hovers there is one alert.
_IMPOSSIBLE = 1.5  # Of the speed.


class Fullness:
    def __init__(self, catalog: Catalog, full_above: float, firing: Firing) -> None:
        self._catalog, self._full_above, self._firing = catalog, full_above, firing
        speeds = catalog.speeds.repeat(2)
        self._limits = np.where(speeds > 0, speeds * full_above, np.inf)

    def judge(self, live: LiveRates) -> None:
        firing, limits, own = self._firing, self._limits, slice(len(self._limits))
        if not self._catalog.speeds.any() and not firing.of(LINK_FULL):
            return
        windows = [Rates(*(part[own] for part in live.rates(panes))) for panes in _WINDOWS]
        is_sure = np.array(
            [(bps - _DEVIATIONS * sd >= limits) & ~short for bps, sd, _, short in windows]
        )
        is_full = is_sure.any(axis=0) & (windows[0].bps >= limits)
        if is_full.any():
            was_full = live.rates(_WINDOWS[0], _SETTLING_PANES).bps[own] >= limits
            is_full &= was_full | windows[0].is_stretched
        # Surely for two minutes, or likely for five, so that pulses are one alert.
        surely = windows[1].bps + _DEVIATIONS * windows[1].deviations
        likely = np.maximum(windows[1].bps, windows[2].bps)
        is_clear = (np.minimum(surely, likely) < _CLEARS_BELOW * limits) & (windows[0].bps < limits)
        for key, direction in firing.of(LINK_FULL):
            column = 2 * live.places.get(key, len(limits)) + direction
            if column >= len(limits) or limits[column] == np.inf:
                firing.withdraw(LINK_FULL, (key, direction), live.end_ms)
            elif is_clear[column]:
                self._resolve(live, column, windows[1])
        for column in np.flatnonzero(is_full).tolist():
            if not firing.has(LINK_FULL, self._catalog.listed[column // 2], column % 2):
                at = int(is_sure[:, column].argmax())
                self._fire(live, column, _WINDOWS[at], windows[at])

    def _fire(self, live: LiveRates, column: int, panes: int, rates: Rates) -> None:
        key, bps = self._catalog.listed[column // 2], float(rates.bps[column])
        subject, share = self._catalog.subject(key), bps / self._catalog.speeds[column // 2]
        causes = Talkers(live, column, panes, self._catalog.context).causes()
        way = f"{DIRECTIONS[column % 2]}bound"
        sentences = [f"{subject.title} is {share:.0%} full {way} ({with_prefix(bps, 'bps')})"]
        sentences += [
            f"{with_prefix(cause.new_bps, 'bps')} is new, {cause.text}"
            for cause in causes[:2]
            if cause.new_bps
        ]
        if causes and causes[0].bps < LEAST_SHARE * bps:
            sentences.append("No host or AS stands out")
        elif causes and not causes[0].new_bps:
            sentences.append(
                f"The most is {causes[0].text}, about {with_prefix(causes[0].bps, 'bps')}"
            )
        if share > _IMPOSSIBLE:
            sentences.append("That is more than it can carry: check its speed and sampling rate")
        change = self._change(live, column, panes, rates, ". ".join(sentences))
        place = key, column % 2
        self._firing.fire(LINK_FULL, place, subject, change, causes=causes, bps=round(bps))

    def _resolve(self, live: LiveRates, column: int, rates: Rates) -> None:
        key, bps = self._catalog.listed[column // 2], float(rates.bps[column])
        share, way = bps / self._catalog.speeds[column // 2], f"{DIRECTIONS[column % 2]}bound"
        level = f"is back at {share:.0%} {way} ({with_prefix(bps, 'bps')})"
        level = level if bps else f"shows no {way} traffic any more"
        summary = f"{self._catalog.subject(key).title} {level}"
        change = self._change(live, column, _WINDOWS[1], rates, summary)
        self._firing.resolve(LINK_FULL, (key, column % 2), change, bps=round(bps))

    def _change(
        self, live: LiveRates, column: int, panes: int, rates: Rates, summary: str
    ) -> StateChange:
        speed, span = (
            self._catalog.speeds[column // 2],
            (live.end_ms - panes * PANE_MS, live.end_ms),
        )
        error = _DEVIATIONS * rates.deviations[column] / speed
        return StateChange(
            span, rates.bps[column] / speed, error, self._full_above, "share", summary
        )
