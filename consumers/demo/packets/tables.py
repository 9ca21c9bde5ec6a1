"""Packets, or flow records, as a dictionary of equally long arrays.

An address is two words, with IPv4 mapped into IPv6. Counters are as sampled: multiply them by
`sampling_rate`. A packet's `bytes` is its IP length.
"""

import json
from ipaddress import IPv4Address

import numpy as np

from consumers.flows.attacks.rows import address
from consumers.formats.batch import Batch
from sketches.extension import ADDRESS, IPV4_MAPPED, Array, Column

Table = dict[str, Array]
START_MS = 1_767_225_600_000  # Times in seconds count from here.
ICMP, TCP, UDP, GRE, ICMPV6 = 1, 6, 17, 47, 58
ETHERNET_BYTES, UPTIME_WRAP_MS = 18, 2**32
ADDRESSES = ("src_high", "src_low", "dst_high", "dst_low")
NUMBERS = ("proto", "src_port", "dst_port", "tcp_flags", "fragment_offset", "bytes", "packets")
COLUMNS = (
    *ADDRESSES,
    *NUMBERS,
    "time_ms",  # When a packet passes the router, or the collector gets a record.
    "duration_ms",
    "idle_ms",  # In records: from the flow's last packet to `time_ms`.
    "sampling_rate",
    "attack_kind",  # Which of an attack's kinds of packet it is, from 1. 0 for other traffic.
    "is_outgoing",
    "router",  # In records: the number of the router, which ends its address.
    "is_sflow",  # In records.
)
_ROUTERS = IPv4Address("198.18.0.0")


def zeros(count: int) -> Table:
    return {name: np.zeros(count, np.uint64 if name in ADDRESSES else np.int64) for name in COLUMNS}


def select(table: Table, rows: Array | slice) -> Table:
    return {name: column[rows] for name, column in table.items()}


def together(*tables: Table) -> Table:
    """The rows of all, in order of time."""
    whole = {name: np.concatenate([table[name] for table in tables]) for name in COLUMNS}
    return select(whole, np.argsort(whole["time_ms"], kind="stable"))


def to_batch(table: Table) -> Batch:
    """The columns that filters and monitors read, with no decoding. Counters are scaled."""
    count, rates = len(table["bytes"]), table["sampling_rate"]
    numbers = {name: table[name] for name in (*NUMBERS, "duration_ms", "sampling_rate")}
    numbers |= {name: table[name] * rates for name in ("bytes", "packets")}
    numbers |= {"packet_size": table["bytes"] // table["packets"]}
    numbers |= {"ip_length": numbers["packet_size"] - ETHERNET_BYTES * table["is_sflow"]}
    numbers |= {"flow_end_ms": table["time_ms"] - table["idle_ms"]}
    numbers["duration_ms"] = table["duration_ms"] % UPTIME_WRAP_MS
    numbers |= dict.fromkeys(("src_as", "in_if"), np.zeros(count, np.int64))
    columns = {name: Column.of_integers(values) for name, values in numbers.items()}
    tags = np.full(count, ADDRESS, np.uint8)
    for end in "src", "dst":
        columns[f"{end}_addr"] = Column(tags, table[f"{end}_high"], table[f"{end}_low"])
    routers = np.uint64(IPV4_MAPPED | int(_ROUTERS)) + table["router"].astype(np.uint64)
    columns["sampler_address"] = Column(tags, np.zeros_like(routers), routers)
    return Batch(columns, table["time_ms"], np.arange(count))


def to_json(records: Table, shift_ms: int = 0) -> list[bytes]:
    """Exported records, with the names that goflow2 gives their fields."""
    lines = []
    for values in zip(*(records[name].tolist() for name in COLUMNS), strict=True):
        flow = dict(zip(COLUMNS, values, strict=True))
        received_ns = (flow["time_ms"] + shift_ms) * 10**6
        end_ns = received_ns - flow["idle_ms"] * 10**6
        record = {
            "type": "SFLOW_5" if flow["is_sflow"] else "NETFLOW_V9",
            "time_received_ns": received_ns,
            "sampling_rate": flow["sampling_rate"],
            "sampler_address": str(_ROUTERS + flow["router"]),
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
