"""Sampled flows with the rate that each stands for, and the questions that are asked of them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from consumers.flows.attacks.rows import PACKET_BYTES, address_keys, scramble, take, weights
from consumers.flows.attacks.thresholds import Limits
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

    @classmethod
    def volume(cls, rows: Array) -> "Traffic":
        """As if all of it had come in one second."""
        return cls(rows, rows["scale"].astype(float))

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

    @cached_property
    def sources(self) -> Array:
        return address_keys(self.rows, "src")

    @cached_property
    def conversations(self) -> Array:
        ports = self["src_port"].astype(np.uint64) << np.uint64(16) | self["dst_port"]
        found: Array = scramble(scramble(self.sources) + ports) + address_keys(self.rows, "dst")
        return found

    @cached_property
    def is_averaged(self) -> Array:
        """Whether a row's size is the mean of packets that differ."""
        sizes = self["bytes"] / np.maximum(self["packets"], 1)
        found: Array = (self["seen"] > 1) & (abs(sizes - np.rint(sizes)) > 0.01)
        return found

    @cached_property
    def packets(self) -> Array:
        """Each row's packets a second, guessed from its bytes where they are not counted."""
        counts = np.where(self["packets"] > 0, self["packets"], self["bytes"] / _USUAL_SIZE)
        found: Array = counts * self.per_second
        return found

    def share(self, mask: Array) -> float:
        """Of the packets."""
        return float(self.packets[mask].sum() / (self.packets.sum() or 1))

    def shares(self, values: Array) -> tuple[Array, Array]:
        """The different values, and each one's share of the packets, largest first."""
        found, which = np.unique(values, return_inverse=True)
        shares = np.bincount(which, self.packets, len(found)) / (self.packets.sum() or 1)
        order = np.argsort(-shares, kind="stable")
        return found[order], shares[order]

    def quantile(self, values: Array, share: float) -> float:
        order = np.argsort(values, kind="stable")
        sums = self.packets[order].cumsum()
        place = int(np.searchsorted(sums, share * sums[-1]))
        return float(values[order[min(place, len(order) - 1)]])


def trimmed(rows: Array, groups: Array) -> Array:
    """The rows, with none of a group standing for far more than its next largest ones do."""
    loads = weights(rows) * rows["scale"]
    order = np.lexsort((-loads, groups))
    firsts = np.searchsorted(groups[order], groups)
    lasts = np.searchsorted(groups[order], groups, "right") - 1
    most = Limits.wild_times * loads[order][np.minimum(firsts + Limits.least_records - 1, lasts)]
    if (is_wild := loads > most).any():
        rows = rows.copy()
        rows["scale"][is_wild] *= most[is_wild] / loads[is_wild]
    return rows


def as_sampled(rows: Array) -> Array:
    """Some collectors scale counters themselves, so that one packet looks like a long flow.

    Most records then have the same, smallest count, and no duration.
    """
    if 2 * np.count_nonzero((rows["duration_ms"] == 0) & (rows["seen"] > 1)) < len(rows):
        return rows
    unit = np.quantile(rows["packets"], 0.05)
    is_one = (abs(rows["packets"] - unit) <= unit / 10) & (rows["duration_ms"] == 0)
    if not unit or np.mean(is_one & (rows["seen"] > 1)) < 0.5:
        return rows
    rows = rows.copy()
    rows["seen"] = np.clip(np.rint(rows["packets"] / unit), 1, 255)
    return rows


def load_of(bps: float, pps: float) -> float:
    return bps / 8 + PACKET_BYTES * pps
