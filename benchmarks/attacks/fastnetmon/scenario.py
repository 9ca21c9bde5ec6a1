"""Three minutes of sampled packets to one network: floods, and heavy traffic that is none."""

from dataclasses import dataclass
from ipaddress import IPv4Network

import numpy as np

from sketches.extension import Array

SECONDS, SAMPLING = 180, 4096
ICMP, TCP, UDP, GRE = 1, 6, 17, 47
SYN, RST, ACK, PSH_ACK = 2, 4, 16, 24
ANY = -1  # A port that each flow picks at random.
PACKET = np.dtype(
    [("at", float)]
    + [(name, int) for name in ["src", "dst", "proto", "sport", "dport", "flags", "size"]]
)


@dataclass(frozen=True)
class Part:
    share: float  # Of the packets.
    proto: int
    sport: int
    dport: int
    size: int
    flags: int = 0


# Each has its sources, the flows of each source, and its parts.
Shape = tuple[int, int, list[Part]]
FLOODS: dict[str, Shape] = {
    "NTP": (4000, 1, [Part(1, UDP, 123, ANY, 468)]),
    "SNMP": (4300, 3, [Part(0.93, UDP, 161, 80, 237), Part(0.07, ICMP, 0, 0, 82)]),
    "IPsec": (2800, 99, [Part(1, UDP, 4500, ANY, 232)]),
    "two devices": (6300, 1, [Part(0.74, UDP, 47808, 80, 128), Part(0.26, UDP, 37810, 80, 758)]),
    "DNS": (50, 1, [Part(0.42, UDP, 53, 443, 1340), Part(0.58, UDP, 0, 0, 1250)]),
    "unknown reflector": (3000, 9, [Part(1, UDP, 41794, ANY, 610)]),
    "SYN-ACK": (7100, 99, [Part(0.87, TCP, 443, ANY, 44, 18), Part(0.13, TCP, 80, ANY, 40, RST)]),
    "SYN with ECN": (9700, 99, [Part(1, TCP, ANY, 80, 46, 194)]),
    "spoofed SYN": (10**7, 1, [Part(1, TCP, ANY, 443, 46, SYN)]),
    "ACK": (10**7, 1, [Part(1, TCP, ANY, 443, 40, ACK)]),
    "RST": (10**6, 1, [Part(1, TCP, ANY, 443, 40, RST)]),
    "UDP": (5000, 99, [Part(1, UDP, ANY, ANY, 1000)]),
    "ICMP": (5000, 1, [Part(1, ICMP, 0, 0, 540)]),
    "GRE": (5000, 1, [Part(1, GRE, 0, 0, 560)]),
}
CARPETS = "NTP", "SYN-ACK", "UDP"
_WEB = [
    Part(0.08, TCP, ANY, 443, 60, SYN),
    Part(0.62, TCP, ANY, 443, 52, ACK),
    Part(0.3, TCP, ANY, 443, 420, PSH_ACK),
]
# Each with its packets a second.
HARMLESS: dict[str, tuple[float, Shape]] = {
    "download": (250e3, (1, 4, [Part(1, TCP, 443, ANY, 1500, ACK)])),
    "backup": (170e3, (3, 2, [Part(1, TCP, ANY, 22, 1500, PSH_ACK)])),
    "tunnel": (140e3, (2, 1, [Part(1, UDP, 4500, 4500, 1400)])),
    "video over QUIC": (150e3, (200, 10, [Part(1, UDP, 443, ANY, 1280)])),
    "ACKs to a server": (250e3, (5000, 1, [Part(9, TCP, ANY, 443, 52, ACK), *_WEB])),
    "resolver": (50e3, (8000, 99, [Part(1, UDP, 53, ANY, 140)])),
    "crowd": (120e3, (40_000, 2, _WEB)),
}
_ORDINARY: Shape = (
    9500,
    4,
    [
        Part(0.55, TCP, 443, ANY, 1400, ACK),
        Part(0.15, UDP, 443, ANY, 1200),
        Part(0.3, TCP, ANY, 443, 90, ACK),
    ],
)


@dataclass(frozen=True)
class Case:
    name: str
    target: IPv4Network
    start_s: float
    stop_s: float


@dataclass
class Scenario:
    network: IPv4Network
    attacks: list[Case]
    harmless: list[Case]
    attack_packets: Array
    other_packets: Array


def make(network: IPv4Network, seed: int) -> Scenario:
    """Every case has a /24 of its own, and all but the carpets one host in it."""
    rng = np.random.default_rng(seed)
    blocks = list(network.subnets(new_prefix=24))
    blocks = [blocks[index] for index in rng.permutation(len(blocks))]
    hosts = [IPv4Network(block[int(rng.integers(1, 255))]) for block in blocks]
    attacks, harmless, floods, others = [], [], [], []
    # A gigabit of ordinary traffic, shared by Zipf's law. The victims have some of it.
    shares = 1 / (1 + rng.permutation(len(hosts)))
    for host, share in zip(hosts, shares / shares.sum(), strict=True):
        others.append(_packets(rng, Case("", host, 0, SECONDS), 128e3 * share, _ORDINARY))
    for name, (pps, shape) in HARMLESS.items():
        start_s = rng.uniform(20, 80)
        harmless.append(Case(name, hosts.pop(0), start_s, start_s + 70))
        others.append(_packets(rng, harmless[-1], pps, shape))
    targets = [(name, hosts.pop(0)) for name in [*FLOODS, *FLOODS]]
    for name, target in targets + [(name, blocks.pop()) for name in CARPETS]:
        parts, start_s = FLOODS[name][2], rng.uniform(20, 115)
        # From the smaller of 500 Mbps and 200 kpps, to five times that. A carpet is twice as large.
        least = min(200e3, 500e6 / 8 / sum(part.share * part.size for part in parts))
        pps = least * 5 ** rng.random() * (1 if target.prefixlen == 32 else 2)
        attacks.append(Case(name, target, start_s, start_s + 40))
        floods.append(_packets(rng, attacks[-1], pps, FLOODS[name]))
    return Scenario(network, attacks, harmless, np.concatenate(floods), np.concatenate(others))


def _packets(rng: np.random.Generator, case: Case, pps: float, shape: Shape) -> Array:
    sources, flows_each, parts = shape
    count = rng.poisson(pps * (case.stop_s - case.start_s) / SAMPLING)
    packets, shares = np.zeros(count, PACKET), np.array([part.share for part in parts])
    packets["at"] = rng.uniform(case.start_s, case.stop_s, count)
    source, flow = rng.integers(0, sources, count), rng.integers(0, flows_each, count)
    salt = int(rng.integers(2**30))
    packets["src"] = (20 << 24) + (source * 2654435761 + salt) % (80 << 24)
    packets["dst"] = int(case.target[0]) + rng.integers(0, case.target.num_addresses, count)
    which = rng.choice(len(parts), count, p=shares / shares.sum())
    for name in ("proto", "sport", "dport", "flags", "size"):
        packets[name] = np.array([getattr(part, name) for part in parts])[which]
    for name, step in (("sport", 7919), ("dport", 104_729)):
        drawn = 1024 + ((source * flows_each + flow) * step + salt) % 64_000
        packets[name] = np.where(packets[name] == ANY, drawn, packets[name])
    return packets
