"""The ordinary causes of traffic that looks like a flood.

Ordinary traffic has company: a real SYN is followed by a request, a real ACK answers data that the
host has sent, and real clients keep their conversations up.
"""

import numpy as np

from consumers.flows.attacks import shapes
from consumers.flows.attacks.config import Floor
from consumers.flows.attacks.rows import IPV4_BITS, VictimPrefix
from consumers.flows.attacks.shapes import ACK, SYN, TCP_PROTO, UDP
from consumers.flows.attacks.traffic import Traffic
from sketches.extension import Array

_QUIC = 443
_ASKED = (53, 123, _QUIC)  # Services whose clients send small packets.
_UDP_SERVICES = (*_ASKED, 500, 1194, 2152, 3478, 4500, 4789, 5060, 51820)  # Tunnels, STUN and SIP.
_TIMESTAMPED_ACKS = (52, 66, 70, 72, 86, 90)  # IPv4 and IPv6, with Ethernet and without.
_DNS = shapes.vector_of(shapes.REFLECTED, 53)
_ESP = 50
_FORGED_POOL = 30_000


def company(vector: int, now: Traffic, received: Traffic, sent: Traffic) -> float:
    """How many packets a second of a vector the victim's other traffic can account for.

    The factors are generous, since real ratios vary: a server gets one ACK for two segments that
    it sends, and at least one request for each SYN.
    """
    shape, ports = vector >> 16, (now.main("dst_port"), now.main("src_port"))
    if shape == shapes.ICMP:  # A host that is flooded with pings answers them.
        return 0
    received = received.where(_on_ports(received, *ports))
    sent = sent.where(_on_ports(sent, *ports, is_reply=True))
    lasts = shape in (ACK, UDP) and _lasts(now)
    if shape <= ACK:
        requests = received.where((received["proto"] == TCP_PROTO) & (received["shape"] < SYN))
        if shape != ACK:
            return 3 * requests.likely_pps
        is_reply = (sent["shape"] < SYN) | ((sent["shape"] == ACK) & _is_large(now))
        replies = sent.where(is_reply & (sent["proto"] == TCP_PROTO)).likely_pps
        per_reply = 10 if lasts or _is_large(now) else 2
        return (200 if lasts else 10) * requests.likely_pps + per_reply * replies
    replies = sent.where(np.isin(sent["proto"], now.main("proto"))).likely_pps
    if vector == _DNS:
        small = received.where(received["shape"] == shapes.DNS_ANSWER).likely_pps
        return max(small, replies) / 2 if small else replies
    return (10 if lasts else 4) * replies


def shakes_hands(vector: int, received: Traffic) -> bool:
    """Whether SYNs and ACKs come in the same conversations, which forged ones never do."""
    if vector >> 16 not in (SYN, ACK):
        return False
    syns, acks = (received.where(received["shape"] == shape) for shape in (SYN, ACK))
    if not syns.load < 3 * acks.load or len(syns.main("src_port")):
        return False
    is_own_size = vector >> 16 == SYN or acks.load < 50 * syns.load
    return is_own_size and len(np.intersect1d(syns.conversations, acks.conversations)) >= 2


def is_plausible(
    vector: int, now: Traffic, victim: VictimPrefix, sent: Traffic, floor: Floor, has_ports: bool
) -> bool:
    """Whether a busy server or network could be getting this, with its answers out of sight."""
    shape, ports = vector >> 16, now.main("dst_port")
    if victim.bits < (IPV4_BITS + 20 if victim.is_ipv4 else 48):
        return True
    has_service = bool(len(ports) or len(now.main("src_port"))) or not has_ports
    if shape == ACK and _is_large(now):
        return has_service
    is_heard = victim.bits == 128 and np.count_nonzero(sent["shape"] < SYN) >= 8
    if is_heard and not _on_ports(sent, ports, now.main("src_port"), is_reply=True).any():
        return False  # Its answers would have been seen, as all else that it sends is.
    if shape == ACK:
        return has_service and not _is_forged(now)
    if shape == UDP:
        is_bulky = np.isin(ports, _ASKED).any() and now.bps > 8 * 900 * now.likely_pps
        is_vast = _QUIC not in ports and now.pps > 5 * floor.pps
        is_service = np.isin(ports, _UDP_SERVICES).any()
        return bool(is_service and not (is_bulky or is_vast or _is_forged(now)))
    if shape == shapes.OTHER:
        return _ESP in now.main("proto")
    return shape == shapes.FRAGMENT or vector == _DNS


def are_clients(now: Traffic, has_company: bool) -> bool:
    """Whether these look like a server's real clients, however suddenly they have come."""
    shape = now["shape"][0]
    if shape == UDP:
        is_quic_ack = _QUIC in now.main("dst_port") and 52 <= now.bps / 8 / now.likely_pps <= 130
        return is_quic_ack and (_lasts(now) or _pool(now) < _FORGED_POOL)
    if shape != ACK:
        return False
    sizes, shares = now.shares(now.sizes)
    is_timestamped = shares[np.isin(sizes, _TIMESTAMPED_ACKS)].sum() >= 0.5
    if is_timestamped:  # As real stacks send them, unless each has a new address and no company.
        return has_company or _lasts(now) or _pool(now) < _FORGED_POOL
    if shares[0] < 0.9:  # Sizes vary, as they do with the options of many stacks.
        return _lasts(now) or (has_company and _pool(now) < _FORGED_POOL)
    return _is_large(now) and _lasts(now)


def _on_ports(
    traffic: Traffic, dst_ports: Array, src_ports: Array, *, is_reply: bool = False
) -> Array:
    """The rows of the same service: by its port on the victim, or else by that at the far end."""
    near, far = ("src_port", "dst_port") if is_reply else ("dst_port", "src_port")
    if dst_ports.any() and not (len(src_ports) and src_ports.min() < 1024):
        return np.isin(traffic[near], dst_ports)
    if len(src_ports):
        return np.isin(traffic[far], src_ports)
    return np.ones(len(traffic), bool)


def _is_large(traffic: Traffic) -> bool:
    return traffic.bps > 8 * 200 * traffic.likely_pps


def _repeats(keys: Array) -> int:
    return len(keys) - len(np.unique(keys))


def _lasts(traffic: Traffic) -> bool:
    """Whether its conversations go on. Floods mostly change address or port with each packet."""
    is_long_lived = traffic.loads[traffic["seen"] >= 2].sum() > traffic.load / 5
    return bool(is_long_lived) or _repeats(traffic.conversations) >= max(3, len(traffic) // 50)


def _is_forged(traffic: Traffic) -> bool:
    """Packets all of one size, which no mix of real clients sends, each from a new address."""
    sizes, shares = traffic.shares(traffic.sizes)
    if traffic["proto"][0] == TCP_PROTO and sizes[0] in _TIMESTAMPED_ACKS:
        return False
    return bool(shares[0] >= 0.9 and _pool(traffic) >= _FORGED_POOL and not _lasts(traffic))


def _pool(traffic: Traffic) -> float:
    """How many sources there seem to be at least. Of n drawn, about n * n / 2 / pool repeat."""
    return len(traffic) ** 2 / 2 / (_repeats(traffic.sources) + 1)
