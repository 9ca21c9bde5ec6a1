"""Whether one vector of a victim's traffic is a flood, or has an ordinary cause.

Ordinary traffic comes from a few hosts, or was there before, or has company: a real SYN is followed
by a request, and a real ACK answers data that the host has sent.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from consumers.events.attacks import shapes
from consumers.events.attacks.config import Floor, Floors
from consumers.events.attacks.history import SURE_PAST_S, Scene
from consumers.events.attacks.rows import IPV4_BITS, Prefix, address_keys, take
from consumers.events.attacks.shapes import ACK, REFLECTED, SYN, TCP_PROTO, UDP, UDP_PROTO
from consumers.events.attacks.traffic import Traffic, load_of, vectors_of
from sketches.extension import Array

MAX_VECTORS = 12
_LEAST_SHARE = 0.02  # Of an attack's bytes or packets, for a vector to be named.
TIMES_USUAL = 2.5
WARY = 3  # Times the floor, for vectors that ordinary traffic can look just like.
_LEAST_PAST_S = 5
_TUNNELLING = (500, 3389, 4500, 27015)  # Reflectors' ports that also carry bulk traffic.
# QUIC, DNS, NTP, SIP, STUN, tunnels and the like, which crowds send UDP to.
_UDP_SERVICES = (53, 123, 443, 500, 1194, 2152, 3478, 4500, 4789, 5060, 51820)
_TIMESTAMPED_ACKS = (52, 66, 70, 72, 86, 90)  # IPv4 and IPv6, with Ethernet and without.


@dataclass
class Flood:
    vector: int
    traffic: Traffic
    usual_bps: float
    usual_pps: float
    regulars: Array  # Sources that are left out, such as a tunnel that the flood has joined.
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
        self, scene: Scene, victim: Prefix, ports: Array, floors: Floors, min_sources: int
    ) -> None:
        self.scene, self.victim, self.ports = scene, victim, ports
        self.floor, self._floors, self._min_sources = floors.of(victim), floors, min_sources
        self.now = self._now("dst")
        self.vectors = vectors_of(self.now.rows, ports)
        self._left_out: list[tuple[Prefix, list[int]]] = []

    def leave_out(self, hosts: Prefix, vectors: list[int]) -> None:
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
        if len(now) < 3:
            return None
        past = self.past.where(vectors_of(self.past.rows, self.ports) == vector)
        few = self._few(vector)
        regulars = _heavy_sources(past, few // 2, 0.1)
        if len(regulars):
            now, past = (each.where(~np.isin(each.sources, regulars)) for each in (now, past))
        crowd = now.where(~np.isin(now.sources, _heavy_sources(now, few, 0.01))) if few else now
        if len(np.unique(now.sources)) <= few or not len(crowd):
            return None
        if usual is None:
            usual = self._usual(vector, now, past)
            if usual is None:
                return None
        flood = Flood(vector, now, *usual, regulars)
        floor = self.floor_of(vector)
        score = max(flood.bps / floor.bps, flood.pps / floor.pps)
        # The few largest sources may carry most of a flood, but not nearly all.
        flood.score = score * min(4 * crowd.load / now.load, 1)
        return flood

    def is_part(self, rows: Array, vectors: Array, flood: Flood) -> Array:
        """Which of some rows to the victim belong to a flood."""
        found: Array = (vectors == flood.vector) & ~np.isin(
            address_keys(rows, "src"), flood.regulars
        )
        for hosts, theirs in self._left_out:
            found &= ~(hosts.holds(rows) & (flood.vector in theirs))
        return found

    def ordinary(self, since_ms: int, floods: list[Flood]) -> Traffic:
        """The victim's traffic before an attack. If that is not known, the rest of what it gets."""
        scene = self.scene
        seconds = scene.past_seconds - max(scene.past_end_ms - since_ms, 0) / 1000
        if seconds >= _LEAST_PAST_S:
            rows = take(self.past.rows, self.past["time_ms"] < since_ms)
            return Traffic(rows, rows["scale"].astype(float) / seconds)
        parts = [self.is_part(self.now.rows, self.vectors, flood) for flood in floods]
        return self.now.where(~np.logical_or.reduce(parts))

    def floor_of(self, vector: int) -> Floor:
        times = WARY if self._is_wary(vector) else 1
        return Floor(self.floor.bps * times, self.floor.pps * times)

    def _usual(self, vector: int, now: Traffic, past: Traffic) -> tuple[float, float] | None:
        """The vector's ordinary bps and pps. None if all of it is ordinary."""
        company, before = self._company(vector, now)
        has_past = self.scene.past_seconds >= _LEAST_PAST_S
        trust = 1.0
        if now.bps < self.floor.bps / 2 and now.pps < self.floor.pps / 2:
            # Too small to be an attack by itself, it joins one only if it is plainly new.
            if company >= now.likely_pps or len(np.unique(now.sources)) < 3:
                return None
        elif company < now.likely_pps and not self._is_plausible(vector, now):
            # A short past may be no more than the flood's own beginning.
            trust = min(self.scene.past_seconds / SURE_PAST_S, 1)
        elif not has_past or company - 1.25 * before >= now.likely_pps - past.likely_pps:
            return None
        if now.load < TIMES_USUAL * trust * past.load:
            return None
        return trust * past.bps, trust * past.pps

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
        is_transfer = self._is_wary(vector) or shape == shapes.FRAGMENT or port in (53, 69, 11211)
        return self._min_sources - 1 if is_transfer else 0

    def _is_plausible(self, vector: int, now: Traffic) -> bool:
        """Whether a busy server or network could have been getting this all along."""
        shape = vector >> 16
        if not self._is_wary(vector):
            return False
        if self.victim.bits < (IPV4_BITS + 20 if self.victim.is_ipv4 else 48):
            return True
        sent = self._sent[0]
        if np.count_nonzero(sent["shape"] < SYN) >= 8 and self.victim.bits == 128:
            return False  # Its answers would have been seen.
        if shape == ACK:
            has_service = len(now.main("dst_port")) or len(now.main("src_port"))
            return bool(has_service or not self.scene.has_ports) and not _is_forged(now)
        if shape == UDP:
            is_service = np.isin(now.main("dst_port"), _UDP_SERVICES).any()
            is_bulky = np.isin(now.main("dst_port"), (53, 123, 443)).any() and (
                now.bps > 8 * 900 * now.likely_pps
            )
            is_vast = 443 not in now.main("dst_port") and now.pps > 5 * WARY * self.floor.pps
            return bool(is_service and not (is_bulky or is_vast or _is_forged(now)))
        if shape == shapes.OTHER:
            return 50 in now.main("proto")
        return shape == shapes.FRAGMENT or vector & 0xFFFF == 53

    def _company(self, vector: int, now: Traffic) -> tuple[float, float]:
        """How many packets a second of this vector other traffic accounts for, now and before."""
        shape = vector >> 16
        if shape in (SYN, ACK) and self._shakes_hands:
            return np.inf, 0
        ports = now.main("dst_port"), now.main("src_port")
        lasts = shape in (ACK, UDP) and _lasts(now)
        is_large = now.bps > 8 * 500 * now.likely_pps

        def count(received: Traffic, sent: Traffic) -> float:
            received = received.where(_on_ports(received, *ports))
            sent = sent.where(_on_ports(sent, *ports[::-1]))
            if shape in (SYN, shapes.SYN_ACK, shapes.RST, ACK):
                is_data = (received["proto"] == TCP_PROTO) & (received["shape"] < SYN)
                requests = received.where(is_data).likely_pps
                if shape != ACK:
                    return 3 * requests
                is_reply = (sent["shape"] < SYN) | ((sent["shape"] == ACK) & is_large)
                replies = sent.where(is_reply & (sent["proto"] == TCP_PROTO)).likely_pps
                return (200 if lasts else 10) * requests + (
                    10 if lasts or is_large else 2
                ) * replies
            if shape == shapes.ICMP:  # A host that is pinged answers.
                return 0
            replies = sent.where(np.isin(sent["proto"], now.main("proto"))).likely_pps
            if vector == shapes.vector_of(REFLECTED, 53):
                small = received.where(received["shape"] == shapes.DNS_ANSWER).likely_pps
                return max(small / 2, replies / 2 if small else replies)
            return (10 if lasts else 4) * replies

        return count(self.now, self._sent[0]), count(self.past, self._sent[1])

    @cached_property
    def _shakes_hands(self) -> bool:
        """Whether SYNs and ACKs come in the same conversations, which forged ones never do."""
        syns, acks = (self.now.where(self.now["shape"] == shape) for shape in (SYN, ACK))
        if not syns.load < 3 * acks.load or not len(acks.main("dst_port")):
            return False
        is_client = not len(syns.main("src_port"))
        return is_client and len(np.intersect1d(syns.conversations, acks.conversations)) >= 2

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


def _on_ports(traffic: Traffic, dst_ports: Array, src_ports: Array) -> Array:
    """The rows of the same service: by its port on the victim, or else by that at the far end."""
    is_served = len(dst_ports) and not (len(src_ports) and src_ports.min() < 1024)
    if is_served and dst_ports.any():
        return np.isin(traffic["dst_port"], dst_ports)
    if len(src_ports):
        return np.isin(traffic["src_port"], src_ports)
    return np.ones(len(traffic), bool)


def _lasts(traffic: Traffic) -> bool:
    """Whether its conversations go on. Floods mostly change address or port with each packet."""
    is_long = (traffic["duration_ms"] >= 1000) & (traffic["packets"] >= 4)
    repeats = len(traffic) - len(np.unique(traffic.conversations))
    is_long_lived = traffic.loads[is_long].sum() > traffic.load / 2
    return bool(is_long_lived or repeats >= max(3, len(traffic) // 50))


def _is_forged(traffic: Traffic) -> bool:
    """Packets all of one size, which no mix of real clients sends, each from a new address."""
    sizes, shares = traffic.shares(traffic.sizes)
    is_uniform = shares[0] >= 0.9 and traffic["packets"].any()
    if traffic["proto"][0] != UDP_PROTO and sizes[0] in _TIMESTAMPED_ACKS:
        return False
    repeats = len(traffic) - len(np.unique(traffic.sources))
    return bool(is_uniform and len(traffic) ** 2 / 2 >= 20_000 * (repeats + 1))
