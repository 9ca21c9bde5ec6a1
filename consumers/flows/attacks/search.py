"""Finds the hosts and prefixes that are worth a close look, among all that a sample has."""

from collections.abc import Iterator

import numpy as np

from consumers.core.prefixes import Prefix
from consumers.flows.attacks.config import Floor
from consumers.flows.attacks.history import RecentFlows, per_second
from consumers.flows.attacks.past import Past
from consumers.flows.attacks.rows import (
    IPV4_BITS,
    address_keys,
    host_of,
    scramble,
    weights,
    within,
)
from consumers.flows.attacks.services import sums_by
from consumers.flows.attacks.shapes import REFLECTED
from consumers.flows.attacks.thresholds import Limits
from consumers.flows.attacks.traffic import Traffic, load_of
from sketches.extension import Array

_WIDEST = 16, 32
_SUBNET = 24, 64
_LEVELS = (_WIDEST, (20, 48), _SUBNET, (32, 128))
_MOST_GROUPS = 256
_MOST_PARTS = 3  # Bits. A prefix is checked for empty stretches in up to eight parts.


class Search:
    def __init__(self, floor: Floor) -> None:
        self._least = min(load_of(floor.bps, 0), load_of(0, floor.pps)) * Limits.floor_part
        self._usual: tuple[Past, list[tuple[Array, Array]]] | None = None

    def suspects(self, recent: RecentFlows) -> dict[Prefix, float]:
        """Possible victims, each with its new load."""
        now, least = Traffic(recent.live, per_second(recent.live)), self._least
        if now.load < least:
            return {}
        now = now.where(sums_by(_cells(now.rows, _WIDEST), now.loads) >= least)
        if not len(now):
            return {}
        # Only what is new counts, so that busy neighbours do not make a victim seem wider.
        new = self._new_shares(now, recent.past)
        now = Traffic(now.rows, now.per_second * new).where(new > 0)
        groups, which = np.unique(_cells(now.rows, _WIDEST), return_inverse=True)
        found: dict[Prefix, float] = {}
        for group in np.argsort(-np.bincount(which, now.loads, len(groups)))[:_MOST_GROUPS]:
            own = now.where(which == group)
            for victim in _victims(own, least / 2):
                found[victim] = found.get(victim, 0) + own.where(within(victim, own.rows)).load
        return found

    def _new_shares(self, now: Traffic, past: Past) -> Array:
        """For rows of a host or prefix that is well above its past, the share that is new."""
        risen, new = np.zeros(len(now), bool), np.ones(len(now))
        if not past.is_known or not len(past.rows):
            return new
        if not self._usual or self._usual[0] is not past:
            self._usual = past, [_usual_loads(past, lengths) for lengths in _LEVELS]
        variances = now.loads**2 * (1 - 1 / np.maximum(now["scale"], 1))
        for lengths, (known, rates) in zip(_LEVELS, self._usual[1], strict=True):
            cells, which = np.unique(_cells(now.rows, lengths), return_inverse=True)
            places = np.minimum(np.searchsorted(known, cells), len(known) - 1)
            loads, usual = np.bincount(which, now.loads), rates[places] * (known[places] == cells)
            if lengths in _LEVELS[2:]:
                new = np.clip(1 - usual / np.maximum(loads, 1), 0.05, 1)[which]
            noise = 2 * np.sqrt(np.bincount(which, variances))
            risen |= (loads - usual >= np.maximum(np.maximum(noise, self._least), usual / 4))[which]
        return risen * new


def _usual_loads(past: Past, lengths: tuple[int, int]) -> tuple[Array, Array]:
    cells, which = np.unique(_cells(past.rows, lengths), return_inverse=True)
    return cells, past.usual(weights(past.rows), which, len(cells))


def _cells(rows: Array, lengths: tuple[int, int]) -> Array:
    """A number for each row's destination prefix, shape and, if it is reflected, source port."""
    sorts = rows["shape"].astype(np.uint64) << np.uint64(16) | rows["src_port"] * (
        rows["shape"] == REFLECTED
    )
    cells: Array = scramble(address_keys(rows, "dst", *lengths)) + sorts
    return cells


def _victims(traffic: Traffic, least: float) -> Iterator[Prefix]:
    """Of one vector in one wide prefix: the hosts that stand out, then prefixes for the rest."""
    hosts, lone = address_keys(traffic.rows, "dst"), lone_hosts(traffic, least)
    for host in lone:
        yield host_of(traffic.rows[int((hosts == host).argmax())])
    yield from _spread(traffic.where(~np.isin(hosts, lone)), least)


def lone_hosts(traffic: Traffic, least: float) -> Array:
    """The keys of the hosts that get at least this load, and far more than their neighbours."""
    hosts = address_keys(traffic.rows, "dst")
    subnets = address_keys(traffic.rows, "dst", *_SUBNET)
    keys, firsts, which, counts = np.unique(hosts, True, True, True)
    loads, subnets = np.bincount(which, traffic.loads), subnets[firsts]
    # In a flood spread thinly over many hosts, a few rows of one are only chance.
    is_large = (loads >= least) & (
        (counts >= Limits.carpet_hosts) | (loads >= 2 * Limits.even_half * traffic.load)
    )
    lone = []
    for at in np.flatnonzero(is_large)[np.argsort(-loads[is_large], kind="stable")][:_MOST_GROUPS]:
        neighbours = np.sort(loads[subnets == subnets[at]])
        if (
            len(neighbours) < Limits.carpet_hosts
            or loads[at] > Limits.stands_out * neighbours[-Limits.carpet_hosts]
        ):
            lone.append(at)
    return keys[lone]


def is_spread_over(victim: Prefix, traffic: Traffic) -> bool:
    slack = 1 if victim.is_ipv4 else 4
    return any(part.bits <= victim.bits + slack for part in _spread(traffic, traffic.load / 4))


def _spread(traffic: Traffic, least: float) -> Iterator[Prefix]:
    """The prefixes over which traffic lies evenly."""
    if not len(traffic) or traffic.load < least:
        return
    if len(np.unique(address_keys(traffic.rows, "dst"))) < Limits.carpet_hosts // 2:
        return
    host = host_of(traffic.rows[0])
    differing = int(np.bitwise_or.reduce(traffic["dst_high"] ^ np.uint64(host.words[0]))) << 64
    differing |= int(np.bitwise_or.reduce(traffic["dst_low"] ^ np.uint64(host.words[1])))
    bits, subnet = 128 - differing.bit_length(), IPV4_BITS + 24 if host.is_ipv4 else 64
    if bits >= subnet:
        yield host.widened(subnet)
        return
    upper = _bit(traffic, bits)
    halves = traffic.where(~upper), traffic.where(upper)
    if min(half.load for half in halves) >= Limits.even_half * traffic.load:
        # Two busy subnets far apart also share a prefix, but leave most of it empty.
        depth = min(subnet - bits, _MOST_PARTS)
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
