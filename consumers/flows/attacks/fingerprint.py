"""Learns the filter for a vector, and what ordinary traffic it would drop too.

A filter is a conjunction that FlowSpec can express. It starts with what defines the vector, and
gains a term that nearly all the flood meets wherever ordinary traffic could meet the rest.
"""

from typing import NamedTuple

import numpy as np

from consumers.flows.attacks import shapes
from consumers.flows.attacks.rows import VictimPrefix
from consumers.flows.attacks.shapes import ACK_BIT, FIN_BIT, PSH_BIT, RST_BIT, SYN_BIT
from consumers.flows.attacks.traffic import Traffic
from sketches.extension import Array

HARMLESS_SHARE = 0.01
_MOST_VALUES = 6
_ETHERNET = 22  # sFlow counts it, with a VLAN tag and the checksum. FlowSpec does not.
_FLAGS = {SYN_BIT: "SYN", ACK_BIT: "ACK", RST_BIT: "RST", PSH_BIT: "PSH", FIN_BIT: "FIN"}
_PROTOCOLS = {1: "icmp", 6: "tcp", 17: "udp", 47: "gre", 50: "esp", 58: "ipv6-icmp"}
_DEFINING_FLAGS = {  # Those that are set, and those that are not.
    shapes.SYN: (SYN_BIT, ACK_BIT),
    shapes.SYN_ACK: (SYN_BIT | ACK_BIT, PSH_BIT | FIN_BIT),
    shapes.RST: (RST_BIT, SYN_BIT | PSH_BIT | FIN_BIT),
    shapes.ACK: (ACK_BIT, SYN_BIT | RST_BIT | PSH_BIT | FIN_BIT),
}
_SHARED_PORTS = (53, 500, 3389, 4500, 27015)


class Fingerprint(NamedTuple):
    protos: tuple[int, ...] = ()
    src_ports: tuple[int, ...] = ()
    dst_ports: tuple[int, ...] = ()
    flags_set: int = 0
    flags_clear: int = 0
    least_size: int = 0
    most_size: int = 0  # 0 for no limit.

    def matches(self, traffic: Traffic) -> Array:
        flags = traffic["flags"]
        found: Array = (flags & self.flags_set == self.flags_set) & (flags & self.flags_clear == 0)
        for field, values in self._lists():
            found &= np.isin(traffic[field], values)
        if self.least_size or self.most_size:
            sizes = traffic.sizes
            found &= (traffic["packets"] > 0) & (sizes >= self.least_size)
            found &= sizes <= (self.most_size or np.inf)
        return found

    def coverage(self, traffic: Traffic) -> float:
        return float(traffic.loads[self.matches(traffic)].sum()) / (traffic.load or 1)

    def text(self, victim: VictimPrefix) -> str:
        terms = [f"dst_addr {'=' if victim.bits == 128 else 'in'} {victim}"]
        for field, values in self._lists():
            words = [_PROTOCOLS.get(v, str(v)) if field == "proto" else str(v) for v in values]
            terms.append(
                f"{field} in ({', '.join(words)})" if words[1:] else f"{field} = {words[0]}"
            )
        terms += [f"tcp_flags has {name}" for bit, name in _FLAGS.items() if bit & self.flags_set]
        terms += [f"not tcp_flags has {n}" for bit, n in _FLAGS.items() if bit & self.flags_clear]
        terms += [f"packet_size >= {self.least_size}"] if self.least_size else []
        terms += [f"packet_size <= {self.most_size}"] if self.most_size else []
        return " and ".join(terms)

    def _lists(self) -> list[tuple[str, tuple[int, ...]]]:
        lists = ("proto", self.protos), ("src_port", self.src_ports), ("dst_port", self.dst_ports)
        return [pair for pair in lists if pair[1]]


def learn(vector: int, flood: Traffic, ordinary: Traffic, stray: float, ports: bool) -> Fingerprint:
    """`stray` is the share of `flood` that is ordinary. `ports` is False if flows have none."""
    shape, port = divmod(vector, 1 << 16)
    slack = 0.01 + 1.2 * stray  # What a term may leave out.
    found = Fingerprint(_values(flood, "proto", slack))
    if shape == shapes.REFLECTED:
        found = found._replace(src_ports=(port,))
    elif shape == shapes.FRAGMENT and ports and found.protos == (shapes.UDP_PROTO,):
        found = found._replace(src_ports=(0,), dst_ports=(0,))
    elif shape in _DEFINING_FLAGS:
        wanted, unwanted = _DEFINING_FLAGS[shape]
        for part in Fingerprint(flags_set=wanted), Fingerprint(flags_clear=unwanted):
            if flood["flags"].any() and part.coverage(flood) >= 1 - slack:
                found = _both(found, part)
    # A sample can miss a little ordinary traffic, so most vectors are narrowed without seeing any,
    # as far as that costs nothing. Few hosts have any traffic from a well-known reflector's port.
    is_rare = shape in (shapes.FRAGMENT, shapes.ICMP) or (
        port in shapes.REFLECTORS and port not in _SHARED_PORTS
    )
    for allowed, is_needed in (0.002 + 1.2 * stray, not is_rare), (slack + 0.01, False):
        narrower = [_sizes(flood, allowed, shape)]
        if shape <= shapes.REFLECTED:
            narrower += [Fingerprint(dst_ports=_values(flood, "dst_port", allowed))]
            narrower += [Fingerprint(src_ports=_values(flood, "src_port", allowed))]
        for part in narrower:
            both = _both(part, found)
            spared = collateral(found, ordinary)[1] - collateral(both, ordinary)[1]
            is_useful = is_needed or spared > HARMLESS_SHARE / 10
            if is_useful and both.coverage(flood) >= found.coverage(flood) - allowed:
                found = both if both.coverage(flood) >= 1 - slack - 0.015 else found
    return found


def collateral(found: Fingerprint, ordinary: Traffic) -> tuple[float, float]:
    """The ordinary bps that it matches, and their share."""
    bps = ordinary.where(found.matches(ordinary)).bps
    return bps, bps / (ordinary.bps or 1)


def stops_connections(vector: int, found: Fingerprint, ordinary: Traffic) -> bool:
    """Whether it would drop the victim's own handshakes, which are few bytes but fatal to lose.

    NetFlow hides them within longer flows, so any data on the same ports counts.
    """
    shape = vector >> 16
    if shape not in (shapes.SYN, shapes.SYN_ACK, shapes.ACK):
        return False
    if shape != shapes.ACK and 0 < found.most_size < 52:  # Too short for a real stack's options.
        return False
    same_ports = Fingerprint((shapes.TCP_PROTO,), found.src_ports, found.dst_ports)
    is_data = (ordinary["shape"] < shapes.SYN) & same_ports.matches(ordinary)
    if shape != shapes.ACK:
        is_data &= (ordinary["dst_port"] < ordinary["src_port"]) == (shape == shapes.SYN)
    return ordinary.where(is_data).bps > HARMLESS_SHARE * ordinary.bps


def _both(first: Fingerprint, second: Fingerprint) -> Fingerprint:
    return Fingerprint._make(a or b for a, b in zip(first, second, strict=True))


def _values(flood: Traffic, field: str, slack: float) -> tuple[int, ...]:
    """The few values that nearly all of a flood has, if there are such."""
    values, shares = flood.shares(flood[field])
    count = int(np.searchsorted(shares.cumsum(), 1 - slack)) + 1
    # A field that the collector does not send reads as 0.
    if count > min(_MOST_VALUES, max(len(flood) // 6, 1)) or not values[:count].any():
        return ()
    return tuple(sorted(values[:count].tolist()))


def _sizes(flood: Traffic, slack: float, shape: int) -> Fingerprint:
    if not flood["packets"].all():
        return Fingerprint()
    sizes = flood.sizes
    least, most = (flood.quantile(sizes, share) for share in (slack / 2, 1 - slack / 2))
    # Room for what a small sample has not shown, and for packets around a flow's mean size.
    margin = (most - least) * (0.05 + 4 / len(flood))
    if shape > shapes.ACK:
        margin += 0.05 * least
    least, most = least - margin - _ETHERNET, most + margin
    return Fingerprint(
        least_size=int(least) if least >= 64 else 0,
        most_size=int(np.ceil(most)) if most < 1200 else 0,
    )
