"""The demo's attack: NTP amplification, which a SYN flood joins."""

from dataclasses import dataclass

import numpy as np

from consumers.demo.traffic import SPOOFED, VICTIM, GeneratedFlows
from sketches.extension import Array

_REFLECTORS, _BOTS = 4100, 30_000
_SOURCE_AS = np.array([64500] * 5 + [64501] * 3 + [64502, 64503])


@dataclass
class FloodFlows(GeneratedFlows):
    src_port: Array
    packets: Array
    proto: int
    tcp_flags: int

    def details(self) -> dict[str, Array]:
        return {
            "packets": self.packets,
            "src_port": self.src_port,
            "proto": np.full(len(self), self.proto),
            "tcp_flags": np.full(len(self), self.tcp_flags),
            "in_if": 1 + (self.src % 5 == 0),
            "src_as": _SOURCE_AS[self.src % len(_SOURCE_AS)],
        }


def ntp_amplification(rng: np.random.Generator, count: int, span_ms: tuple[int, int]) -> FloodFlows:
    """1.9 Gbps, in `count` flows."""
    times, sources = np.sort(rng.integers(*span_ms, count)), rng.integers(0, _REFLECTORS, count)
    packets, ports = _packets(rng, count, span_ms, 507_000), rng.integers(1024, 65536, count)
    ends, ntp = (SPOOFED + 1021 * sources, VICTIM.repeat(count)), np.full(count, 123)
    return FloodFlows(times, *ends, ports, 468 * packets, ntp, packets, proto=17, tcp_flags=0)


def syn_flood(rng: np.random.Generator, count: int, span_ms: tuple[int, int]) -> FloodFlows:
    """600 kpps, in `count` flows."""
    times, sources = np.sort(rng.integers(*span_ms, count)), rng.integers(0, _BOTS, count)
    packets, ports = _packets(rng, count, span_ms, 600_000), rng.integers(1024, 65536, count)
    ends, https = (SPOOFED + 139 * sources, VICTIM.repeat(count)), np.full(count, 443)
    return FloodFlows(times, *ends, https, 44 * packets, ports, packets, proto=6, tcp_flags=2)


def _packets(rng: np.random.Generator, count: int, span_ms: tuple[int, int], pps: int) -> Array:
    mean = pps * (span_ms[1] - span_ms[0]) / 1000 / max(count, 1)
    packets: Array = np.rint(mean * rng.uniform(0.5, 1.5, count)).astype(np.int64)
    return packets
