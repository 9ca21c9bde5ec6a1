"""`router-silent` and `link-down`. A link is silent only while its router is heard."""

import msgspec
import numpy as np

from consumers.core.units import DAY, MINUTE, SECOND, iso_time
from consumers.core.wording import lasting
from consumers.events.windows.partials import NEVER
from consumers.flows.usage.cadence import Cadence
from consumers.flows.usage.catalog import (
    DIRECTIONS,
    LINK,
    ROUTER_BYTES,
    Catalog,
    columns_of,
    has_address,
)
from consumers.flows.usage.firing import LINK_DOWN, ROUTER_SILENT, Firing, StateChange
from consumers.flows.usage.live import Arrivals
from consumers.flows.usage.pane import UsagePane
from sketches.extension import Array

_MOST_ROUTERS = 1000
_LONGEST_QUIET_MS = 6 * MINUTE
_FORGET_MS = DAY  # A router that the config does not list is then taken to be gone for good.


class SilenceState(msgspec.Struct):
    began_ms: int = NEVER
    cadences: list[bytes] = []  # Of the stream, its routers, and each direction of its links.


class Silence:
    def __init__(self, catalog: Catalog, firing: Firing, state: SilenceState) -> None:
        self._catalog, self._firing, self._state = catalog, firing, state
        stored = list(map(Cadence.from_bytes, state.cadences))
        self._stream, self._routers, links = stored or (Cadence([b""]), Cadence([]), Cadence([]))
        places = [at for at, key in enumerate(catalog.listed) if key.startswith(LINK)]
        self._columns = columns_of(places)
        self._links = links.of([catalog.listed[at] + bytes([n]) for at in places for n in (0, 1)])
        self._places = {key: at for at, key in enumerate(self._links.keys)}
        self._admit([key[:ROUTER_BYTES] for key in self._links.keys], NEVER)

    @property
    def stream_wait_ms(self) -> float:
        """How long the whole stream may be without a flow."""
        return min(float(self._stream.waits_ms()[0]), _LONGEST_QUIET_MS)

    def save(self) -> None:
        self._state.cadences = [c.to_bytes() for c in (self._stream, self._routers, self._links)]

    def on_pane(self, pane: UsagePane, arrivals: Arrivals) -> None:
        state, routers, links = self._state, self._routers, self._links
        state.began_ms = pane.start_ms if state.began_ms == NEVER else state.began_ms
        now_ms = pane.start_ms + int(pane.newest_ms.max(initial=1)) - 1
        self.on_quiet(now_ms)
        keys = pane.table.keys
        owners = [key[:ROUTER_BYTES] if key.startswith(LINK) else b"" for key in keys]
        if not self._numbers.keys() >= set(filter(None, owners)):
            self._admit(list(filter(None, owners)), now_ms)
            routers = self._routers
        # Every flow has a link that it came in by, though perhaps that of index 0.
        which = np.array([self._numbers.get(owner, -1) for owner in owners], np.intp)
        inward = np.flatnonzero((which >= 0) & (pane.records[::2] > 0))
        newest_ms = np.full(len(routers.keys), NEVER)
        times_ms = pane.newest_ms[2 * inward].astype(np.int64) + pane.start_ms - 1
        np.maximum.at(newest_ms, which[inward], times_ms)
        counts = pane.record_counts()[:, 2 * inward]
        records = np.array([np.bincount(which[inward], own, len(newest_ms)) for own in counts])
        of_links = arrivals.newest_ms[self._columns]
        self._resolve(newest_ms, of_links, now_ms)

        pause_ms = self._stream.pauses_ms(np.array([now_ms]))
        links.excuse(np.maximum(routers.pauses_ms(newest_ms)[self._router_of], pause_ms))
        routers.excuse(pause_ms)
        self._stream.hear(np.array([now_ms]), records.sum(axis=1, keepdims=True), state.began_ms)
        routers.hear(newest_ms, records, state.began_ms)
        links.hear(of_links, arrivals.records[:, self._columns], state.began_ms)

        for at in np.flatnonzero(now_ms - routers.last_ms >= routers.waits_ms()).tolist():
            self._fire_router(at, now_ms)
        heard_ms, waits_ms = newest_ms[self._router_of], links.waits_ms()
        is_down = (heard_ms > NEVER) & (heard_ms - links.last_ms >= waits_ms)
        for at in np.flatnonzero(is_down).tolist():
            # A dead link is one alert, so its way out counts only if its way in cannot.
            if at % 2 == 0 or not (is_down[at - 1] or self._is_about_to_fire(at - 1, waits_ms)):
                self._fire_link(at, int(heard_ms[at]), waits_ms[at])

    def on_quiet(self, now_ms: int) -> None:
        """Nothing at all has come. That points at a router only if there is no other."""
        routers = self._routers
        heard = np.flatnonzero(routers.last_ms > now_ms - _FORGET_MS).tolist()
        heard = [at for at in heard if not self._firing.has(ROUTER_SILENT, routers.keys[at])]
        is_alone = len(heard) == 1 and self._catalog.lists_router(routers.keys[heard[0]])
        if is_alone and now_ms - routers.last_ms[heard[0]] >= routers.waits_ms()[heard[0]]:
            self._fire_router(heard[0], now_ms)

    def _is_about_to_fire(self, at: int, waits_ms: Array) -> bool:
        last_ms = self._links.last_ms
        return bool(waits_ms[at] < np.inf and last_ms[at] <= last_ms[at + 1] + waits_ms[at + 1] / 2)

    def _fire_router(self, at: int, now_ms: int) -> None:
        key, last_ms = self._routers.keys[at], int(self._routers.last_ms[at])
        is_known = self._catalog.lists_router(key) or now_ms - last_ms < _FORGET_MS
        if has_address(key) and is_known and not self._firing.has(ROUTER_SILENT, key):
            subject = self._catalog.router(key)
            summary = (
                f"{subject.title} has sent no flows for {lasting((now_ms - last_ms) / SECOND)}, "
                "so the traffic of its links is unknown"
            )
            change = _change(last_ms, now_ms, self._routers.waits_ms()[at], summary)
            self._firing.fire(ROUTER_SILENT, (key, 0), subject, change)

    def _fire_link(self, at: int, now_ms: int, wait_ms: float) -> None:
        key, last_ms = self._links.keys[at][:-1], int(self._links.last_ms[at])
        if not (self._firing.has(LINK_DOWN, key, 0) or self._firing.has(LINK_DOWN, key, 1)):
            subject, way = self._catalog.subject(key), f"{DIRECTIONS[at % 2]}bound"
            summary = (
                f"{subject.title} has carried nothing {way} for "
                f"{lasting((now_ms - last_ms) / SECOND)}, while its router's other flows go on"
            )
            change = _change(last_ms, now_ms, wait_ms, summary)
            self._firing.fire(LINK_DOWN, (key, at % 2), subject, change, bps=0)

    def _resolve(self, of_routers: Array, of_links: Array, now_ms: int) -> None:
        firing, catalog = self._firing, self._catalog
        for key, _ in firing.of(ROUTER_SILENT):
            at = self._numbers.get(key)
            if at is not None and of_routers[at] > NEVER:
                back_ms = int(of_routers[at])
                summary = f"{catalog.router(key).title} is sending flows again at {_at(back_ms)}"
                change = _change(back_ms, back_ms, self._routers.waits_ms()[at], summary)
                firing.resolve(ROUTER_SILENT, (key, 0), change)
            elif at is None or not (
                catalog.lists_router(key) or now_ms - self._routers.last_ms[at] < _FORGET_MS
            ):
                firing.withdraw(ROUTER_SILENT, (key, 0), now_ms)
        for key, direction in firing.of(LINK_DOWN):
            at = self._places.get(key + bytes([direction]))
            if at is None:
                firing.withdraw(LINK_DOWN, (key, direction), now_ms)
            elif (back_ms := int(of_links[at])) > NEVER:
                summary = f"{catalog.subject(key).title} carries traffic again at {_at(back_ms)}"
                change = _change(back_ms, back_ms, self._links.waits_ms()[at], summary)
                firing.resolve(LINK_DOWN, (key, direction), change, bps=None)

    def _admit(self, keys: list[bytes], now_ms: int) -> None:
        """Forged addresses can fill the list, but they take no listed router's place."""
        routers, is_listed = self._routers, self._catalog.lists_router
        recent = routers.last_ms > now_ms - _FORGET_MS
        kept = [k for k, own in zip(routers.keys, recent, strict=True) if own or is_listed(k)]
        wanted = list(dict.fromkeys((*kept, *keys)))
        wanted = [key for at, key in enumerate(wanted) if at < _MOST_ROUTERS or is_listed(key)]
        self._routers, self._numbers = routers.of(wanted), {k: at for at, k in enumerate(wanted)}
        owners = [self._numbers[key[:ROUTER_BYTES]] for key in self._links.keys]
        self._router_of = np.array(owners, np.intp)


def _change(last_ms: int, now_ms: int, wait_ms: float, summary: str) -> StateChange:
    span = last_ms // SECOND * SECOND, now_ms // SECOND * SECOND
    threshold = wait_ms / SECOND if wait_ms < np.inf else 0
    return StateChange(span, (now_ms - last_ms) / SECOND, 0, threshold, "s", summary)


def _at(time_ms: int) -> str:
    return iso_time(time_ms // SECOND * SECOND)
