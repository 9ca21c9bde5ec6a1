"""Skewed flows in which every field varies, as arrays, as the explorer's columns and as CSV."""

from functools import cache
from ipaddress import IPv4Address, IPv6Address
from pathlib import Path

import numpy as np

from sketches.extension import ADDRESS, IPV4_MAPPED, Array, Column

Table = dict[str, Array]
ADDRESSES = "src_addr", "dst_addr", "sampler_address"  # Each is a host's number.
HOSTS, _NETWORKS = 1 << 20, 30_000
_SERVICES = np.array([443] * 10 + [80, 80, 53, 53, 123, 22, 25, 3478, 8443, 993])


@cache
def hosts() -> tuple[Array, Array, Array]:
    """Each host's address as two words, and its AS. A fifth of the networks are IPv6."""
    rng = np.random.default_rng(0)
    network = _ranks(rng, HOSTS, _NETWORKS)
    prefix = rng.integers(1 << 8, 223 << 8, _NETWORKS, np.uint64)[network]
    bits, is_ipv6 = rng.integers(0, 2**64, HOSTS, np.uint64), network % 5 == 4
    high = np.where(is_ipv6, 0x2001 << 48 | prefix << 32 | bits >> 48, 0)
    low = np.where(is_ipv6, bits, IPV4_MAPPED | prefix << 16 | bits >> 48)
    return high, low, rng.integers(1, 400_000, _NETWORKS)[network]


def make(count: int, start_ms: int, length_ms: int, seed: int = 0) -> Table:
    """Most flows are a few packets, and a few hold most of the bytes."""
    rng, autonomous = np.random.default_rng(seed), hosts()[2]
    src, dst = _ranks(rng, count, HOSTS), HOSTS - 1 - _ranks(rng, count, HOSTS // 16)
    packets = np.minimum(1 + rng.pareto(1.1, count) * 2, 1e6).astype(np.int64)
    size = np.where(packets > 20, rng.integers(900, 1500, count), rng.integers(40, 600, count))
    service, other = rng.choice(_SERVICES, count), rng.integers(1024, 65536, count)
    is_reply, is_udp = rng.random(count) < 0.6, np.isin(service, (53, 123, 3478))
    return {
        "time_ms": np.sort(rng.integers(start_ms, start_ms + length_ms, count)),
        "src_addr": src,
        "dst_addr": dst,
        "sampler_address": rng.integers(0, 4, count),
        "src_port": np.where(is_reply, service, other),
        "dst_port": np.where(is_reply, other, service),
        "proto": np.where(is_udp, 17, 6),
        "tcp_flags": np.where(is_udp, 0, rng.choice([2, 16, 18, 24, 24, 27, 27, 20], count)),
        "src_as": autonomous[src],
        "dst_as": autonomous[dst],
        "in_if": 1 + autonomous[src] % 12,
        "out_if": 20 + dst % 8,
        "duration_ms": np.minimum((packets - 1) * rng.exponential(300, count), 60_000).astype(int),
        "packets": packets,
        "bytes": packets * size + rng.integers(0, packets),
    }


def column(table: Table, name: str) -> Column:
    if name in ADDRESSES:
        (high, low, _), rows = hosts(), table[name]
        return Column(np.full(len(rows), ADDRESS, np.uint8), high[rows], low[rows])
    if name == "packet_size":
        return Column.of_integers(table["bytes"] // table["packets"])
    return Column.of_integers(table.get(name, np.zeros_like(table["bytes"])))


def write_csv(path: Path, table: Table) -> None:
    import pyarrow
    import pyarrow.csv

    names = pyarrow.array(
        str(IPv6Address(high << 64 | low) if high else IPv4Address(low - IPV4_MAPPED))
        for high, low in zip(*(words.tolist() for words in hosts()[:2]), strict=True)
    )
    end_ms = table["time_ms"]
    columns = {"start_ms": end_ms - table["duration_ms"], "end_ms": end_ms}
    for name in table.keys() - {"time_ms", "duration_ms"}:
        columns[name] = names.take(table[name]) if name in ADDRESSES else table[name]
    options = pyarrow.csv.WriteOptions(quoting_style="none")
    pyarrow.csv.write_csv(pyarrow.table(dict(sorted(columns.items()))), path, options)


def _ranks(rng: np.random.Generator, count: int, among: int) -> Array:
    """Zipf's law: rank r has a share of about 1 / r."""
    return (among ** rng.random(count)).astype(np.int64) - 1
