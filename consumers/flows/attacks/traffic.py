"""Sampled flows with the rate that each stands for, and the questions that are asked of them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from consumers.flows.attacks.rows import PACKET_BYTES, address_keys, scramble, take, weights
from consumers.flows.attacks.shapes import REFLECTED, UDP
from sketches.extension import Array

_USUAL_SIZE = 500  # Stands in where packets are not counted, only to compare flows with flows.


@dataclass
class Traffic:
    rows: Array
    per_second: Array  # Turns a row's counters into a rate.

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, field: str) -> Array:
        found: Array = self.rows[field]
        return found

    def where(self, mask: Array) -> "Traffic":
        return Traffic(take(self.rows, mask), self.per_second[mask])

    @cached_property
    def loads(self) -> Array:
        """Each row's weight a second."""
        found: Array = weights(self.rows) * self.per_second
        return found

    @property
    def load(self) -> float:
        return float(self.loads.sum())

    @property
    def bps(self) -> float:
        return 8 * float((self["bytes"] * self.per_second).sum())

    @property
    def pps(self) -> float:
        return float((self["packets"] * self.per_second).sum())

    @property
    def likely_pps(self) -> float:
        return self.pps or self.bps / 8 / _USUAL_SIZE

    @cached_property
    def sources(self) -> Array:
        return address_keys(self.rows, "src")

    @property
    def conversations(self) -> Array:
        ports = self["src_port"].astype(np.uint64) << np.uint64(16) | self["dst_port"]
        found: Array = scramble(scramble(self.sources) + ports) + address_keys(self.rows, "dst")
        return found

    @property
    def sizes(self) -> Array:
        """Bytes in a packet, rounded down as the field `packet_size` is."""
        found: Array = np.floor(self["bytes"] / np.maximum(self["packets"], 1e-9) + 1e-3)
        return found

    def shares(self, values: Array) -> tuple[Array, Array]:
        """The different values, and each one's share of the load, largest first."""
        found, which = np.unique(values, return_inverse=True)
        shares = np.bincount(which, self.loads, len(found)) / (self.load or 1)
        order = np.argsort(-shares, kind="stable")
        return found[order], shares[order]

    def main(self, field: str) -> Array:
        """The few values that most of the load has. None if it is scattered."""
        values, shares = self.shares(self[field])
        is_main = (shares >= 0.1) & (shares * len(self) >= 2.5)
        return values[is_main] if shares[is_main].sum() >= 0.6 else values[:0]

    def quantile(self, values: Array, share: float) -> float:
        order = np.argsort(values, kind="stable")
        place = int(np.searchsorted(self.loads[order].cumsum(), share * self.load))
        return float(values[order[min(place, len(order) - 1)]])


def load_of(bps: float, pps: float) -> float:
    return bps / 8 + PACKET_BYTES * pps


def vectors_of(rows: Array, ports: Array) -> Array:
    """Each row's vector. UDP from `ports` is reflection, though they are of no known service."""
    shape, port = rows["shape"].astype(np.int64), rows["src_port"]
    if len(ports):
        shape[(shape == UDP) & np.isin(port, ports)] = REFLECTED
    found: Array = shape << 16 | port * (shape == REFLECTED)
    return found
