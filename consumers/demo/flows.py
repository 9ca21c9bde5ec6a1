"""Ordinary traffic with four incidents: an attack, a large transfer, new sources, a full link."""

from collections.abc import Iterator
from ipaddress import IPv4Address
from typing import Any

import numpy as np

from consumers.core.units import epoch_ms
from consumers.demo import floods, traffic
from consumers.demo.traffic import HOG, SPOOFED, VICTIM
from consumers.flows import defaults
from sketches.extension import Array

STREAM: dict[str, Any] = {"name": "flows", "format": "goflow2", "grace": "1s"}
MONITORS: list[dict[str, Any]] = [
    *({**table, "window": "5s"} for table in defaults.FLOW_MONITORS if "key" in table),
    {"name": "attacks", "kind": "attacks", "quiet_for": "15s"},
    {"name": "explorer", "kind": "explorer"},
    {"name": "usage", "kind": "usage"},
]
_TRANSIT = {"speed": "10 Gbps", "external": True}
# Only edge-1 has this link, and it exports the flows of even source addresses.
_PEER_INDEX, _PEER_AS, _PEER_HOST = 4, 64510, int(IPv4Address("198.51.100.20"))
_BACKUP_SERVER = np.array([int(IPv4Address("172.16.20.10"))])
_PEER = {str(_PEER_INDEX): {"name": "peer", "speed": "50 Mbps", "external": True}}
CONTEXT: dict[str, Any] = {
    "networks": ({"name": "acme", "prefixes": ["172.16.0.0/16", "2001:db8::8000:0/112"]},),
    "routers": tuple(
        {
            "address": f"192.0.2.{number}",
            "name": f"edge-{number}",
            "interfaces": {
                "1": {"name": "transit-a", **_TRANSIT},
                "2": {"name": "transit-b", **_TRANSIT},
                "3": {"name": "exchange", **_TRANSIT},
                "12": {"name": "core", "speed": "100 Gbps"},
                **(_PEER if number == 1 else {}),
            },
        }
        for number in (1, 2)
    ),
}
ALERTS: list[dict[str, Any]] = [
    {"name": "link-filler", "monitor": "top-sources", "rate_above": "200 Mbps"},
    {"name": "source-flood", "monitor": "distinct-sources", "above": 8000},
]

_FLOWS_PER_S = 2000
_CYCLE_S = 120
_NTP_S, _SYN_S, _HOG_S, _SPOOFED_S = range(3, 22), range(12, 22), range(25, 35), range(45, 55)
# link-full takes about 50 seconds to be sure, so the link fills at once, behind the others.
_FULL_S = range(1, 75)
# Well under the rate from which the attacks monitor looks at a host.
_PEER_FLOWS_PER_S, _PEER_USUAL_BPS, _PEER_BACKUP_BPS = 50, 1.5e6, 46.5e6
_STORIES = {
    _SYN_S: "a SYN flood has joined the attack on 172.16.0.80",
    _NTP_S: "NTP reflectors are attacking 172.16.0.80",
    _HOG_S: "203.0.113.66 is sending a large transfer",
    _SPOOFED_S: "a crowd of new sources has come to 172.16.0.80",
    _FULL_S: "a backup from 198.51.100.20 is filling the link edge-1 peer",
}


def story(elapsed_s: float) -> str | None:
    """The incident under way, if any."""
    return next(
        (text for span, text in _STORIES.items() if int(elapsed_s) % _CYCLE_S in span), None
    )


class PeerFlows(traffic.GeneratedFlows):
    duration_ms = 10_000  # Long transfers, which the router exports at its active timeout.

    def details(self) -> dict[str, Array]:
        own = {"in_if": _PEER_INDEX, "src_as": _PEER_AS}
        return super().details() | {name: np.full(len(self), n) for name, n in own.items()}


def _from_peer(
    rng: np.random.Generator, span_ms: tuple[int, int], hosts: range, dst: Array, bps: float
) -> PeerFlows:
    """`hosts` are counted from the one that sends the backup."""
    seconds = (span_ms[1] - span_ms[0]) / 1000
    count = max(round(_PEER_FLOWS_PER_S * seconds), 1)
    sources = _PEER_HOST + 2 * rng.choice(hosts, count)
    made = traffic.incident(rng, span_ms, sources, dst, round(bps / 8 * seconds / count))
    return PeerFlows(**vars(made))


class FlowFeed:
    def __init__(self) -> None:
        self._rng = np.random.default_rng(1)
        self._last_ms: int | None = None

    def messages(self, elapsed_s: float, now_ms: int) -> list[bytes]:
        start_ms = now_ms - 200 if self._last_ms is None else max(self._last_ms, now_ms - 10_000)
        span, self._last_ms = (min(start_ms, now_ms - 1), now_ms), now_ms
        rng, count = self._rng, _FLOWS_PER_S * (span[1] - span[0]) // 1000
        second, parts = int(elapsed_s) % _CYCLE_S, [traffic.ordinary(rng, count, span)]
        parts.append(_from_peer(rng, span, range(1, 50), VICTIM + 3, _PEER_USUAL_BPS))
        if second in _FULL_S:
            parts.append(_from_peer(rng, span, range(1), _BACKUP_SERVER, _PEER_BACKUP_BPS))
        if second in _NTP_S:
            parts.append(floods.ntp_amplification(rng, count // 2, span))
        if second in _SYN_S:
            parts.append(floods.syn_flood(rng, count // 2, span))
        if second in _HOG_S:
            parts.append(
                traffic.incident(rng, span, HOG.repeat(count // 20), VICTIM + 1, 2_000_000)
            )
        if second in _SPOOFED_S:
            crowd = SPOOFED + rng.integers(0, 2**22, 2 * count)
            parts.append(traffic.incident(rng, span, crowd, VICTIM, 1200))
        return _in_order(parts)


def recording() -> Iterator[list[bytes]]:
    """Five minutes with the attack in the second, a second at a time. It is always the same."""
    rng, start_ms = np.random.default_rng(1), epoch_ms("2026-01-01T00:00:00Z")
    for second in range(300):
        span = start_ms + second * 1000, start_ms + (second + 1) * 1000
        parts = [traffic.ordinary(rng, 100, span)]
        parts[0].size *= 20  # Fewer records than the live demo's, for the same traffic.
        if 60 <= second < 120:
            parts.append(floods.ntp_amplification(rng, 200, span))
        if 90 <= second < 120:
            parts.append(floods.syn_flood(rng, 200, span))
        yield _in_order(parts)


def _in_order(parts: list[traffic.GeneratedFlows]) -> list[bytes]:
    lines = [line for part in parts for line in part.to_json(sampling_rate=1)]
    order = np.argsort(np.concatenate([part.time_ms for part in parts]), kind="stable")
    return [lines[index] for index in order.tolist()]


FEED = FlowFeed
