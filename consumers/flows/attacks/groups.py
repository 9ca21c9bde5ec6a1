"""Measuring, first half: a victim's traffic in groups, each of one kind and one service."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from consumers.core.prefixes import Prefix
from consumers.core.units import SECOND
from consumers.flows.attacks import search, shapes
from consumers.flows.attacks.config import Floors
from consumers.flows.attacks.history import RecentFlows, live_until_ms, per_second
from consumers.flows.attacks.past import Past
from consumers.flows.attacks.rows import address_keys, among, take, weights, within
from consumers.flows.attacks.services import ESP, FROM, ServicePorts
from consumers.flows.attacks.shapes import FRAGMENT, REFLECTED, UDP
from consumers.flows.attacks.thresholds import Limits
from consumers.flows.attacks.traffic import Traffic, as_sampled, load_of, trimmed
from sketches.extension import Array

_SIZE_BANDS = np.array([47, 57, 67, 100, 160, 256, 400, 640, 1000, 1300, 1460])
_MOST_GROUPS = 32
_PORTS = (1 << 18) - 1  # A group's key is its kind, its protocol, and then these bits of service.


@dataclass
class TrafficGroup:
    kind: int
    proto: int
    service: int
    now: Traffic  # Its rows of the last minute, with the rate that each still adds.
    past: Past
    usual_bps: float
    usual_pps: float
    is_new: bool  # False if it was there from the start of a past that is too short to trust.
    has_foreign_sizes: bool  # If so, `now` has only the rows of those sizes.

    @property
    def port(self) -> int:
        return self.service & 0xFFFF

    @property
    def is_answers(self) -> bool:
        return bool(self.service & FROM)

    @property
    def vector(self) -> int:
        is_reflected = self.kind == UDP and self.is_answers
        return (
            shapes.vector_of(REFLECTED, self.port) if is_reflected else shapes.vector_of(self.kind)
        )

    @cached_property
    def bps(self) -> float:
        return max(self.now.bps - self.usual_bps, 0)

    @cached_property
    def pps(self) -> float:
        return max(self.now.pps - self.usual_pps, 0)


class Target:
    """One host or prefix, at one moment."""

    def __init__(
        self, recent: RecentFlows, victim: Prefix, floors: Floors, taken: Sequence[Prefix] = ()
    ) -> None:
        """`taken` are parts of it that have incidents of their own."""
        self.recent, self.victim, self.floor, self._floors = (
            recent,
            victim,
            floors.of(victim),
            floors,
        )
        rows = take(recent.evidence, within(victim, recent.evidence))
        for part in taken:
            rows = take(rows, ~within(part, rows))
        self.now = self.at_present(trimmed(rows, self._kinds(rows)))
        self.past = recent.past.where(within(victim, recent.past.rows))

    def at_present(self, rows: Array) -> Traffic:
        return Traffic(rows, per_second(rows) * (live_until_ms(rows) >= self.recent.now_ms))

    @cached_property
    def ports(self) -> ServicePorts:
        return ServicePorts.of(Traffic.volume(self.now.rows), Traffic.volume(self.past.rows))

    @cached_property
    def groups(self) -> list[TrafficGroup]:
        """Those that are far above their past, largest first."""
        return list(self._risen_groups()) if len(self.now) else []

    def _risen_groups(self) -> Iterator[TrafficGroup]:
        keys, past_keys = self._keys(self.now.rows), self._keys(self.past.rows)
        now = self.at_present(trimmed(self.now.rows, keys))
        found, which = np.unique(keys, return_inverse=True)
        loads = np.bincount(which, now.loads)
        least = min(load_of(self.floor.bps, 0), load_of(0, self.floor.pps)) * Limits.least_share
        for at in np.argsort(-loads, kind="stable")[:_MOST_GROUPS]:
            key = int(found[at])
            if loads[at] >= least and (
                group := self._group(key, now.where(which == at), self.past.where(past_keys == key))
            ):
                yield group

    def _group(self, key: int, now: Traffic, past: Past) -> TrafficGroup | None:
        if not self.victim.is_host:  # A prefix is a victim only of what is spread over it.
            lone = search.lone_hosts(now, now.load / Limits.least_samples)
            now = now.where(~among(address_keys(now.rows, "dst"), lone))
        bands = _foreign_bands(now, past)
        if bands is not None:
            now, past = now.where(bands[_bands(now.rows)]), past.where(bands[_bands(past.rows)])
        bps, pps = (float(past.usual(past.rows[name])[0]) for name in ("bytes", "packets"))
        # Records of many packets and no duration come in flushes, which are no bursts.
        volume = Traffic.volume(as_sampled(now.rows)) if len(now) else now
        is_flushed = volume.share((volume["seen"] > 1) & (volume["duration_ms"] == 0)) > 0.5
        load = min(now.load, volume.load / Limits.evidence_s) if is_flushed else now.load
        is_new = load >= Limits.times_usual * load_of(8 * bps, pps)
        # The end of the past lacks the long flows that have yet to be exported.
        timeout_s = float(np.median(past.rows["duration_ms"])) / SECOND if len(past.rows) else 0
        timeout_s = max(timeout_s, Limits.evidence_s * (is_flushed and len(past.rows) > 0))
        is_long_enough = past.seconds > 2 * timeout_s
        is_new &= is_long_enough
        if past.is_known and is_long_enough and not is_new:
            return None
        kind, proto, service = key >> 26, key >> 18 & 255, key & _PORTS
        bps, pps = 8 * bps * is_new, pps * is_new
        group = TrafficGroup(kind, proto, service, now, past, bps, pps, is_new, bands is not None)
        group.now = self._not_exempt(now, shapes.vector_name(group.vector))
        return group if len(group.now) >= Limits.least_records and group.now.load else None

    def _kinds(self, rows: Array) -> Array:
        kinds = shapes.kinds_of(rows)
        # Where no flow has ports, ports of 0 are no sign of a fragment.
        if not self.recent.exports("dst_port"):
            kinds[
                (kinds == FRAGMENT)
                & (rows["proto"] == shapes.UDP_PROTO)
                & (rows["has_offset"] == 0)
            ] = UDP
        return kinds

    def _keys(self, rows: Array) -> Array:
        kinds = self._kinds(rows)
        # A flood of random protocols is one group.
        proto = np.where(kinds == shapes.OTHER, ESP * (rows["proto"] == ESP), rows["proto"])
        keys: Array = kinds << 26 | proto.astype(np.int64) << 18 | self.ports.services(rows)
        return keys

    def _not_exempt(self, now: Traffic, name: str) -> Traffic:
        """Within a prefix, a host with a higher floor of its own is judged by that alone."""
        kept = np.full(len(now), name not in self.floor.exempt)
        for prefix, floor in self._floors.within(self.victim):
            inside = within(prefix, now.rows)
            own = now.where(inside)
            is_raised = floor.bps > self.floor.bps or floor.pps > self.floor.pps
            is_below = is_raised and floor.times(own.bps, own.pps) < 1
            kept[inside] = name not in floor.exempt and not is_below
        return now.where(kept)


def _bands(rows: Array) -> Array:
    return _SIZE_BANDS.searchsorted(rows["size"], "right")


def _foreign_bands(now: Traffic, past: Past) -> Array | None:
    """The sizes that have grown far faster than a service's usual ones, if they are the news."""
    if not len(now) or past.usual_rows < Limits.known_past_rows:
        return None
    before, count = Traffic.volume(past.rows), len(_SIZE_BANDS) + 1
    loads, past_loads = (np.bincount(_bands(t.rows), t.loads, count) for t in (now, before))
    # Half a row more in every band keeps an empty one from proving anything.
    live = int(np.count_nonzero(now.loads)) or 1
    growth = (loads + now.load / live / 2) / (past_loads + before.load / len(before) / 2)
    is_usual = np.bincount(_bands(past.rows), minlength=count) >= len(before) / Limits.unlike_times
    is_foreign: Array = growth >= Limits.unlike_times * growth[is_usual].min(initial=np.inf)
    risen = now.load - past.usual(weights(past.rows))[0]
    return is_foreign if loads[is_foreign].sum() > max(risen / 2, 0) else None
