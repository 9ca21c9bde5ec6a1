"""Kinds of flood, each with sizes, ports and sources that vary with the seed."""

from collections.abc import Callable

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
)
from consumers.flows.attacks.shapes import REFLECTORS


def _port(rng: Rng) -> tuple[int, ...]:
    return (int(rng.choice([80, 443, 22, 53, 25565, int(rng.integers(1024, 65536))])),)


def _port_or_random(rng: Rng) -> tuple[int, ...]:
    return _port(rng) if rng.random() < 0.5 else RANDOM


def _around(size: int, spread: float = 0.3) -> tuple[int, int]:
    return int(size * (1 - spread)), min(int(size * (1 + spread)), 1500)


def _reflection(rng: Rng, port: int) -> tuple[list[PacketKind], int]:
    size = _around(int(rng.integers(100, 1300)), rng.uniform(0, 0.4))
    return [PacketKind(1, UDP, size, (port,), _port_or_random(rng))], int(10 ** rng.uniform(1.7, 4))


def _dns(rng: Rng) -> tuple[list[PacketKind], int]:
    first = PacketKind(0.42, UDP, (1180, 1500), (53,), _port(rng))
    return [first, later_fragments(0.58, (1000, 1500))], 50


def _two_devices(rng: Rng) -> tuple[list[PacketKind], int]:
    port = _port(rng)
    first = PacketKind(0.7, UDP, _around(128), (47808,), port)
    return [first, PacketKind(0.25, UDP, _around(758, 0.1), (37810,), port)], 6300


def _ecn(rng: Rng) -> tuple[list[PacketKind], int]:
    port = _port(rng)
    return [
        PacketKind(s, TCP, (46, 46), RANDOM, port, flags) for s, flags in ((96, 194), (3, 198))
    ], 9700


def _bots(rng: Rng) -> int:
    return int(rng.choice([NEVER_REPEAT, 10 ** rng.uniform(2, 4.5)]))


def _several(rng: Rng) -> tuple[list[PacketKind], int]:
    names = rng.choice(["known port", "spoofed SYN", "UDP", "ICMP", "GRE", "RST"], 3, replace=False)
    return [_SHAPES[name](rng)[0][0]._replace(share=rng.uniform(1, 3)) for name in names], 5000


_REFLECTOR_PORTS = sorted(set(REFLECTORS) - {53})  # DNS has a shape of its own.
# Each gives its kinds of packet and its number of sources.
_SHAPES: dict[str, Callable[[Rng], tuple[list[PacketKind], int]]] = {
    "SNMP": lambda rng: (
        [
            PacketKind(93, UDP, _around(237, 0.6), (161,), (80, 443, 8080)),
            PacketKind(7, ICMP, (56, 108)),
        ],
        4300,
    ),
    "IPsec": lambda rng: ([PacketKind(1, UDP, _around(232, 0.1), (4500,))], 2800),
    "two devices": _two_devices,
    "DNS": _dns,
    "SYN-ACK": lambda rng: (
        [
            PacketKind(84, TCP, (44, 44), (80, 443), RANDOM, 18),
            PacketKind(13, TCP, (40, 44), (80, 443), RANDOM, 4),
        ],
        7100,
    ),
    "SYN with ECN": _ecn,
    "spoofed SYN": lambda rng: (
        [PacketKind(1, TCP, _around(int(rng.choice([40, 46, 60])), 0), RANDOM, _port(rng), 2)],
        NEVER_REPEAT,
    ),
    "known port": lambda rng: _reflection(rng, int(rng.choice(_REFLECTOR_PORTS))),
    "unknown port": lambda rng: _reflection(rng, int(rng.integers(50_000, 65_000))),
    "ACK": lambda rng: (
        [PacketKind(1, TCP, (40, 40), RANDOM, _port_or_random(rng), 16)],
        _bots(rng),
    ),
    "RST": lambda rng: (
        [PacketKind(1, TCP, (40, 40), RANDOM, _port_or_random(rng), int(rng.choice([4, 20])))],
        _bots(rng),
    ),
    "UDP": lambda rng: (
        [PacketKind(1, UDP, _around(int(rng.integers(60, 1400))), RANDOM, _port_or_random(rng))],
        _bots(rng),
    ),
    "fragments": lambda rng: ([later_fragments(1, (600, 1500))], _bots(rng)),
    "ICMP": lambda rng: (
        [PacketKind(1, ICMP, _around(int(rng.integers(64, 1400)), 0.1))],
        _bots(rng),
    ),
    "GRE": lambda rng: (
        [PacketKind(1, GRE, _around(int(rng.integers(80, 1200)), 0.1))],
        _bots(rng),
    ),
    "several": _several,
}
SHAPES = tuple(_SHAPES)


def attack(rng: Rng, shape: str, unrelated_share: float = 0.02) -> PacketStream:
    """One of SHAPES, with a share of unrelated packets beside it, as recordings have."""
    kinds, sources = _SHAPES[shape](rng)
    share = sum(kind.share for kind in kinds) * unrelated_share / 4
    size = min(int(PacketStream(shape, kinds, 0).mean_size), 300)
    others = PacketKind(share, ICMP, (56, 56)), PacketKind(share, UDP, (40, max(size, 40)))
    tcp = (PacketKind(share, TCP, (40, max(size, 40)), (443,), RANDOM, flags) for flags in (24, 16))
    return PacketStream(shape, [*kinds, *others, *tcp], sources)
