"""Counts of each router's flows, in fixed memory."""

from ipaddress import IPv4Address, IPv6Address
from typing import NamedTuple

import numpy as np

from consumers.core.units import SECOND
from sketches.extension import GOLDEN, Array, Column, i64, kernel, u64

MAX_ROUTERS = 1000
BUCKET_MS = 10 * SECOND
_BUCKETS = 32
_SLOT_BITS = 11
_NONE = -(2**62)
# The columns of a router's row, and of each of its recent buckets.
_TAG, _HIGH, _LOW, _TOTAL, _FIRST, _LAST, _RATE = range(7)
_NUMBER, _FLOWS, _SIZED, _STATING, _OFFSET = range(5)


class Exported(NamedTuple):
    routers: Column
    stated_rates: Array
    sizes: Array  # Any number that is 0 for a flow without bytes.
    dates_ms: Array  # By the router's clock, or 0.
    arrivals_ms: Array


class Counts(NamedTuple):
    """One router. The fields after `last_ms` cover the five minutes up to then."""

    address: IPv4Address | IPv6Address | None
    flows: int
    first_ms: int
    last_ms: int
    has_bytes: bool
    stated_rate: int
    offset_ms: int | None
    buckets: Array  # Rows of a bucket's start and its flows.


class Tally:
    def __init__(self) -> None:
        self._slots = np.zeros(1 << _SLOT_BITS, np.int64)  # A hash table of row numbers, plus 1.
        self._rows = np.zeros((MAX_ROUTERS, 7), np.int64)
        self._buckets = np.zeros((MAX_ROUTERS, _BUCKETS, 5), np.int64)
        self._count = 0
        self.unlisted = 0  # Flows of routers for which there was no room.

    def add(self, flows: Exported) -> None:
        routers = flows.routers.tags, flows.routers.high, flows.routers.low
        self._count, unlisted = _add(
            *routers, *flows[1:], self._slots, self._rows, self._buckets, self._count
        )
        self.unlisted += unlisted

    def make_room(self, before_ms: int) -> None:
        """If the table is full, forget the routers that were last seen before then."""
        kept = np.flatnonzero(self._rows[:, _LAST] >= before_ms)
        if self._count < MAX_ROUTERS or len(kept) == MAX_ROUTERS:
            return
        self._count, self._slots[:] = len(kept), 0
        for table in (self._rows, self._buckets):
            table[: len(kept)], table[len(kept) :] = table[kept], 0
        for number, (high, low) in enumerate(self._rows[: len(kept), _HIGH : _LOW + 1].tolist()):
            slot = (high * 3 ^ low) * GOLDEN % 2**64 >> 64 - _SLOT_BITS
            while self._slots[slot]:
                slot = (slot + 1) % len(self._slots)
            self._slots[slot] = number + 1

    @property
    def addresses(self) -> Column:
        tags, high, low = self._rows[: self._count, :3].T
        return Column(tags.astype(np.uint8), high.astype(np.uint64), low.astype(np.uint64))

    def counts(self) -> list[Counts]:
        found, addresses = [], self.addresses
        for number, row in enumerate(self._rows[: self._count].tolist()):
            buckets = self._buckets[number]
            buckets = buckets[buckets[:, _NUMBER] > row[_LAST] // BUCKET_MS - _BUCKETS]
            _, _, sized, stating, _ = buckets.sum(axis=0).tolist()
            # A flow ends before it is exported, so the newest of a bucket shows the clock best.
            offsets = sorted(ms for ms in buckets[:, _OFFSET].tolist() if ms > _NONE)
            found.append(
                Counts(
                    addresses.value(number),
                    row[_TOTAL],
                    row[_FIRST],
                    row[_LAST],
                    has_bytes=sized > 0,
                    stated_rate=row[_RATE] if stating else 0,
                    offset_ms=offsets[len(offsets) // 2] if offsets else None,
                    buckets=buckets[:, : _FLOWS + 1] * (BUCKET_MS, 1),
                )
            )
        return found


@kernel
def _add(
    tags: Array,
    high: Array,
    low: Array,
    stated: Array,
    sizes: Array,
    dates: Array,
    arrivals: Array,
    slots: Array,
    rows: Array,
    buckets: Array,
    count: int,
) -> tuple[int, int]:
    """Flows come in runs of one router, each of which costs one look-up."""
    at, unlisted = u64(0), 0
    while at < len(tags):
        first, number = at, arrivals[at] // BUCKET_MS
        start, sized, rate, offset, last = number * BUCKET_MS, u64(0), u64(0), _NONE, _NONE
        while (
            at < len(tags)
            and low[at] == low[first]
            and high[at] == high[first]
            and u64(arrivals[at] - start) < u64(BUCKET_MS)
        ):
            sized |= sizes[at]
            rate = stated[at] if stated[at] else rate
            offset = max(offset, dates[at] - arrivals[at] if dates[at] else _NONE)
            last = max(last, arrivals[at])
            at += u64(1)
        flows, key_high, key_low = i64(at - first), i64(high[first]), i64(low[first])
        slot = i64((high[first] * u64(3) ^ low[first]) * u64(GOLDEN) >> u64(64 - _SLOT_BITS))
        row = slots[slot] - 1
        while row >= 0 and (rows[row, _LOW] != key_low or rows[row, _HIGH] != key_high):
            slot = (slot + 1) % (1 << _SLOT_BITS)
            row = slots[slot] - 1
        if row < 0:
            if count == len(rows):
                unlisted += flows
                continue
            row, count = count, count + 1
            slots[slot], rows[row, _FIRST] = count, arrivals[first]
            rows[row, _TAG], rows[row, _HIGH], rows[row, _LOW] = tags[first], key_high, key_low
        rows[row, _TOTAL] += flows
        rows[row, _FIRST] = min(rows[row, _FIRST], arrivals[first])
        if rate and (last >= rows[row, _LAST] or not rows[row, _RATE]):
            rows[row, _RATE] = min(rate, u64(2**63 - 1))
        rows[row, _LAST] = max(rows[row, _LAST], last)
        place = number % _BUCKETS
        if buckets[row, place, _NUMBER] < number:
            for column in (_FLOWS, _SIZED, _STATING):
                buckets[row, place, column] = 0
            buckets[row, place, _NUMBER], buckets[row, place, _OFFSET] = number, _NONE
        if buckets[row, place, _NUMBER] == number:
            buckets[row, place, _FLOWS] += flows
            buckets[row, place, _SIZED] |= sized > 0
            buckets[row, place, _STATING] |= rate > 0
            buckets[row, place, _OFFSET] = max(buckets[row, place, _OFFSET], offset)
    return count, unlisted
