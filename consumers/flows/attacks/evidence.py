"""Whether one vector of a victim's traffic is a flood: over its floor, new, and from a crowd."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from consumers.core.units import MINUTE, SECOND
from consumers.flows.attacks import causes, search, shapes
from consumers.flows.attacks.config import Floor, Floors
from consumers.flows.attacks.history import PANE_MS, SURE_PAST_S, Scene
from consumers.flows.attacks.rows import VictimPrefix, address_keys, take
from consumers.flows.attacks.shapes import ACK, REFLECTED, SYN, UDP
from consumers.flows.attacks.traffic import Traffic, load_of, vectors_of
from sketches.extension import Array

MAX_VECTORS = 12
_LEAST_SHARE = 0.02  # Of an attack's bytes or packets, for a vector to be named.
_TIMES_USUAL = 2.5
_WARY = 3  # Times the floor, for vectors that ordinary traffic can look just like.
_LEAST_PAST_S = 5
_TUNNELLING = (500, 3389, 4500, 27015)  # Reflectors' ports that also carry bulk traffic.
_SERVING = (53, 69, 11211)  # Those that one or two real servers can send much from.


@dataclass
class Flood:
    vector: int
    traffic: Traffic
    usual_bps: float
    usual_pps: float
    regulars: Array  # Sources that are left out, such as a tunnel that the flood has joined.
    lone_hosts: Array  # Those of a prefix that are left out, as victims in their own right.
    score: float = 0  # The unexplained rate, as a multiple of the vector's floor.

    @property
    def stray(self) -> float:
        """The share of `traffic` that is ordinary."""
        return load_of(self.usual_bps, self.usual_pps) / self.traffic.load

    @property
    def bps(self) -> float:
        return max(self.traffic.bps - self.usual_bps, 0)

    @property
    def pps(self) -> float:
        return max(self.traffic.pps - self.usual_pps, 0)


class Target:
    """One host or prefix, at one moment."""

    def __init__(
        self, scene: Scene, victim: VictimPrefix, ports: Array, floors: Floors, min_sources: int
    ) -> None:
        self.scene, self.victim, self.ports = scene, victim, ports
        self.floor, self._floors, self._min_sources = floors.of(victim), floors, min_sources
        self.now = self._now("dst")
        self.vectors = vectors_of(self.now.rows, ports)
        self._left_out: list[tuple[VictimPrefix, list[int]]] = []

    def leave_out(self, hosts: VictimPrefix, vectors: list[int]) -> None:
        """That traffic belongs to another incident."""
        self._left_out.append((hosts, vectors))
        kept = ~(hosts.holds(self.now.rows) & np.isin(self.vectors, vectors))
        self.now, self.vectors = self.now.where(kept), self.vectors[kept]

    @cached_property
    def past(self) -> Traffic:
        return self._past("dst")

    def floods(self, known: dict[int, tuple[float, float]]) -> list[Flood]:
        """The vectors that have no ordinary cause, and are not lost beside the others.

        `known` has the usual bps and pps of those that an incident has already.
        """
        suspect = self.now["shape"] >= SYN
        vectors, shares = self.now.where(suspect).shares(self.vectors[suspect])
        ranked = vectors[shares > _LEAST_SHARE / 8][: 2 * MAX_VECTORS].tolist()
        found = (self._flood(vector, known.get(vector)) for vector in ranked)
        # What a victim usually gets rises and falls a little, and must not prolong its incident.
        floods = [flood for flood in found if flood and flood.stray < 0.6]
        bps, pps = sum(f.bps for f in floods), sum(f.pps for f in floods)
        floods = [f for f in floods if f.bps > _LEAST_SHARE * bps or f.pps > _LEAST_SHARE * pps]
        return floods[:MAX_VECTORS]

    def _flood(self, vector: int, usual: tuple[float, float] | None) -> Flood | None:
        now = self._not_exempt(self.now.where(self.vectors == vector), vector)
        past = self.past.where(vectors_of(self.past.rows, self.ports) == vector)
        few = self._few(vector)
        regulars = _heavy_sources(past, few // 2, 0.1)
        if len(regulars):
            now, past = (each.where(~np.isin(each.sources, regulars)) for each in (now, past))
        lone = np.empty(0, np.uint64)
        if self.victim.bits < 128 and len(now):
            # A prefix is a victim only of what is spread over it.
            lone = search.lone_hosts(now, now.load / 20)
            now = now.where(~np.isin(address_keys(now.rows, "dst"), lone))
            if not (usual or search.is_spread_over(self.victim, now)):
                return None
        if not len(now) or not (usual := usual or self._usual(vector, now, past)):
            return None
        flood, floor = Flood(vector, now, *usual, regulars, lone), self.floor_of(vector)
        # The few largest sources may carry most of a flood, but not nearly all.
        crowd = min(4 * self._crowd_share(flood, few), 1)
        flood.score = crowd * max(flood.bps / floor.bps, flood.pps / floor.pps)
        if self._is_wary(vector) and not self._is_plausible(vector, now):
            # A flood of only seconds needs the higher floor's rate, but not its volume.
            starts_ms = now["time_ms"] - now["duration_ms"].astype(np.int64)
            span_ms = now.quantile(now["time_ms"], 0.98) - now.quantile(starts_ms, 0.02)
            flood.score *= float(np.clip(PANE_MS / max(span_ms, 1), 1, _WARY)) if span_ms else 1
        return flood if crowd >= 0.1 else None

    def is_part(self, rows: Array, vectors: Array, flood: Flood) -> Array:
        """Which of some rows to the victim belong to a flood."""
        found: Array = (vectors == flood.vector) & ~np.isin(
            address_keys(rows, "src"), flood.regulars
        )
        found &= ~np.isin(address_keys(rows, "dst"), flood.lone_hosts)
        for hosts, theirs in self._left_out:
            found &= ~(hosts.holds(rows) & (flood.vector in theirs))
        return found

    def ordinary(self, since_ms: int, floods: list[Flood]) -> Traffic:
        """The victim's traffic before an attack. If that is not known, the rest of what it gets."""
        scene = self.scene
        seconds = scene.past_seconds - max(scene.past_end_ms - since_ms, 0) / SECOND
        if seconds >= _LEAST_PAST_S:
            rows = take(self.past.rows, self.past["time_ms"] < since_ms)
            return Traffic(rows, rows["scale"].astype(float) / seconds)
        parts = [self.is_part(self.now.rows, self.vectors, flood) for flood in floods]
        return self.now.where(~np.logical_or.reduce(parts))

    def floor_of(self, vector: int) -> Floor:
        times = _WARY if self._is_wary(vector) else 1
        return Floor(self.floor.bps * times, self.floor.pps * times)

    def _usual(self, vector: int, now: Traffic, past: Traffic) -> tuple[float, float] | None:
        """The vector's ordinary bps and pps. None if all of it is ordinary."""
        company, before = (
            causes.company(vector, now, *both)
            for both in zip((self.now, self.past), self._sent, strict=True)
        )
        is_plausible = self._is_plausible(vector, now)
        if causes.shakes_hands(vector, self.now):
            return None
        if is_plausible and causes.are_clients(now, company > 0):
            return None
        trust = 1.0
        if now.bps < self.floor.bps / 2 and now.pps < self.floor.pps / 2:
            # Too small to be an attack by itself, it joins one only if it is plainly new.
            if company >= now.likely_pps or len(np.unique(now.sources)) < 3:
                return None
        elif company < now.likely_pps and not is_plausible:
            # A short past may be no more than the flood's own beginning.
            trust = min(self.scene.past_seconds / SURE_PAST_S, 1)
        elif (
            not self._has_begun(now) or company - 1.25 * before >= now.likely_pps - past.likely_pps
        ):
            return None
        if now.load < _TIMES_USUAL * trust * past.load:
            return None
        return trust * past.bps, trust * past.pps

    def _is_plausible(self, vector: int, now: Traffic) -> bool:
        return self._is_wary(vector) and causes.is_plausible(
            vector, now, self.victim, self._sent[0], self.floor_of(vector), self.scene.has_ports
        )

    def _has_begun(self, now: Traffic) -> bool:
        """Whether the stream was seen for a while without these flows."""
        began_ms = now.quantile(now["time_ms"] - now["duration_ms"].astype(np.int64), 0.5)
        return (
            min((began_ms - self.scene.first_ms) / SECOND, self.scene.past_seconds) >= _LEAST_PAST_S
        )

    def _is_wary(self, vector: int) -> bool:
        shape, port = divmod(vector, 1 << 16)
        if shape == REFLECTED:
            is_blind = port == 53 and not self.now["packets"].any()
            return port not in shapes.REFLECTORS or port in _TUNNELLING or is_blind
        if shape == shapes.FRAGMENT:
            return not self.scene.has_ports
        return shape in (ACK, UDP, shapes.GRE, shapes.OTHER)

    def _few(self, vector: int) -> int:
        """So many sources or fewer are a transfer between hosts. Some vectors never are."""
        shape, port = divmod(vector, 1 << 16)
        if self._is_wary(vector):
            return self._min_sources - 1
        if shape == shapes.FRAGMENT:
            # Reflected answers come in fragments. So does a tunnel's traffic.
            is_reflected = (self.now["shape"] == REFLECTED) & ~np.isin(
                self.now["src_port"], _TUNNELLING
            )
            is_tail = (
                10 * self.now.where(is_reflected).load > self.now.where(self.vectors == vector).load
            )
            return 0 if is_tail else self._min_sources - 1
        # A few sources that send to every host of a prefix are scanners.
        return min(self._min_sources - 1, 3) if port in _SERVING or self.victim.bits < 128 else 0

    def _crowd_share(self, flood: Flood, few: int) -> float:
        """The share of a flood that does not come from its few largest sources."""
        traffic = flood.traffic
        if few and len(traffic) < 4 * few:  # Its records are too sparse to show all its sources.
            rows = self.scene.recent(self.victim, self.scene.now_ms - MINUTE)
            rows = take(rows, self.is_part(rows, vectors_of(rows, self.ports), flood))
            traffic = Traffic(rows, rows["scale"]) if len(rows) > len(traffic) else traffic
        if len(np.unique(traffic.sources)) <= few:
            return 0
        is_heavy = np.isin(traffic.sources, _heavy_sources(traffic, few, 0.01))
        return traffic.where(~is_heavy).load / traffic.load

    @cached_property
    def _sent(self) -> tuple[Traffic, Traffic]:
        return self._now("src"), self._past("src")

    def _now(self, end: str) -> Traffic:
        scene = self.scene
        return Traffic(scene.live, scene.per_second).where(self.victim.holds(scene.live, end))

    def _past(self, end: str) -> Traffic:
        rows = take(self.scene.past, self.victim.holds(self.scene.past, end))
        return Traffic(rows, rows["scale"].astype(float) / max(self.scene.past_seconds, 1))

    def _not_exempt(self, now: Traffic, vector: int) -> Traffic:
        """Within a prefix, a host with a higher floor of its own is judged by that alone."""
        name = shapes.vector_name(vector)
        kept = np.full(len(now), name not in self.floor.exempt)
        for prefix, floor in self._floors.within(self.victim):
            inside = prefix.holds(now.rows)
            own = now.where(inside)
            is_raised = floor.bps > self.floor.bps or floor.pps > self.floor.pps
            is_below = is_raised and own.bps < floor.bps and own.pps < floor.pps
            kept[inside] = name not in floor.exempt and not is_below
        return now.where(kept)


def _heavy_sources(traffic: Traffic, most: int, least_share: float) -> Array:
    """The largest sources. One that was sampled once, by chance, stands for many others."""
    sources, shares = traffic.shares(traffic.sources)
    found, counts = np.unique(traffic.sources, return_counts=True)
    proven = np.concatenate((found[counts > 1], traffic.sources[traffic["scale"] <= 1]))
    heavy: Array = sources[(shares >= least_share) & np.isin(sources, proven)][:most]
    return heavy
