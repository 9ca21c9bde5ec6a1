"""Three minutes of sampled packets to one network: floods, and heavy traffic that is none."""

from dataclasses import dataclass
from ipaddress import IPv4Network

import numpy as np

from consumers.demo.packets.streams import (
    NEVER_REPEAT,
    RANDOM,
    PacketKind,
    PacketStream,
    Rng,
    later_fragments,
)
from consumers.demo.packets.tables import (
    GRE,
    ICMP,
    TCP,
    UDP,
    Table,
    together,
)

SECONDS, SAMPLING = 180, 4096
SYN, RST, ACK, PSH_ACK = 2, 4, 16, 24

# Each has its sources, the conversations of each source, and its kinds of packet.
Shape = tuple[int, int, list[PacketKind]]
FLOODS: dict[str, Shape] = {
    "NTP": (4000, 1, [PacketKind(1, UDP, (468, 468), (123,), RANDOM)]),
    "SNMP": (
        4300,
        3,
        [PacketKind(0.93, UDP, (237, 237), (161,), (80,)), PacketKind(0.07, ICMP, (82, 82))],
    ),
    "IPsec": (2800, 99, [PacketKind(1, UDP, (232, 232), (4500,), RANDOM)]),
    "two devices": (
        6300,
        1,
        [
            PacketKind(0.74, UDP, (128, 128), (47808,), (80,)),
            PacketKind(0.26, UDP, (758, 758), (37810,), (80,)),
        ],
    ),
    "DNS": (
        50,
        1,
        [PacketKind(0.42, UDP, (1340, 1340), (53,), (443,)), later_fragments(0.58, (1250, 1250))],
    ),
    "unknown reflector": (3000, 9, [PacketKind(1, UDP, (610, 610), (41794,), RANDOM)]),
    "SYN-ACK": (
        7100,
        99,
        [
            PacketKind(0.87, TCP, (44, 44), (443,), RANDOM, 18),
            PacketKind(0.13, TCP, (40, 40), (80,), RANDOM, RST),
        ],
    ),
    "SYN with ECN": (9700, 99, [PacketKind(1, TCP, (46, 46), RANDOM, (80,), 194)]),
    "spoofed SYN": (NEVER_REPEAT, 1, [PacketKind(1, TCP, (46, 46), RANDOM, (443,), SYN)]),
    "ACK": (NEVER_REPEAT, 1, [PacketKind(1, TCP, (40, 40), RANDOM, (443,), ACK)]),
    "RST": (10**6, 1, [PacketKind(1, TCP, (40, 40), RANDOM, (443,), RST)]),
    "UDP": (5000, 99, [PacketKind(1, UDP, (1000, 1000), RANDOM, RANDOM)]),
    "ICMP": (5000, 1, [PacketKind(1, ICMP, (540, 540))]),
    "GRE": (5000, 1, [PacketKind(1, GRE, (560, 560))]),
}
CARPETS = "NTP", "SYN-ACK", "UDP"
_WEB = [
    PacketKind(0.08, TCP, (60, 60), RANDOM, (443,), SYN),
    PacketKind(0.62, TCP, (52, 52), RANDOM, (443,), ACK),
    PacketKind(0.3, TCP, (420, 420), RANDOM, (443,), PSH_ACK),
]
# Each with its packets a second.
HARMLESS: dict[str, tuple[float, Shape]] = {
    "download": (250e3, (1, 4, [PacketKind(1, TCP, (1500, 1500), (443,), RANDOM, ACK)])),
    "backup": (170e3, (3, 2, [PacketKind(1, TCP, (1500, 1500), RANDOM, (22,), PSH_ACK)])),
    "tunnel": (140e3, (2, 1, [PacketKind(1, UDP, (1400, 1400), (4500,), (4500,))])),
    "video over QUIC": (150e3, (200, 10, [PacketKind(1, UDP, (1280, 1280), (443,), RANDOM)])),
    "ACKs to a server": (
        250e3,
        (5000, 1, [PacketKind(9, TCP, (52, 52), RANDOM, (443,), ACK), *_WEB]),
    ),
    "resolver": (50e3, (8000, 99, [PacketKind(1, UDP, (140, 140), (53,), RANDOM)])),
    "crowd": (120e3, (40_000, 2, _WEB)),
}
_ORDINARY: Shape = (
    9500,
    4,
    [
        PacketKind(0.55, TCP, (1400, 1400), (443,), RANDOM, ACK),
        PacketKind(0.15, UDP, (1200, 1200), (443,), RANDOM),
        PacketKind(0.3, TCP, (90, 90), RANDOM, (443,), ACK),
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
    attack_packets: Table
    other_packets: Table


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
        stream, start_s = _stream(FLOODS[name]), rng.uniform(20, 115)
        # From the smaller of 500 Mbps and 200 kpps, to five times that. A carpet is twice as large.
        least = min(200e3, 500e6 / 8 / stream.mean_size)
        pps = least * 5 ** rng.random() * (1 if target.prefixlen == 32 else 2)
        attacks.append(Case(name, target, start_s, start_s + 40))
        floods.append(_packets(rng, attacks[-1], pps, FLOODS[name]))
    return Scenario(network, attacks, harmless, together(*floods), together(*others))


def _stream(shape: Shape) -> PacketStream:
    sources, conversations, kinds = shape
    return PacketStream("", kinds, sources, conversations)


def _packets(rng: Rng, case: Case, pps: float, shape: Shape) -> Table:
    return _stream(shape).packets(rng, case.target, pps, (case.start_s, case.stop_s), SAMPLING)
