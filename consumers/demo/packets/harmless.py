"""Heavy traffic that is no attack, in both directions. None of it should raise an alert."""

from collections.abc import Callable, Sequence
from ipaddress import ip_network

from consumers.demo.packets.streams import (
    RANDOM,
    PacketKind,
    PacketStream,
    Rng,
    later_fragments,
)
from consumers.demo.packets.tables import (
    GRE,
    TCP,
    UDP,
    Table,
    together,
)

Span = tuple[float, float]
# Gives its packets in a span of seconds, at a sampling rate.
HarmlessEvent = Callable[[Rng, Span, int], Table]
_FULL = 1400, 1500


def _event(
    place: str,
    received: Sequence[PacketKind],
    sent: Sequence[PacketKind],
    peers: tuple[int, int],
    pps: tuple[float, float],
    *,
    conversations: int = 1,
) -> HarmlessEvent:
    """Shares are of `pps`. Ports are as the far end sees them, in `sent` too."""

    def packets(rng: Rng, span_s: Span, sampling: int) -> Table:
        count, rate = int(rng.integers(*peers)), rng.uniform(*pps)
        sides = [(received, False), (sent, True)]
        return together(
            *(
                PacketStream("", kinds, count, conversations).packets(
                    rng,
                    ip_network(place),
                    rate * sum(kind.share for kind in kinds),
                    span_s,
                    sampling,
                    is_attack=False,
                    is_reply=is_reply,
                )
                for kinds, is_reply in sides
                if kinds
            )
        )

    return packets


def _to(
    port: int, *kinds: tuple[float, tuple[int, int], int], proto: int = TCP
) -> list[PacketKind]:
    return [PacketKind(share, proto, size, RANDOM, (port,), flags) for share, size, flags in kinds]


def _from(
    port: int, *kinds: tuple[float, tuple[int, int], int], proto: int = TCP
) -> list[PacketKind]:
    return [PacketKind(share, proto, size, (port,), RANDOM, flags) for share, size, flags in kinds]


_DATA, _ACKS = ((0.9, _FULL, 16), (0.1, _FULL, 24)), (0.5, (40, 64), 16)
_HANDSHAKES = (1, (52, 64), 2), (3, (40, 52), 16), (1.5, (100, 700), 24), (0.8, (40, 52), 17)
EVENTS: dict[str, HarmlessEvent] = {
    "download": _event("192.0.2.11", _from(443, *_DATA), _from(443, _ACKS), (1, 5), (2e5, 8e5)),
    "backup": _event("192.0.2.12", _to(873, *_DATA), _to(873, _ACKS), (1, 13), (2e5, 8e5)),
    "upload": _event("192.0.2.13", _from(22, _ACKS), _from(22, *_DATA), (1, 5), (4e5, 9e5)),
    "IPsec tunnel": _event(
        "192.0.2.14", [PacketKind(1, UDP, (200, 1450), (4500,), (4500,))], [], (1, 5), (2e5, 8e5)
    ),
    "IPsec through NAT": _event(
        "192.0.2.15", _from(4500, (1, (200, 1450), 0), proto=UDP), [], (1, 5), (2e5, 8e5)
    ),
    "WireGuard": _event(
        "2001:db8::16", _to(51820, (1, (200, 1420), 0), proto=UDP), [], (1, 9), (2e5, 8e5)
    ),
    "GRE tunnel": _event("192.0.2.17", [PacketKind(1, GRE, (100, 1500))], [], (1, 5), (2e5, 8e5)),
    "fragmented tunnel": _event(
        "192.0.2.18",
        [PacketKind(1, UDP, _FULL, (4789,), (4789,)), later_fragments(1, (60, 100))],
        [],
        (1, 4),
        (1e5, 4e5),
    ),
    "QUIC video": _event(
        "198.51.100.0/24",
        _from(443, (1, (1200, 1380), 0), proto=UDP),
        _from(443, (0.15, (60, 90), 0), proto=UDP),
        (20, 3000),
        (2e5, 9e5),
    ),
    "QUIC server": _event(
        "192.0.2.19",
        _to(443, (0.15, (60, 90), 0), proto=UDP),
        _to(443, (1, (1200, 1380), 0), proto=UDP),
        (500, 5000),
        (4e5, 15e5),
    ),
    "busy server": _event(
        "192.0.2.20",
        _to(443, _ACKS, (0.005, (52, 64), 2), (0.02, (100, 700), 24), (0.005, (40, 52), 17)),
        _to(443, *_DATA),
        (500, 5000),
        (3e5, 12e5),
    ),
    "resolver": _event(
        "192.0.2.53",
        _from(53, (0.93, (80, 400), 0), (0.07, (512, 1232), 0), proto=UDP),
        _from(53, (1, (60, 100), 0), proto=UDP),
        (2000, 20_000),
        (1e5, 4e5),
        conversations=0,
    ),
    "crowd": _event(
        "192.0.2.80",
        _to(443, *_HANDSHAKES),
        _to(443, (1, (52, 60), 18), (3, _FULL, 16), (1, (100, 1400), 24)),
        (50_000, 500_000),
        (4e4, 2.5e5),
    ),
    "crawler": _event(
        "192.0.2.81",
        _from(443, (1, (52, 60), 18), (2, (40, 52), 16), (3, _FULL, 24), (0.2, (40, 40), 4)),
        _from(443, *_HANDSHAKES),
        (5000, 100_000),
        (3e4, 1e5),
    ),
}
