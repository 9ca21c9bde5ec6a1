"""Sampled packets as datagrams of sFlow v5, and flow records as datagrams of NetFlow v5."""

import struct
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from benchmarks.attacks.fastnetmon.scenario import SAMPLING
from consumers.demo.packets.router import RouterModel
from consumers.demo.packets.tables import (
    ICMP,
    START_MS,
    TCP,
    UDP,
    Table,
    select,
    together,
)

_NETFLOW = RouterModel(SAMPLING, active_s=15, inactive_s=5)
_UPTIME_S = 1000  # At the start.


def _rows(table: Table, *more: str) -> Iterator[tuple[int, ...]]:
    addresses = (table[name].astype(np.uint32) for name in ("src_low", "dst_low"))
    names = "proto", "src_port", "dst_port", "tcp_flags", "bytes", *more
    columns = *addresses, *(table[name] for name in names)
    return zip(*(column.tolist() for column in columns), strict=True)


def _netflow(records: Table, sequence: int, elapsed_s: float, date_s: float) -> bytes:
    uptime_ms, date = int((_UPTIME_S + elapsed_s) * 1000), divmod(int(date_s * 1e9), 10**9)
    parts = [
        struct.pack(">HHIIIIxxH", 5, len(records["bytes"]), uptime_ms, *date, sequence, SAMPLING)
    ]
    for row in _rows(records, "packets", "time_ms", "idle_ms", "duration_ms"):
        src, dst, proto, sport, dport, flags, size, packets, sent_ms, idle_ms, duration_ms = row
        last = _UPTIME_S * 1000 + sent_ms - idle_ms - START_MS
        first = last - duration_ms
        values = src, dst, 1, 2, packets, size, first, last, sport, dport, flags, proto
        parts.append(struct.pack(">II4xHHIIIIHHxBB9x", *values))
    return b"".join(parts)


def _sflow(records: Table, sequence: int, elapsed_s: float, _: float) -> bytes:
    uptime_ms = int((_UPTIME_S + elapsed_s) * 1000)
    parts = [struct.pack(">7I", 5, 1, 0x7F000001, 0, sequence, uptime_ms, len(records["bytes"]))]
    for number, row in enumerate(_rows(records, "fragment_offset"), sequence):
        src, dst, proto, sport, dport, flags, size, offset = row
        frame = struct.pack(">12xHBxH2xHBB2xII", 0x0800, 0x45, size, offset, 60, proto, src, dst)
        if proto == TCP:
            frame += struct.pack(">HH8xBB6x", sport, dport, 0x50, flags)
        elif proto == UDP:
            frame += struct.pack(">HHH2x", sport, dport, size - 20)
        else:
            frame += b"\x08\0" if proto == ICMP else b"\0\0\x08\0"
        header = struct.pack(">4I", 1, max(size + 18, 64), 4, 60) + frame.ljust(60, b"\0")
        fields = number, 1, SAMPLING, number * SAMPLING % 2**32, 0, 1, 2, 1, 1, len(header)
        sample = struct.pack(">10I", *fields) + header
        parts.append(struct.pack(">II", 1, len(sample)) + sample)
    return b"".join(parts)


class Export(NamedTuple):
    records: Callable[[Table], Table]
    encode: Callable[[Table, int, float, float], bytes]
    per_datagram: int

    def datagrams(self, records: Table, sent: int, *times_s: float) -> Iterator[bytes]:
        for first in range(0, len(records["bytes"]), self.per_datagram):
            yield self.encode(
                select(records, slice(first, first + self.per_datagram)), sent + first, *times_s
            )


EXPORTS = {
    "sflow": Export(together, _sflow, 10),  # It carries the packets' own headers.
    "netflow": Export(_NETFLOW.export, _netflow, 30),
}
