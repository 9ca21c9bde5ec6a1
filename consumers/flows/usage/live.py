"""The present rate of every link and network, from the last few minutes' panes.

A flow with a duration is spread forward from its arrival. Flows without one can come in flushes,
so their rate is taken from one flush of their router to a later one.
"""

from collections import deque
from typing import NamedTuple

import numpy as np

from consumers.core.units import SECOND
from consumers.events.windows.partials import NEVER
from consumers.flows.usage.catalog import LINK, ROUTER_BYTES, Catalog, columns_among
from consumers.flows.usage.pane import LONGEST_PANES, PANE_MS, UsagePane, moved
from sketches.extension import Array

HELD_PANES = 34  # A window of five minutes, and the flush before it.
KEPT_MS = (HELD_PANES + LONGEST_PANES) * PANE_MS  # These panes decide all that is held.
_RING = HELD_PANES + LONGEST_PANES
_JITTER_MS = PANE_MS // 2
_LEAST_PANES = 3
_STREAM = b""  # In place of a router, for networks.


class Rates(NamedTuple):
    bps: Array
    deviations: Array  # One standard deviation, from sampling in routers.
    is_stretched: Array  # Most of it came in flushes that are further apart than the window.
    is_short: Array  # Its router was first heard within the window, perhaps in mid-flush.


class Arrivals(NamedTuple):
    """What one pane brought to each column."""

    records: Array  # As `UsagePane.record_counts`.
    newest_ms: Array  # NEVER without records.


class LiveRates:
    """Its first columns are those of the catalog's listed keys."""

    def __init__(self, catalog: Catalog) -> None:
        self._catalog, self.end_ms = catalog, NEVER
        self.places: dict[bytes, int] = {}
        self._routers = {_STREAM: 0}
        self._router_of = np.empty(0, np.intp)
        # By pane number, round a ring: spread bytes, other bytes, all bytes and their variance.
        self._sums = np.zeros((4, _RING, 0), np.float32)
        self._heard_ms = np.full((_RING, 1), NEVER)
        self._talkers: deque[tuple[int, Array]] = deque()
        self._totals: tuple[Array, Array] | None = None
        self._admit(catalog.listed)

    def add(self, pane: UsagePane) -> Arrivals:
        number = pane.start_ms // PANE_MS
        # The ring's oldest panes become its furthest future.
        entering = np.arange(max(self.end_ms // PANE_MS, number - _RING), number + 1)
        self._sums[:, (entering + LONGEST_PANES) % _RING] = 0
        self._heard_ms[(entering + LONGEST_PANES) % _RING] = NEVER
        self.end_ms, self._totals = pane.start_ms + PANE_MS, None
        self._admit(pane.table.keys)
        taken, given = columns_among(pane.table.keys, self.places)
        forward, now = pane.forward[:, taken], number % _RING
        lengths = np.arange(1, len(forward))
        each = (forward[1:] / lengths[:, None].astype(np.float32))[::-1].cumsum(axis=0)[::-1]
        self._sums[0][((number + lengths - 1) % _RING)[:, None], given] += each
        self._sums[1, now, given] = forward[0]
        self._sums[2, now, given] = pane.table.sizes.sum(axis=0)[taken]
        self._sums[3, now, given] = pane.table.variances.sum(axis=0)[taken]
        records = np.zeros((2, len(self._router_of)))
        newest_ms = np.full(len(self._router_of), NEVER)
        records[:, given] = pane.record_counts()[:, taken]
        newest_ms[given] = pane.newest_ms[taken].astype(np.int64) + pane.start_ms - 1
        newest_ms[records[0] == 0] = NEVER
        np.maximum.at(self._heard_ms[now], self._router_of, newest_ms)
        self._heard_ms[now, 0] = self._heard_ms[now].max()
        self._talkers.append((number, moved(pane.talkers, taken, given, len(pane.records))))
        while self._talkers[0][0] <= number - _RING:
            self._talkers.popleft()
        return Arrivals(records, newest_ms)

    def rates(self, panes: int, lag: int = 0) -> Rates:
        """Over so many panes, which end `lag` panes ago."""
        sums, heard_ms = self._held()
        stop, columns = HELD_PANES - lag, np.arange(sums.shape[2])
        seconds = panes * PANE_MS / SECOND
        heard_ms, last_ms = heard_ms[:stop], heard_ms[stop - 1]
        # The panes from before the first flows would only water the rate down.
        watched = max(min(panes, int(np.count_nonzero(heard_ms[:, 0] > NEVER))), 1)
        spread = (sums[0, stop] - sums[0, stop - panes]) / (watched * PANE_MS / SECOND)
        # `heard_ms` never falls, so this counts the panes up to the flush that the window follows.
        first = (heard_ms <= last_ms - panes * PANE_MS + _JITTER_MS).sum(axis=0)
        earliest = np.minimum((heard_ms == NEVER).sum(axis=0) + 1, stop)
        is_short, first = first < earliest, np.maximum(first, earliest)
        span_ms = last_ms - heard_ms[first - 1, np.arange(len(first))]
        is_current = self.end_ms - lag * PANE_MS - last_ms <= 1.5 * span_ms
        flushed_s = np.where(is_current & (span_ms >= _JITTER_MS), span_ms / SECOND, np.inf)[
            self._router_of
        ]
        flushed = sums[1, stop] - sums[1, first[self._router_of], columns]
        bytes_each = sums[3, -1] / np.maximum(sums[2, -1], 1)  # About, for each sampled packet.
        variances = bytes_each * (spread / seconds + flushed / flushed_s**2)
        is_stretched = (flushed_s > 1.4 * seconds) & (flushed / flushed_s > spread)
        bps, deviations = 8 * (spread + flushed / flushed_s), 8 * np.sqrt(np.maximum(variances, 0))
        is_short = (is_short[self._router_of] & (flushed > 0)) | (watched < _LEAST_PANES)
        return Rates(bps, deviations, is_stretched, is_short)

    def is_known(self) -> Array:
        """For each column, whether its router was heard in the held panes, and more than once."""
        sums, heard_ms = self._held()
        earlier = (heard_ms > NEVER) & (heard_ms < heard_ms[-1])
        found: Array = earlier.any(axis=0)[self._router_of] | (sums[0, -1] > 0)
        return found

    def talkers(self, columns: Array, panes: int, lag: int = 0) -> tuple[Array, Array]:
        """The sampled flows of these columns, and the share of each that lies in that window."""
        stop = self.end_ms // PANE_MS - lag
        wanted = np.zeros(len(self._router_of), bool)
        wanted[columns] = True
        parts = [rows[wanted[rows["column"]]] for _, rows in self._talkers]
        starts = np.repeat([number for number, _ in self._talkers], list(map(len, parts)))
        rows = np.concatenate(parts)
        lengths = np.maximum(rows["panes"], 1).astype(np.int64)
        # The last flush stands for the time since.
        if len(rows) and not rows["panes"].any() and (starts < stop).any():
            stop = int(starts[starts < stop].max()) + 1
        shares = (np.minimum(starts + lengths, stop) - np.maximum(starts, stop - panes)) / lengths
        return rows[shares > 0], shares[shares > 0]

    def _held(self) -> tuple[Array, Array]:
        """Running sums over the held panes, from 0; and when each router was last heard by then."""
        if self._totals is None:
            order = np.arange(self.end_ms // PANE_MS - HELD_PANES, self.end_ms // PANE_MS) % _RING
            sums = np.zeros((4, HELD_PANES + 1, self._sums.shape[2]))
            np.cumsum(self._sums[:, order], axis=1, dtype=float, out=sums[:, 1:])
            self._totals = sums, np.maximum.accumulate(self._heard_ms[order], axis=0)
        return self._totals

    def _admit(self, keys: list[bytes]) -> None:
        room = self._catalog.max_keys - len(self.places)
        if not (new := [key for key in keys if key not in self.places][:room]):
            return
        owners = []
        for key in new:
            self.places[key] = len(self.places)
            router = key[:ROUTER_BYTES] if key.startswith(LINK) else _STREAM
            owners.append(self._routers.setdefault(router, len(self._routers)))
        self._router_of = np.append(self._router_of, np.repeat(owners, 2))
        self._sums = np.pad(self._sums, ((0, 0), (0, 0), (0, 2 * len(new))))
        more = len(self._routers) - self._heard_ms.shape[1]
        self._heard_ms = np.pad(self._heard_ms, ((0, 0), (0, more)), constant_values=NEVER)
