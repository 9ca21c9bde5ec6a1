"""Seeded router traffic as goflow2 writes it, for the demo, tests and benchmarks."""

from dataclasses import dataclass, fields
from functools import lru_cache
from ipaddress import IPv4Address
from typing import ClassVar

import numpy as np

from sketches.extension import Array

# Addresses are numbers: one below 2**32 is IPv4, and IPV6 + n is host n in 2001:db8::/32.
IPV6 = 2**32
CLIENTS, SERVERS = int(IPv4Address("10.0.0.0")), int(IPv4Address("172.16.0.0"))
# The host that fills a link, the host that is flooded, and the first of the forged sources.
HOG, VICTIM, SPOOFED = (
    np.array([int(IPv4Address(text))]) for text in ("203.0.113.66", "172.16.0.80", "100.64.0.0")
)
_PORTS = np.array([443, 443, 443, 443, 80, 53, 22, 8443])

_LINE = (
    '{"type":"IPFIX","time_received_ns":%d,"sequence_num":%d,"sampling_rate":%d,'
    '"sampler_address":"192.0.2.%d","time_flow_start_ns":%d,"time_flow_end_ns":%d,"bytes":%d,'
    '"packets":%d,"src_addr":"%s","dst_addr":"%s","etype":"%s","proto":"%s","src_port":%d,'
    '"dst_port":%d,"in_if":%d,"out_if":12,"src_mac":"02:00:00:00:00:01",'
    '"dst_mac":"02:00:00:00:00:02","src_vlan":0,"dst_vlan":0,"vlan_id":0,"ip_tos":0,'
    '"forwarding_status":0,"ip_ttl":0,"ip_flags":0,"tcp_flags":%d,"icmp_type":0,"icmp_code":0,'
    '"ipv6_flow_label":0,"fragment_id":0,"fragment_offset":0,"src_as":%d,"dst_as":0,'
    '"next_hop":"0.0.0.0","next_hop_as":0,"src_net":"0.0.0.0/0","dst_net":"0.0.0.0/0",'
    '"bgp_next_hop":"","bgp_communities":[],"as_path":[],"mpls_ttl":[],"mpls_label":[],'
    '"mpls_ip":[],"observation_domain_id":0,"observation_point_id":0}'
)


@dataclass
class GeneratedFlows:
    """Flows as columns, from which exact answers are easy to work out."""

    time_ms: Array
    src: Array
    dst: Array
    dst_port: Array
    size: Array
    duration_ms: ClassVar[int] = 500

    def __len__(self) -> int:
        return len(self.time_ms)

    def mixed_with(self, other: "GeneratedFlows") -> "GeneratedFlows":
        order = np.argsort(np.concatenate([self.time_ms, other.time_ms]), kind="stable")
        names = [field.name for field in fields(self)]
        return GeneratedFlows(
            *(np.concatenate([getattr(self, n), getattr(other, n)])[order] for n in names)
        )

    def details(self) -> dict[str, Array]:
        """The other fields of their records, which follow from these."""
        is_udp = self.dst_port == 53
        return {
            "packets": self.size // 1200 + 1,
            "src_port": 32768 + (self.src + self.size) % 28000,
            "proto": np.where(is_udp, 17, 6),
            "tcp_flags": np.where(is_udp, 0, 24),
            "in_if": 1 + self.src % 3,
            "src_as": np.zeros(len(self), int),
        }

    def to_json(self, sampling_rate: int = 0) -> list[bytes]:
        more = self.details()
        columns = (
            *(self.time_ms, self.src, self.dst, self.size, more["packets"], more["proto"]),
            *(more["src_port"], self.dst_port, more["in_if"], more["tcp_flags"], more["src_as"]),
        )
        rows = zip(*(column.tolist() for column in columns), strict=True)
        return [
            _to_json((number, sampling_rate), self.duration_ms, *row)
            for number, row in enumerate(rows)
        ]


def ordinary(
    rng: np.random.Generator, count: int, span_ms: tuple[int, int], hosts: int = 20_000
) -> GeneratedFlows:
    """Zipf-distributed clients talking to Zipf-distributed servers; one client in ten uses IPv6."""
    clients, servers = _zipf(rng, count, hosts), _zipf(rng, count, 2000)
    uses_ipv6 = clients % 10 == 3
    return GeneratedFlows(
        np.sort(rng.integers(*span_ms, count)),
        np.where(uses_ipv6, IPV6, CLIENTS) + clients,
        np.where(uses_ipv6, IPV6 + 2**31, SERVERS) + servers,
        _PORTS[servers % len(_PORTS)],
        np.clip(rng.lognormal(7.5, 1.3, count), 40, 300_000).astype(np.int64),
    )


def incident(
    rng: np.random.Generator, span_ms: tuple[int, int], src: Array, dst: Array, size: int
) -> GeneratedFlows:
    """One flow of about `size` bytes for each pair of `src` and `dst`, which are broadcast."""
    src, dst = np.broadcast_arrays(src, dst)
    times = rng.integers(*span_ms, len(src))
    sizes = rng.integers(size // 2, size * 3 // 2, len(src))
    return GeneratedFlows(np.sort(times), src, dst, np.full(len(src), 443), sizes)


@lru_cache(65536)
def address(number: int) -> str:
    if number < IPV6:
        return f"{number >> 24}.{number >> 16 & 255}.{number >> 8 & 255}.{number & 255}"
    high, low = divmod(number - IPV6, 65536)
    return f"2001:db8::{high:x}:{low:x}" if high else f"2001:db8::{low:x}"


def _zipf(rng: np.random.Generator, count: int, ranks: int) -> Array:
    """Ranks from 1, each with a chance close to proportional to 1/rank."""
    return np.exp(rng.random(count) * np.log(ranks + 1)).astype(np.int64)


def _to_json(
    head: tuple[int, int],
    duration_ms: int,
    time_ms: int,
    src: int,
    dst: int,
    size: int,
    packets: int,
    proto: int,
    *rest: int,
) -> bytes:
    end_ns = time_ms * 1_000_000
    values = (
        *(end_ns, *head, 1 + src % 2, end_ns - duration_ms * 1_000_000, end_ns, size, packets),
        *(address(src), address(dst), "IPv4" if src < IPV6 else "IPv6"),
        *("UDP" if proto == 17 else "TCP", *rest),
    )
    return (_LINE % values).encode()
