"""The demo's attack: NTP amplification, which a SYN flood joins."""

from dataclasses import dataclass
from ipaddress import IPv4Network

import numpy as np

from consumers.demo.packets.router import RouterModel
from consumers.demo.packets.streams import RANDOM, PacketKind, PacketStream, Rng
from consumers.demo.packets.tables import START_MS, TCP, UDP, Table
from consumers.demo.traffic import SPOOFED, VICTIM, GeneratedFlows
from sketches.extension import Array

_SOURCES = range(SPOOFED.item(), SPOOFED.item() + 2**22)
_NTP = PacketStream("NTP", [PacketKind(1, UDP, (468, 468), (123,))], 4100, source_range=_SOURCES)
_SYN = PacketStream(
    "SYN", [PacketKind(1, TCP, (44, 44), RANDOM, (443,), 2)], 30_000, source_range=_SOURCES
)
_SOURCE_AS = np.array([64500] * 5 + [64501] * 3 + [64502, 64503])


@dataclass
class FloodFlows(GeneratedFlows):
    records: Table

    def details(self) -> dict[str, Array]:
        return {
            **{name: self.records[name] for name in ("src_port", "proto", "tcp_flags")},
            "packets": self.records["packets"] * self.records["sampling_rate"],
            "in_if": 1 + (self.src % 5 == 0),
            "src_as": _SOURCE_AS[self.src % len(_SOURCE_AS)],
        }


def ntp_amplification(rng: Rng, count: int, span_ms: tuple[int, int]) -> FloodFlows:
    """1.9 Gbps, in about `count` flows."""
    return _flows(rng, _NTP, 507_000, count, span_ms)


def syn_flood(rng: Rng, count: int, span_ms: tuple[int, int]) -> FloodFlows:
    """600 kpps, in about `count` flows."""
    return _flows(rng, _SYN, 600_000, count, span_ms)


def _flows(
    rng: Rng, stream: PacketStream, pps: int, count: int, span_ms: tuple[int, int]
) -> FloodFlows:
    """The counters are scaled here, because the demo's other flows are not sampled."""
    seconds = (span_ms[1] - span_ms[0]) / 1000 if count else 0
    sampling = max(round(pps * seconds / max(count, 1)), 1)
    packets = stream.packets(rng, IPv4Network(VICTIM.item()), pps, (0, seconds), sampling)
    records = RouterModel(sampling, active_s=1, inactive_s=0).export(packets)
    src, dst = (records[name].astype(np.uint32).astype(np.int64) for name in ("src_low", "dst_low"))
    times = records["time_ms"] - START_MS + span_ms[0]
    return FloodFlows(times, src, dst, records["dst_port"], records["bytes"] * sampling, records)
