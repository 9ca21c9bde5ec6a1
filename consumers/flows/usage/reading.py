"""Reads a range of the series a day at a time, and works out which of its steps are whole."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from consumers.core.units import DAY, MINUTE, counted, iso_time
from consumers.events.history.store import BlockEntry
from consumers.events.windows.partials import FOREVER
from consumers.flows.usage.catalog import LINK, NETWORK, ROUTER_BYTES, Catalog
from consumers.flows.usage.question import UsageQuestion
from consumers.flows.usage.record import UsageBlock, UsageHoldings, total_of
from consumers.flows.usage.table import STEP_MS, UsageTable, joint_keys
from sketches.extension import Array

# Calls a function with the merger while nothing changes it. It gives None if there is no merger.
Look = Callable[[Callable[[Any], Any]], Any]

_FIRST_FLOWS_MS = MINUTE  # The first step is whole if flows began so soon in it.
_STEADY_SHARE = 0.5  # A router that is heard in fewer of its steps is not missed in the others.


class SeriesReader:
    def __init__(self, question: UsageQuestion, catalog: Catalog, look: Look) -> None:
        self._catalog, self._look = catalog, look
        asked = question.start_ms or 0, question.end_ms or FOREVER // 2
        held = look(lambda merger: merger.holdings(*asked))
        self._held: UsageHoldings = held or UsageHoldings([], [], None, [], None, (0, 0))
        seen = self._held.seen or (0, 0)
        self.window = (
            min(seen[0], asked[1]) if question.start_ms is None else question.start_ms,
            max(seen[1], asked[0]) if question.end_ms is None else question.end_ms,
        )
        self.start_ms = max(self.window[0], seen[0])
        self.end_ms = max(min(self.window[1], seen[1]), self.start_ms)
        self.steps = (self.end_ms - self.start_ms) // STEP_MS
        self.unread: list[BlockEntry] = []
        self._gaps = list(self._held.gaps)
        self._heard: dict[bytes, Array] = {}
        self._lacking = np.zeros(self.steps, bool)

    def days(self) -> Iterator[UsageTable]:
        """Each day of the range, with every flow that reaches into it. Read these first."""
        tables, held = self._tables(), list[UsageTable]()
        following = next(tables, None)
        for day_ms in range(self.start_ms // DAY * DAY, self.end_ms, DAY) if self.steps else ():
            span = max(day_ms, self.start_ms), min(day_ms + DAY, self.end_ms)
            while following is not None and following.start_ms < span[1]:
                held, following = [*held, following], next(tables, None)
            held = [table for table in held if table.end_ms > span[0]]
            day = UsageTable.zeros(joint_keys(held, self._catalog), *span)
            day.add(held)
            own = slice(*((ms - self.start_ms) // STEP_MS for ms in span))
            self._lacking[own] = day.lacking
            for router, is_heard in day.heard.items():
                if router in self._heard or len(self._heard) < self._catalog.max_keys:
                    self._heard.setdefault(router, np.zeros(self.steps, bool))[own] = is_heard
            yield day

    def seen(self, key: bytes) -> Array:
        """For each step, whether a router that would export this key's flows was heard."""
        nobody = np.zeros(self.steps, bool)
        if key.startswith(LINK):
            return self._heard.get(key[:ROUTER_BYTES], nobody)
        found: Array = np.any([nobody, *self._heard.values()], axis=0)
        return found

    def whole(self, key: bytes) -> Array:
        """For each step, whether it is known to have all of this key's flows."""
        starts = self.start_ms + STEP_MS * np.arange(self.steps)
        is_whole = self.seen(key) & (starts + STEP_MS <= self._held.whole[1])
        is_whole &= starts + _FIRST_FLOWS_MS >= self._held.whole[0]
        # A lost record held flows that began up to a step before it.
        for first_ms, last_ms in {*self._gaps, *((e.start_ms, e.end_ms) for e in self.unread)}:
            is_whole &= (starts + 2 * STEP_MS <= first_ms) | (starts >= last_ms)
        if not self._catalog.is_listed(key):
            is_whole &= ~self._lacking
        for router, is_heard in self._heard.items() if not key.startswith(LINK) else ():
            is_whole &= is_heard | ~self._expected(router, is_heard)
        found: Array = is_whole
        return found

    def warnings(self, is_restoring: bool) -> list[str]:
        found = []
        if not self._held.seen:
            found.append("No flows have been counted yet")
        elif not self.steps:
            first, last = map(iso_time, self._held.seen)
            found.append(f"That range has no flows. Those that are kept run from {first} to {last}")
        elif (self.start_ms, self.end_ms) != self.window:
            first, last = iso_time(self.start_ms), iso_time(self.end_ms)
            found.append(
                f"There are flows only from {first} to {last}, so the rates are of that time"
            )
        if unseen := int(np.count_nonzero(~self.seen(NETWORK))):
            found.append(
                f"No router was heard in {counted(unseen, 'step')} of {self.steps:,}. "
                "Those count as 0, so the figures may be too low"
            )
        if self.unread:
            fate = "are being restored; ask again shortly" if is_restoring else "cannot be read"
            first = iso_time(self.unread[0].start_ms)[:10]
            found.append(f"The flows of {counted(len(self.unread), 'day')} from {first} {fate}")
        if self._lacking.any():
            found.append(
                "Some flows were not counted: there were more than max_series, "
                "or a counter was impossibly large"
            )
        return found

    def _expected(self, router: bytes, is_heard: Array) -> Array:
        """From its first flows to its last, or to the end for a router that the config lists."""
        steps, expected = np.flatnonzero(is_heard), np.zeros(self.steps, bool)
        if len(steps) and len(steps) >= _STEADY_SHARE * (steps[-1] - steps[0] + 1):
            expected[steps[0] : None if self._catalog.lists_router(router) else steps[-1]] = True
        return expected

    def _tables(self) -> Iterator[UsageTable]:
        for entry in self._held.days:
            data = self._look(lambda merger, own=entry: merger.record.history.load(own))  # type: ignore[misc]
            try:
                block = UsageBlock(data or b"")
            except ValueError:
                self.unread.append(entry)
                continue
            self._gaps += block.gaps
            yield block.table
        today = [total_of(self._held.steps, self._catalog)] if self._held.steps else []
        today += [self._held.open_step] if self._held.open_step else []
        if today:
            yield UsageTable.total(today, self._catalog)
