"""Counts of each router's flows, in fixed memory."""

from ipaddress import IPv4Address, IPv6Address
from typing import NamedTuple

import numpy as np

from consumers.core.units import SECOND
from consumers.formats.scan.native import scanner
from sketches.extension import GOLDEN, Array, Column, i64, u64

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


class RouterCounts(NamedTuple):
    """One router. The fields after `last_ms` cover the five minutes up to then."""

    address: IPv4Address | IPv6Address | None
    flows: int
    first_ms: int
    last_ms: int
    has_bytes: bool
    stated_rate: int
    offset_ms: int | None
    buckets: Array  # Rows of a bucket's start and its flows.


class RouterTally:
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

    def counts(self) -> list[RouterCounts]:
        found, addresses = [], self.addresses
        for number, row in enumerate(self._rows[: self._count].tolist()):
            buckets = self._buckets[number]
            buckets = buckets[buckets[:, _NUMBER] > row[_LAST] // BUCKET_MS - _BUCKETS]
            _, _, sized, stating, _ = buckets.sum(axis=0).tolist()
            # A flow ends before it is exported, so the newest of a bucket shows the clock best.
            offsets = sorted(ms for ms in buckets[:, _OFFSET].tolist() if ms > _NONE)
            found.append(
                RouterCounts(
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


@scanner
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
    """With no branch on the router, since flows of several may come in any order."""
    unlisted = 0
    for at in range(u64(0), u64(len(tags))):
        key_high, key_low, arrival = i64(high[at]), i64(low[at]), arrivals[at]
        slot = (high[at] * u64(3) ^ low[at]) * u64(GOLDEN) >> u64(64 - _SLOT_BITS)
        while slots[slot]:
            row = u64(slots[slot] - 1)
            if (rows[row, _LOW] ^ key_low) | (rows[row, _HIGH] ^ key_high) == 0:
                break
            slot = (slot + u64(1)) % u64(1 << _SLOT_BITS)
        if not slots[slot]:
            if count == len(rows):
                unlisted += 1
                continue
            rows[count, _TAG], rows[count, _HIGH], rows[count, _LOW] = tags[at], key_high, key_low
            rows[count, _FIRST], slots[slot], count = arrival, count + 1, count + 1
        row, number = u64(slots[slot] - 1), u64(arrival) // u64(BUCKET_MS)
        router, bucket = rows[row], buckets[row, number % u64(_BUCKETS)]
        if stated[at] and (arrival >= router[_LAST] or not router[_RATE]):
            router[_RATE] = min(stated[at], u64(2**63 - 1))
        router[_TOTAL] += 1
        router[_FIRST], router[_LAST] = min(router[_FIRST], arrival), max(router[_LAST], arrival)
        if bucket[_NUMBER] < i64(number):
            bucket[_FLOWS] = bucket[_SIZED] = bucket[_STATING] = 0
            bucket[_NUMBER], bucket[_OFFSET] = number, _NONE
        if bucket[_NUMBER] == i64(number):
            bucket[_FLOWS] += 1
            bucket[_SIZED] |= sizes[at] > 0
            bucket[_STATING] |= stated[at] > 0
            bucket[_OFFSET] = max(bucket[_OFFSET], dates[at] - arrival if dates[at] else _NONE)
    return count, unlisted
