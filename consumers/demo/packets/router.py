"""What a router makes of packets: sFlow samples or NetFlow records, with some routers' faults."""

from typing import NamedTuple

import numpy as np

from consumers.demo.packets.tables import (
    ADDRESSES,
    ETHERNET_BYTES,
    UPTIME_WRAP_MS,
    Table,
    select,
    together,
)
from consumers.flows.attacks.rows import scramble
from sketches.extension import Array

_LEAST_FRAME_BYTES = 64


class RouterModel(NamedTuple):
    """For a second router on the same path, export the same packets with another `number`."""

    sampling: int = 1
    active_s: int = 0  # NetFlow's active timeout. 0 for sFlow, which has a record for each packet.
    inactive_s: int = 1
    number: int = 1
    incoming_only: bool = False
    has_durations: bool = True
    starts_early: bool = False  # By 2**32 ms, as when the router's count of uptime has wrapped.

    @property
    def is_sflow(self) -> bool:
        return not self.active_s

    def sample(self, rng: np.random.Generator, packets: Table) -> Table:
        """Thin packets to this router's rate, so that each of two routers sees its own sample."""
        rates = packets["sampling_rate"]
        if (rates > self.sampling).any():
            raise ValueError(f"draw the packets with a sampling of at most {self.sampling}")
        kept = select(packets, rng.random(len(rates)) * self.sampling < rates)
        return kept | {"sampling_rate": np.full_like(kept["sampling_rate"], self.sampling)}

    def export(self, packets: Table) -> Table:
        """The records of packets that were drawn, or sampled, at this router's rate."""
        if (packets["sampling_rate"] != self.sampling).any():
            raise ValueError(f"draw or sample the packets at this router's 1 in {self.sampling}")
        if self.incoming_only:
            packets = select(packets, packets["is_outgoing"] == 0)
        return self.finish(_as_samples(packets) if self.is_sflow else self._as_flows(packets))

    def finish(self, records: Table) -> Table:
        """Records in order of time, marked as this router's and with its faults."""
        records = together(records)
        records["router"][:], records["is_sflow"][:] = self.number, self.is_sflow
        records["sampling_rate"][:] = self.sampling
        if self.is_sflow:
            records["bytes"] = np.maximum(records["bytes"] + ETHERNET_BYTES, _LEAST_FRAME_BYTES)
        else:
            records["duration_ms"] *= self.has_durations
            records["duration_ms"] += UPTIME_WRAP_MS * self.starts_early
        return records

    def _as_flows(self, packets: Table) -> Table:
        """A flow's flags are ORed, and it is sent when one of its two timeouts ends."""
        if not len(packets["bytes"]):
            return packets
        flow = _hashes(packets, *ADDRESSES, "proto", "src_port", "dst_port")
        order = np.lexsort((packets["time_ms"], flow))
        flow, times, inactive_ms = flow[order], packets["time_ms"][order], self.inactive_s * 1000
        is_new = np.append(True, (flow[1:] != flow[:-1]) | (np.diff(times) > inactive_ms))
        began_ms = times[np.flatnonzero(is_new)][is_new.cumsum() - 1]
        timeouts_passed = (times - began_ms) // (self.active_s * 1000)
        is_cut = np.append(False, np.diff(timeouts_passed) != 0) & ~is_new
        firsts = np.flatnonzero(is_new | is_cut)
        lasts = np.append(firsts[1:], len(order)) - 1
        records = select(packets, order[firsts])
        for name in "bytes", "packets":
            records[name] = np.add.reduceat(packets[name][order], firsts)
        records["tcp_flags"] = np.bitwise_or.reduceat(packets["tcp_flags"][order], firsts)
        records["fragment_offset"][:] = 0  # Only their ports of 0 show later fragments.
        records["duration_ms"] = times[lasts] - times[firsts]
        goes_on = np.append(is_cut[firsts[1:]], False)
        records["idle_ms"] = np.where(goes_on, 0, inactive_ms)
        records["time_ms"] = times[lasts] + records["idle_ms"]
        return records


def _as_samples(packets: Table) -> Table:
    """goflow2 reads the first four bytes of a later fragment's payload as ports."""
    is_later = packets["fragment_offset"] > 0
    payloads = _hashes(packets, "src_low", "time_ms", "bytes")
    ports = scramble(payloads).view(np.uint16).reshape(-1, 4)
    return packets | {
        "src_port": np.where(is_later, ports[:, 0], packets["src_port"]),
        "dst_port": np.where(is_later, ports[:, 1], packets["dst_port"]),
    }


def _hashes(table: Table, *names: str) -> Array:
    hashes = np.zeros(len(table["bytes"]), np.uint64)
    for name in names:
        hashes = scramble(hashes) + table[name].astype(np.uint64)
    return hashes
