"""Floods and ordinary traffic as packets, and the records that a router would export for them.

A table of packets or of flows is a dictionary of equally long arrays. An address is two words, with
IPv4 mapped into IPv6. Counters are as sampled: multiply them by the exporter's `sampling`.
"""

import csv
import json
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from ipaddress import IPv4Network, IPv6Network, ip_address, ip_network
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from consumers.flows.attacks.rows import Prefix, address, scramble
from consumers.flows.attacks.shapes import REFLECTORS
from sketches.extension import IPV4_MAPPED, Array

Table = dict[str, Array]
Rng = np.random.Generator
Network = IPv4Network | IPv6Network
START_MS = 1_767_225_600_000
ADDRESSES = ("src_high", "src_low", "dst_high", "dst_low")
NUMBERS = ("proto", "src_port", "dst_port", "tcp_flags", "bytes", "packets")
# `time_ms` is when the collector gets a record. `part` is 0 for traffic that is no attack.
COLUMNS = (*ADDRESSES, *NUMBERS, "time_ms", "duration_ms", "part")
_ETHERNET = 18
RANDOM = ()  # As a part's ports.


class Exporter(NamedTuple):
    sampling: int = 1
    active_s: int = 0  # NetFlow's active timeout. 0 for sFlow, which has a record for each packet.
    inactive_s: int = 1


class Part(NamedTuple):
    """One kind of packet in a stream of them."""

    share: float  # Of the packets.
    proto: int
    size: tuple[int, int]  # The least and the most bytes, in IPv4.
    src_ports: tuple[int, ...] = RANDOM
    dst_ports: tuple[int, ...] = RANDOM
    flags: int = 0


@dataclass
class Stream:
    """Packets from many hosts to one host or prefix, or back from it."""

    name: str
    parts: Sequence[Part]
    sources: int  # 0 for a new forged address in each packet.
    steady_ports: bool = False  # Each source keeps its random ports, as a connection does.

    @property
    def mean_size(self) -> float:
        return sum(p.share * sum(p.size) / 2 for p in self.parts) / sum(p.share for p in self.parts)

    def packets(
        self,
        rng: Rng,
        victim: Network,
        pps: float,
        span_s: tuple[float, float],
        sampling: int,
        *,
        is_attack: bool = True,
        is_reply: bool = False,
    ) -> Table:
        """The packets that are sampled. `span_s` counts from START_MS."""
        count = rng.poisson(pps * (span_s[1] - span_s[0]) / sampling)
        shares = np.array([part.share for part in self.parts])
        which = rng.choice(len(shares), count, p=shares / shares.sum())
        # Some sources send much more than others.
        who = (self.sources or 2**40) * rng.random(count) ** (1.5 if self.sources else 1)
        peer = scramble(who.astype(np.uint64) + np.uint64(self.sources << 32 | 1))
        table = {name: np.zeros(count, np.int64) for name in COLUMNS}
        table |= _ends(rng, peer, victim)
        for number, part in enumerate(self.parts):
            own = which == number
            size = int(own.sum())
            for field, ports, shift in (
                ("src_port", part.src_ports, 8),
                ("dst_port", part.dst_ports, 24),
            ):
                drawn = rng.integers(2**32, size=size)
                if self.steady_ports or ports:
                    drawn = (peer[own] >> np.uint64(shift)).astype(np.int64)
                chosen = np.array(ports)[drawn % len(ports)] if ports else 1024 + drawn % 64512
                table[field][own] = chosen if part.proto in (6, 17) else 0
            is_ipv6 = victim.version == 6
            table["proto"][own] = 58 if part.proto == 1 and is_ipv6 else part.proto
            table["tcp_flags"][own] = part.flags
            table["bytes"][own] = rng.integers(part.size[0], part.size[1] + 1, size) + 20 * is_ipv6
        table["packets"] += 1
        table["part"] += (which + 1) * is_attack
        table["time_ms"] = START_MS + (1000 * rng.uniform(*span_s, count)).astype(np.int64)
        return _reversed(table) if is_reply else table


def _ends(rng: Rng, peer: Array, victim: Network) -> Table:
    first, count = Prefix.of(victim), len(peer)
    spare = 128 - first.bits
    offsets = [rng.integers(2 ** max(min(bits, 63), 0), size=count) for bits in (spare - 64, spare)]
    is_ipv4 = victim.version == 4
    public = np.uint64(IPV4_MAPPED | 11 << 24) + peer % np.uint64(112 << 24)
    return {
        "dst_high": np.uint64(first.high) + offsets[0].astype(np.uint64),
        "dst_low": np.uint64(first.low) + offsets[1].astype(np.uint64),
        "src_high": np.zeros_like(peer) if is_ipv4 else peer >> np.uint64(4) | np.uint64(2 << 60),
        "src_low": public if is_ipv4 else scramble(peer),
    }


def _reversed(table: Table) -> Table:
    swaps = {"src": "dst", "dst": "src"}
    return {swaps.get(name[:3], name[:3]) + name[3:]: column for name, column in table.items()}


def _port(rng: Rng) -> tuple[int, ...]:
    return (int(rng.choice([80, 443, 22, 53, 25565, int(rng.integers(1024, 65536))])),)


def _either(rng: Rng) -> tuple[int, ...]:
    return _port(rng) if rng.random() < 0.5 else RANDOM


def _around(size: int, spread: float = 0.3) -> tuple[int, int]:
    return int(size * (1 - spread)), min(int(size * (1 + spread)), 1500)


def _reflection(rng: Rng, port: int) -> tuple[list[Part], int]:
    size = _around(int(rng.integers(100, 1300)), rng.uniform(0, 0.4))
    return [Part(1, 17, size, (port,), _either(rng))], int(10 ** rng.uniform(1.7, 4))


def _dns(rng: Rng) -> tuple[list[Part], int]:
    first = Part(0.42, 17, (1180, 1500), (53,), _port(rng))
    return [first, Part(0.58, 17, (1000, 1500), (0,), (0,))], 50


def _two_devices(rng: Rng) -> tuple[list[Part], int]:
    port = _port(rng)
    first = Part(0.7, 17, _around(128), (47808,), port)
    return [first, Part(0.25, 17, _around(758, 0.1), (37810,), port)], 6300


def _ecn(rng: Rng) -> tuple[list[Part], int]:
    port = _port(rng)
    return [Part(s, 6, (46, 46), RANDOM, port, flags) for s, flags in ((96, 194), (3, 198))], 9700


def _bots(rng: Rng) -> int:
    return int(rng.choice([0, 10 ** rng.uniform(2, 4.5)]))


def _several(rng: Rng) -> tuple[list[Part], int]:
    names = rng.choice(["known port", "spoofed SYN", "UDP", "ICMP", "GRE", "RST"], 3, replace=False)
    return [_SHAPES[name](rng)[0][0]._replace(share=rng.uniform(1, 3)) for name in names], 5000


_OTHERS = sorted(set(REFLECTORS) - {53})
_SHAPES: dict[str, Callable[[Rng], tuple[list[Part], int]]] = {
    "SNMP": lambda rng: (
        [Part(93, 17, _around(237, 0.6), (161,), (80, 443, 8080)), Part(7, 1, (56, 108))],
        4300,
    ),
    "IPsec": lambda rng: ([Part(1, 17, _around(232, 0.1), (4500,))], 2800),
    "two devices": _two_devices,
    "DNS": _dns,
    "SYN-ACK": lambda rng: (
        [Part(84, 6, (44, 44), (80, 443), RANDOM, 18), Part(13, 6, (40, 44), (80, 443), RANDOM, 4)],
        7100,
    ),
    "SYN with ECN": _ecn,
    "spoofed SYN": lambda rng: (
        [Part(1, 6, _around(int(rng.choice([40, 46, 60])), 0), RANDOM, _port(rng), 2)],
        0,
    ),
    "known port": lambda rng: _reflection(rng, int(rng.choice(_OTHERS))),
    "unknown port": lambda rng: _reflection(rng, int(rng.integers(50_000, 65_000))),
    "ACK": lambda rng: ([Part(1, 6, (40, 40), RANDOM, _either(rng), 16)], _bots(rng)),
    "RST": lambda rng: (
        [Part(1, 6, (40, 40), RANDOM, _either(rng), int(rng.choice([4, 20])))],
        _bots(rng),
    ),
    "UDP": lambda rng: (
        [Part(1, 17, _around(int(rng.integers(60, 1400))), RANDOM, _either(rng))],
        _bots(rng),
    ),
    "fragments": lambda rng: ([Part(1, 17, (600, 1500), (0,), (0,))], _bots(rng)),
    "ICMP": lambda rng: ([Part(1, 1, _around(int(rng.integers(64, 1400)), 0.1))], _bots(rng)),
    "GRE": lambda rng: ([Part(1, 47, _around(int(rng.integers(80, 1200)), 0.1))], _bots(rng)),
    "several": _several,
}
SHAPES = tuple(_SHAPES)


def attack(rng: Rng, shape: str, stray: float = 0.02) -> Stream:
    """One of SHAPES, with a `stray` share of other packets beside it, as recordings have."""
    parts, sources = _SHAPES[shape](rng)
    share = sum(part.share for part in parts) * stray / 4
    size = min(int(Stream(shape, parts, 0).mean_size), 300)
    others = Part(share, 1, (56, 56)), Part(share, 17, (40, max(size, 40)))
    tcp = (Part(share, 6, (40, max(size, 40)), (443,), RANDOM, flags) for flags in (24, 16))
    return Stream(shape, [*parts, *others, *tcp], sources)


def select(table: Table, rows: Array | slice) -> Table:
    return {name: column[rows] for name, column in table.items()}


def together(*tables: Table) -> Table:
    """In order of time."""
    whole = {name: np.concatenate([table[name] for table in tables]) for name in COLUMNS}
    return select(whole, np.argsort(whole["time_ms"], kind="stable"))


def export(packets: Table, exporter: Exporter) -> Table:
    """Records for packets: a flow's flags are ORed, and it is sent when one of its timers ends."""
    if not exporter.active_s or not len(packets["bytes"]):
        return together(packets | {"bytes": packets["bytes"] + _ETHERNET})
    flow = np.zeros(len(packets["bytes"]), np.uint64)
    for name in *ADDRESSES, "proto", "src_port", "dst_port":
        flow = scramble(flow) + packets[name].astype(np.uint64)
    order = np.lexsort((packets["time_ms"], flow))
    flow, times = flow[order], packets["time_ms"][order]
    is_new = np.append(
        True, (flow[1:] != flow[:-1]) | (np.diff(times) > exporter.inactive_s * 1000)
    )
    began_ms = times[np.flatnonzero(is_new)][is_new.cumsum() - 1]
    turn = (times - began_ms) // (exporter.active_s * 1000)
    is_cut = np.append(False, np.diff(turn) != 0) & ~is_new
    firsts = np.flatnonzero(is_new | is_cut)
    lasts = np.append(firsts[1:], len(order)) - 1
    records = select(packets, order[firsts])
    for name in "bytes", "packets":
        records[name] = np.add.reduceat(packets[name][order], firsts)
    records["tcp_flags"] = np.bitwise_or.reduceat(packets["tcp_flags"][order], firsts)
    records["duration_ms"] = times[lasts] - times[firsts]
    goes_on = np.append(is_cut[firsts[1:]], False)
    records["time_ms"] = times[lasts] + np.where(goes_on, 0, exporter.inactive_s * 1000)
    return together(records)


def recorded(path: Path) -> Table:
    """Real flows, from a table with the columns of `backbone.csv` or from goflow2's JSON."""
    with path.open() as lines:
        is_table = path.suffix == ".csv"
        flows: list[Any] = list(csv.DictReader(lines) if is_table else map(json.loads, lines))
    protocols = {"TCP": 6, "UDP": 17, "ICMP": 1, "IPv6-ICMP": 58}
    rows = []
    for flow in flows:
        ends = (Prefix.of(ip_network(flow[name]))[:2] for name in ("src_addr", "dst_addr"))
        if is_table:
            length_ms = int(flow["end_ms"]) - int(flow["start_ms"])
        else:
            flow["proto"] = protocols.get(flow["proto"], 0)
            length_ms = (flow["time_flow_end_ns"] - flow["time_flow_start_ns"]) // 10**6
        numbers = (int(flow[name]) for name in NUMBERS)
        rows.append((*(word for end in ends for word in end), *numbers, 0, length_ms, 0))
    columns = zip(COLUMNS, zip(*rows, strict=True), strict=True)
    return {name: np.array(v, np.uint64 if name in ADDRESSES else np.int64) for name, v in columns}


def background(
    rng: Rng, real: Table, bps: float, span_s: tuple[float, float], exporter: Exporter
) -> Table:
    """Records of real flows, drawn again and again to make up this rate."""
    copies = bps / 8 * (span_s[1] - span_s[0]) / real["bytes"].sum()
    sizes, lengths_ms = real["bytes"] / real["packets"], real["duration_ms"]
    if exporter.active_s:
        pieces = lengths_ms // (exporter.active_s * 1000) + 1
        mean = real["packets"] / pieces / exporter.sampling
        seen = np.where(exporter.sampling > 1, -np.expm1(-mean), np.minimum(mean, 1))
        rows = np.repeat(np.arange(len(sizes)), rng.poisson(copies * pieces * seen))
        packets = 1 + rng.poisson(np.maximum(mean / seen - 1, 0)[rows])
        if exporter.sampling == 1:
            packets = np.maximum(np.rint(mean[rows]), 1).astype(np.int64)
    else:
        pieces = np.ones(len(sizes), np.int64)
        rows = np.repeat(
            np.arange(len(sizes)), rng.poisson(copies * real["packets"] / exporter.sampling)
        )
        packets = np.ones(len(rows), np.int64)
    flows = select(real, rows)
    # A flow has one SYN, FIN or RST, and sampling may miss it. Packets without data are not pushed.
    kept = np.minimum(packets / flows["packets"], 1)
    drawn, flags = rng.random(len(rows)), flows["tcp_flags"]
    is_syn, is_end = (drawn < kept) & (flags & 2 > 0), (1 - drawn < kept) & (flags & 5 > 0)
    is_pushed = (rng.random(len(rows)) < 1 - 0.8**packets) | (kept == 1)
    flags = flags & (16 | 0xC2 * is_syn | 5 * is_end | 8 * is_pushed)
    is_first = is_syn & (packets == 1) & (kept < 1)
    flags = np.where(is_first, np.where(flows["dst_port"] < flows["src_port"], 2, 18), flags)
    size = np.where(is_first, 60, sizes[rows]) + (0 if exporter.active_s else _ETHERNET)
    flows["tcp_flags"], flows["packets"] = flags, packets
    flows["bytes"] = np.rint(size * packets).astype(np.int64)
    flows["duration_ms"] = lengths_ms[rows] // pieces[rows] * (packets - 1) // (packets + 1)
    flows["time_ms"] = START_MS + (1000 * rng.uniform(*span_s, len(rows))).astype(np.int64)
    return together(flows)


def host(table: Table, row: int) -> Network:
    return ip_network(address(table["dst_high"][row], table["dst_low"][row]))


def to_json(records: Table, sampling: int, shift_ms: int = 0) -> list[bytes]:
    """As goflow2 would write them."""
    lines = []
    for values in zip(*(records[name].tolist() for name in COLUMNS), strict=True):
        flow = dict(zip(COLUMNS, values, strict=True))
        end_ns = (flow["time_ms"] + shift_ms) * 10**6
        record = {
            "time_received_ns": end_ns,
            "sampling_rate": sampling,
            "sampler_address": str(ip_address("198.18.0.1")),
            "time_flow_start_ns": end_ns - flow["duration_ms"] * 10**6,
            "time_flow_end_ns": end_ns,
            "src_addr": str(address(flow["src_high"], flow["src_low"])),
            "dst_addr": str(address(flow["dst_high"], flow["dst_low"])),
            **{name: flow[name] for name in NUMBERS},
            "in_if": 7,
            "src_as": 64500 + flow["src_low"] % 3,
        }
        lines.append(json.dumps(record, separators=(",", ":")).encode())
    return lines
