"""Ordinary traffic, with an incident for ten seconds in every twenty."""

from typing import Any

import numpy as np

from consumers.demo import traffic
from consumers.demo.traffic import HOG, SPOOFED, VICTIM
from consumers.events import defaults

STREAM: dict[str, Any] = {"name": "flows", "format": "goflow2", "grace": "1s"}
MONITORS = [{**table, "window": "5s"} for table in defaults.FLOW_MONITORS]
ALERTS: list[dict[str, Any]] = [
    {"name": "link-filler", "monitor": "top-sources", "rate_above": "200 Mbps"},
    {"name": "source-flood", "monitor": "distinct-sources", "above": 8000},
]

_FLOWS_PER_S = 2000
_STORIES = ("203.0.113.66 is filling the link", "spoofed sources are flooding 172.16.0.80")


def story(elapsed_s: float) -> str | None:
    """The incident under way, if any."""
    turn, offset_s = divmod(elapsed_s, 20)
    return _STORIES[int(turn) % 2] if offset_s >= 10 else None


class Feed:
    def __init__(self) -> None:
        self._rng = np.random.default_rng(1)
        self._last_ms: int | None = None

    def messages(self, elapsed_s: float, now_ms: int) -> list[bytes]:
        start_ms = now_ms - 200 if self._last_ms is None else max(self._last_ms, now_ms - 10_000)
        span, self._last_ms = (min(start_ms, now_ms - 1), now_ms), now_ms
        rng, count = self._rng, _FLOWS_PER_S * (span[1] - span[0]) // 1000
        flows = traffic.ordinary(rng, count, span)
        if story(elapsed_s) == _STORIES[0]:
            hog = traffic.incident(rng, span, HOG.repeat(count // 20), VICTIM + 1, 2_000_000)
            flows = flows.mixed_with(hog)
        elif story(elapsed_s):
            spoofed = SPOOFED + rng.integers(0, 2**22, 2 * count)
            flows = flows.mixed_with(traffic.incident(rng, span, spoofed, VICTIM, 1200))
        return flows.to_json()
