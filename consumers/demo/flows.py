"""Ordinary traffic with three incidents: an attack, a large transfer and many new sources."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from consumers.core.units import epoch_ms
from consumers.demo import floods, traffic
from consumers.demo.traffic import HOG, SPOOFED, VICTIM
from consumers.flows import defaults

STREAM: dict[str, Any] = {"name": "flows", "format": "goflow2", "grace": "1s"}
MONITORS: list[dict[str, Any]] = [
    *({**table, "window": "5s"} for table in defaults.FLOW_MONITORS if "key" in table),
    {"name": "attacks", "kind": "attacks", "quiet_for": "15s"},
    {"name": "explorer", "kind": "explorer"},
]
_TRANSIT = {"speed": "10 Gbps", "external": True}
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
_STORIES = {
    _SYN_S: "a SYN flood has joined the attack on 172.16.0.80",
    _NTP_S: "NTP reflectors are attacking 172.16.0.80",
    _HOG_S: "203.0.113.66 is filling the link",
    _SPOOFED_S: "a crowd of new sources has come to 172.16.0.80",
}


def story(elapsed_s: float) -> str | None:
    """The incident under way, if any."""
    return next(
        (text for span, text in _STORIES.items() if int(elapsed_s) % _CYCLE_S in span), None
    )


class FlowFeed:
    def __init__(self) -> None:
        self._rng = np.random.default_rng(1)
        self._last_ms: int | None = None

    def messages(self, elapsed_s: float, now_ms: int) -> list[bytes]:
        start_ms = now_ms - 200 if self._last_ms is None else max(self._last_ms, now_ms - 10_000)
        span, self._last_ms = (min(start_ms, now_ms - 1), now_ms), now_ms
        rng, count = self._rng, _FLOWS_PER_S * (span[1] - span[0]) // 1000
        second, parts = int(elapsed_s) % _CYCLE_S, [traffic.ordinary(rng, count, span)]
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
