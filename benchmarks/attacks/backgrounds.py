"""Real recorded flows, replayed as the ordinary traffic beside generated floods."""

import csv
import json
from ipaddress import ip_network
from pathlib import Path
from typing import Any

import numpy as np

from consumers.core.prefixes import Prefix
from consumers.demo.packets.router import RouterModel
from consumers.demo.packets.streams import (
    Network,
    Rng,
)
from consumers.demo.packets.tables import (
    ADDRESSES,
    START_MS,
    Table,
    select,
    zeros,
)
from consumers.flows.attacks.rows import address

_NUMBERS = ("proto", "src_port", "dst_port", "tcp_flags", "bytes", "packets")


def recorded(path: Path) -> Table:
    """Real flows, from a table with the columns of `backbone.csv` or from goflow2's JSON."""
    with path.open() as lines:
        is_table = path.suffix == ".csv"
        flows: list[Any] = list(csv.DictReader(lines) if is_table else map(json.loads, lines))
    protocols = {"TCP": 6, "UDP": 17, "ICMP": 1, "IPv6-ICMP": 58}
    rows = []
    for flow in flows:
        ends = (Prefix.of(ip_network(flow[name])).words for name in ("src_addr", "dst_addr"))
        if is_table:
            length_ms = int(flow["end_ms"]) - int(flow["start_ms"])
        else:
            flow["proto"] = protocols.get(flow["proto"], 0)
            length_ms = (flow["time_flow_end_ns"] - flow["time_flow_start_ns"]) // 10**6
        numbers = (int(flow[name]) for name in _NUMBERS)
        rows.append((*(word for end in ends for word in end), *numbers, length_ms))
    columns = zip((*ADDRESSES, *_NUMBERS, "duration_ms"), zip(*rows, strict=True), strict=True)
    table = zeros(len(rows))
    return table | {name: np.array(values, table[name].dtype) for name, values in columns}


def background(
    rng: Rng, recording: Table, bps: float, span_s: tuple[float, float], exporter: RouterModel
) -> Table:
    """Records of real flows, drawn again and again to make up this rate."""
    copies = bps / 8 * (span_s[1] - span_s[0]) / recording["bytes"].sum()
    sizes, lengths_ms = recording["bytes"] / recording["packets"], recording["duration_ms"]
    if exporter.active_s:
        pieces = lengths_ms // (exporter.active_s * 1000) + 1
        mean = recording["packets"] / pieces / exporter.sampling
        seen = np.where(exporter.sampling > 1, -np.expm1(-mean), np.minimum(mean, 1))
        rows = np.repeat(np.arange(len(sizes)), rng.poisson(copies * pieces * seen))
        packets = 1 + rng.poisson(np.maximum(mean / seen - 1, 0)[rows])
        if exporter.sampling == 1:
            packets = np.maximum(np.rint(mean[rows]), 1).astype(np.int64)
    else:
        pieces = np.ones(len(sizes), np.int64)
        rows = np.repeat(
            np.arange(len(sizes)), rng.poisson(copies * recording["packets"] / exporter.sampling)
        )
        packets = np.ones(len(rows), np.int64)
    flows = select(recording, rows)
    # A flow has one SYN, FIN or RST, and sampling may miss it. Packets without data are not pushed.
    kept = np.minimum(packets / flows["packets"], 1)
    drawn, flags = rng.random(len(rows)), flows["tcp_flags"]
    is_syn, is_end = (drawn < kept) & (flags & 2 > 0), (1 - drawn < kept) & (flags & 5 > 0)
    is_pushed = (rng.random(len(rows)) < 1 - 0.8**packets) | (kept == 1)
    flags = flags & (16 | 0xC2 * is_syn | 5 * is_end | 8 * is_pushed)
    is_first = is_syn & (packets == 1) & (kept < 1)
    flags = np.where(is_first, np.where(flows["dst_port"] < flows["src_port"], 2, 18), flags)
    size = np.where(is_first, 60, sizes[rows])
    flows["tcp_flags"], flows["packets"] = flags, packets
    flows["bytes"] = np.rint(size * packets).astype(np.int64)
    flows["duration_ms"] = lengths_ms[rows] // pieces[rows] * (packets - 1) // (packets + 1)
    flows["time_ms"] = START_MS + (1000 * rng.uniform(*span_s, len(rows))).astype(np.int64)
    return exporter.finish(flows)


def host(table: Table, row: int) -> Network:
    return ip_network(address(table["dst_high"][row], table["dst_low"][row]))
