"""Sampled packets as a router exports them: sFlow v5 at once, NetFlow v5 through a flow cache."""

import struct
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from benchmarks.attacks.fastnetmon.scenario import ICMP, PACKET, SAMPLING, TCP, UDP
from sketches.extension import Array

ACTIVE_S, INACTIVE_S = 15, 5
_UPTIME_S = 1000  # At the start.
_KEY = ["src", "dst", "proto", "sport", "dport"]
# `at` is when it is exported, and `size` is that of all its sampled packets.
RECORD = np.dtype([*PACKET.descr, ("packets", int), ("first", float), ("last", float)])


def _as_samples(packets: Array) -> Array:
    records = np.ones(len(packets), RECORD)
    for name in PACKET.names or ():
        records[name] = packets[name]
    records["first"] = records["last"] = packets["at"]
    return np.sort(records, order="at")


def _through_cache(packets: Array) -> Array:
    samples, records = np.sort(_as_samples(packets), order=[*_KEY, "at"]), []
    flow = None
    for at, *key, flags, size, _, _, _ in samples.tolist():
        if flow is None or flow[1:6] != key or at >= flow[0]:
            records.append(flow := [0, *key, 0, 0, 0, at, at])
        flow[0] = min(flow[9] + ACTIVE_S, at + INACTIVE_S)
        flow[6:9], flow[10] = (flow[6] | flags, flow[7] + size, flow[8] + 1), at
    return np.sort(np.array(list(map(tuple, records)), RECORD), order="at")


def _netflow(records: Array, sequence: int, elapsed_s: float, date_s: float) -> bytes:
    uptime_ms, date = int((_UPTIME_S + elapsed_s) * 1000), divmod(int(date_s * 1e9), 10**9)
    parts = [struct.pack(">HHIIIIxxH", 5, len(records), uptime_ms, *date, sequence, SAMPLING)]
    for _, src, dst, proto, sport, dport, flags, size, packets, *times in records.tolist():
        first, last = (int((_UPTIME_S + time_s) * 1000) for time_s in times)
        values = src, dst, 1, 2, packets, size, first, last, sport, dport, flags, proto
        parts.append(struct.pack(">II4xHHIIIIHHxBB9x", *values))
    return b"".join(parts)


def _sflow(records: Array, sequence: int, elapsed_s: float, _: float) -> bytes:
    uptime_ms = int((_UPTIME_S + elapsed_s) * 1000)
    parts = [struct.pack(">7I", 5, 1, 0x7F000001, 0, sequence, uptime_ms, len(records))]
    for number, row in enumerate(records.tolist(), sequence):
        _, src, dst, proto, sport, dport, flags, size, *_ = row
        offset = 185 if proto == UDP and sport == dport == 0 else 0  # A later fragment.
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
    records: Callable[[Array], Array]
    encode: Callable[[Array, int, float, float], bytes]
    per_datagram: int

    def datagrams(self, records: Array, sent: int, *times_s: float) -> Iterator[bytes]:
        for first in range(0, len(records), self.per_datagram):
            yield self.encode(records[first : first + self.per_datagram], sent + first, *times_s)


EXPORTS = {
    "sflow": Export(_as_samples, _sflow, 10),
    "netflow": Export(_through_cache, _netflow, 30),
}
