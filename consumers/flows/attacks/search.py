"""Finds the hosts and prefixes that are worth a close look, among all that a sample has."""

from collections.abc import Iterator

import numpy as np

from consumers.flows.attacks.config import Floor
from consumers.flows.attacks.history import SURE_PAST_S, Scene
from consumers.flows.attacks.rows import (
    IPV4_BITS,
    VictimPrefix,
    address_keys,
    scramble,
    take,
    weights,
)
from consumers.flows.attacks.shapes import SYN, UDP
from consumers.flows.attacks.traffic import Traffic, load_of, vectors_of
from sketches.extension import Array

_WIDEST = 16, 32
_SUBNET = 24, 64
_LEVELS = (_WIDEST, (20, 48), _SUBNET, (32, 128))
_MOST_HOSTS = 8  # So many hosts of a subnet, hit alike, are an attack on the subnet.
_MOST_GROUPS = 64
_NO_PORTS = np.empty(0, np.int64)


def suspects(scene: Scene, floor: Floor) -> tuple[list[VictimPrefix], Array]:
    """Possible victims, narrowest first; and unknown source ports that many sources share."""
    least = min(load_of(floor.bps, 0), load_of(0, floor.pps)) / 3
    now = Traffic(scene.live, scene.per_second).where(scene.live["shape"] >= SYN)
    if np.bincount(now["shape"], now.loads, 1).max() < least:
        return [], _NO_PORTS
    wide = _cells(now.rows, now["shape"], _WIDEST)
    now = now.where(_sums(wide, now.loads) >= least)
    if not len(now):
        return [], _NO_PORTS
    ports = _shared_ports(now.where(now["shape"] == UDP))
    vectors = vectors_of(now.rows, ports)
    new = _news(scene, now, vectors, ports, least)
    now, vectors, new = now.where(new > 0), vectors[new > 0], new[new > 0]
    groups = _cells(now.rows, vectors, _WIDEST)
    found: list[VictimPrefix] = []
    for group in now.shares(groups)[0][:_MOST_GROUPS]:
        own = groups == group
        # Neighbours' ordinary traffic must not make the victim seem wider than it is.
        tilt = new[own] / np.average(new[own], weights=now.loads[own])
        found += _victims(Traffic(take(now.rows, own), now.per_second[own] * tilt), least)
    return sorted(set(found), key=lambda victim: (-victim.bits, victim)), ports


def _sums(keys: Array, amounts: Array) -> Array:
    """For each row, the sum over all with its key."""
    which = np.unique(keys, return_inverse=True)[1]
    return np.bincount(which, amounts)[which]


def _cells(rows: Array, vectors: Array, lengths: tuple[int, int]) -> Array:
    cells: Array = scramble(address_keys(rows, "dst", *lengths)) + vectors.astype(np.uint64)
    return cells


def _shared_ports(udp: Traffic) -> Array:
    if not len(udp):
        return _NO_PORTS
    ports = []
    for lengths in _WIDEST, _LEVELS[-1]:
        place = address_keys(udp.rows, "dst", *lengths)
        cells = scramble(place) + udp["src_port"]
        is_first = np.zeros(len(udp))
        is_first[np.unique(scramble(cells) + udp.sources, return_index=True)[1]] = 1
        is_shared = _sums(cells, is_first) >= 5
        is_shared &= _sums(cells, udp.loads) >= 0.04 * _sums(place, udp.loads)
        # Peers of a tunnel send from the port that they send to.
        is_shared &= udp["src_port"] != udp["dst_port"]
        ports.append(udp["src_port"][is_shared].astype(np.int64))
    return np.unique(np.concatenate(ports))


def _news(scene: Scene, now: Traffic, vectors: Array, ports: Array, least: float) -> Array:
    """For rows of a host or prefix whose vector is well above its past, the share that is new."""
    past = take(scene.past, scene.past["shape"] >= SYN)
    past_vectors = vectors_of(past, ports)
    past_loads = weights(past) * past["scale"] / max(scene.past_seconds, 1)
    variances = now.loads**2 * (1 - 1 / np.maximum(now["scale"], 1))
    risen, new = np.zeros(len(now), bool), np.ones(len(now))
    for lengths in _LEVELS:
        cells, which = np.unique(_cells(now.rows, vectors, lengths), return_inverse=True)
        loads = np.bincount(which, now.loads)
        past_cells = _cells(past, past_vectors, lengths)
        places = np.minimum(np.searchsorted(cells, past_cells), len(cells) - 1)
        usual: Array = np.bincount(places, past_loads * (cells[places] == past_cells), len(cells))
        if lengths in _LEVELS[2:]:
            new = np.clip(1 - usual / loads, 0.05, 1)[which]
        # A short past may be the flood's own beginning. It is weighed properly later.
        usual = usual * min(scene.past_seconds / SURE_PAST_S, 1)
        noise = 2 * np.sqrt(np.bincount(which, variances))
        risen |= (loads - usual >= np.maximum(np.maximum(noise, least), usual / 2))[which]
    return risen * new


def _victims(traffic: Traffic, least: float) -> Iterator[VictimPrefix]:
    """Of one vector in one wide prefix: the hosts that stand out, then prefixes for the rest."""
    hosts, lone = address_keys(traffic.rows, "dst"), lone_hosts(traffic, least)
    for host in lone:
        yield VictimPrefix.host(traffic.rows[int((hosts == host).argmax())])
    yield from _spread(traffic.where(~np.isin(hosts, lone)), least)


def lone_hosts(traffic: Traffic, least: float) -> Array:
    """The keys of the hosts that get at least this load, and far more than their neighbours."""
    hosts = address_keys(traffic.rows, "dst")
    subnets = address_keys(traffic.rows, "dst", *_SUBNET)
    keys, firsts, which, counts = np.unique(hosts, True, True, True)
    loads, subnets = np.bincount(which, traffic.loads), subnets[firsts]
    # In a flood spread thinly over many hosts, a few rows of one are only chance.
    is_large = (loads >= least) & ((counts >= 8) | (loads >= 0.3 * traffic.load))
    lone = []
    for at in np.flatnonzero(is_large)[np.argsort(-loads[is_large], kind="stable")][:_MOST_GROUPS]:
        neighbours = np.sort(loads[subnets == subnets[at]])
        if len(neighbours) < _MOST_HOSTS or loads[at] > 5 * neighbours[-_MOST_HOSTS]:
            lone.append(at)
    return keys[lone]


def is_spread_over(victim: VictimPrefix, traffic: Traffic) -> bool:
    slack = 1 if victim.is_ipv4 else 4
    return any(part.bits <= victim.bits + slack for part in _spread(traffic, traffic.load / 4))


def _spread(traffic: Traffic, least: float) -> Iterator[VictimPrefix]:
    """The prefixes over which traffic lies evenly."""
    if not len(traffic) or traffic.load < least:
        return
    if len(np.unique(address_keys(traffic.rows, "dst"))) < _MOST_HOSTS // 2:
        return
    host = VictimPrefix.host(traffic.rows[0])
    differing = int(np.bitwise_or.reduce(traffic["dst_high"] ^ np.uint64(host.high))) << 64
    differing |= int(np.bitwise_or.reduce(traffic["dst_low"] ^ np.uint64(host.low)))
    bits, subnet = 128 - differing.bit_length(), IPV4_BITS + 24 if host.is_ipv4 else 64
    if bits >= subnet:
        yield host.widened(subnet)
        return
    upper = _bit(traffic, bits)
    halves = traffic.where(~upper), traffic.where(upper)
    if min(half.load for half in halves) >= 0.15 * traffic.load:
        # Two busy subnets far apart also share a prefix, but leave most of it empty.
        depth = min(subnet - bits, 3)
        parts = sum(_bit(traffic, bits + step).astype(int) << step for step in range(depth))
        shares = np.bincount(parts, traffic.loads) / traffic.load
        if np.count_nonzero(shares >= 0.25 / 2**depth) > 2**depth / 2:
            yield host.widened(bits if host.is_ipv4 else bits // 4 * 4)
            return
    for half in halves:
        yield from _spread(half, least)


def _bit(traffic: Traffic, place: int) -> Array:
    """Of each destination, counted from the left."""
    word = traffic["dst_high" if place < 64 else "dst_low"]
    found: Array = word >> np.uint64(63 - place % 64) & np.uint64(1) == 1
    return found
