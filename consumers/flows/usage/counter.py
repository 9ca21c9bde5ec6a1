"""Ingest for usage: adds each flow to its two links and its two networks.

A flow's bytes are shared among the steps in which it ran, in whole numbers that add up exactly.
Nothing here depends on how the log was cut into batches.
"""

from typing import Any, NamedTuple, Self

import numpy as np

from consumers.core.units import SECOND
from consumers.events.durations import LOOK_BACK_MS
from consumers.flows.rates.sampling import variance_of_bytes
from consumers.flows.usage import pane as panes
from consumers.flows.usage.catalog import LINK, NETWORK, ROUTER_BYTES, Catalog, columns_of
from consumers.flows.usage.pane import (
    LONGEST_PANES,
    PANE_MS,
    PLACE_BITS,
    TALKER,
    UsagePane,
)
from consumers.flows.usage.table import STEP_MS, UsageTable
from consumers.formats.batch import Batch
from consumers.formats.scan.native import inline, routine, scanner
from sketches.extension import GOLDEN, Array, helper, i64, mix, u64

_ADDRESSES = "sampler_address", "dst_addr", "src_addr"
_NUMBERS = "in_if", "out_if", "bytes", "packets", "duration_ms", "sampling_rate"
_DETAILS = "src_port", "dst_port", "src_as", "flow_direction"
FIELDS = *_ADDRESSES, *_NUMBERS, *_DETAILS

_LARGEST = 2**48  # A counter above this is a fault of the exporter.
_ROWS_WHEN_FULL = 32  # Sampled flows in each pane, whatever the link's speed.
_SPARE_KEYS = 16
_PLACES = 2**PLACE_BITS - 1
_SALT = 0xBF58476D1CE4E5B9  # So that it does not sample the flows that other monitors do.
_WAITING_ROWS = 16_384
_OF_NETWORK = 2**64 - 1  # In place of a router's address. The index is then the name's code.
_NO_ROUTERS = (np.empty(0, np.uint64),) * 2


class KeyPlaces(NamedTuple):
    """A hash table from a router's address and an index to a key's place."""

    slots: Array  # Rows of `words`, plus 1.
    words: Array  # [row]: the address's two words, the index, and the key's place.
    counts: Array  # Of rows and of keys.

    @classmethod
    def of(cls, words: Array, keys: int, room: int) -> Self:
        """With room for so many keys more."""
        size = len(words) + room
        made = cls(
            np.zeros(2 << size.bit_length(), np.uint32),
            np.zeros((size, 4), np.uint64),
            np.array([len(words), keys]),
        )
        made.words[: len(words)] = words
        _index(made.slots, made.words, len(words))
        return made


class CounterSetup:
    """What all of a monitor's counters start from."""

    def __init__(self, catalog: Catalog, pane_ms: int) -> None:
        self.catalog, self.pane_ms = catalog, pane_ms
        codes = catalog.context.network_codes
        self.networks = {code: NETWORK + name.encode() for name, code in codes.items()}
        addresses: dict[bytes, list[bytes]] = {}
        for address, first in catalog.aliases.items():
            addresses.setdefault(first, []).append(address)
        words = []
        for at, key in enumerate(catalog.listed):
            if key.startswith(NETWORK):
                words.append((_OF_NETWORK, _OF_NETWORK, codes[key[1:].decode()], at))
            for address in addresses.get(key[:ROUTER_BYTES], ()) if key[:1] == LINK else ():
                halves = divmod(int.from_bytes(address[1:]), 2**64)
                words.append((*halves, int.from_bytes(key[ROUTER_BYTES:]), at))
        self.words = np.array(words, np.uint64).reshape(-1, 4)
        sizes = catalog.speeds.repeat(2) / 8 * PANE_MS / SECOND / _ROWS_WHEN_FULL
        self.floors = np.where((sizes > 0) & (pane_ms == PANE_MS), sizes, np.inf)


class UsageCounter:
    """One pane of one partition. In merge, it holds the panes of all the partitions."""

    def __init__(self, setup: CounterSetup, data: bytes = b"") -> None:
        self._setup, self._data = setup, data
        self._parts = [UsagePane.from_bytes(data)] if data else []
        self._start_ms: int | None = None
        self._talkers = [np.empty(0, TALKER)]

    def update(self, batch: Batch, networks_mask: Array | None) -> None:
        if self._start_ms is None:
            self._start_ms = int(batch.time_ms[0]) // self._setup.pane_ms * self._setup.pane_ms
            self._begin()
        columns = batch.columns
        words = tuple(
            half for name in _ADDRESSES for half in (columns[name].high, columns[name].low)
        )
        numbers = tuple(columns[name].low for name in _NUMBERS + _DETAILS)
        longest_ms = min(int(columns["duration_ms"].low.max()), LOOK_BACK_MS)
        lengths = min(round(longest_ms / PANE_MS), LONGEST_PANES) + 2
        self._grow(-(-longest_ms // STEP_MS) + 1, lengths, 0)
        found = np.empty((4 if self._setup.networks else 2, len(batch)), np.int32)
        for end, own in enumerate(found):
            if end < 2:
                self._find_columns(words[:2], numbers[end], end, own)
                continue
            codes = self._setup.catalog.context.network_codes_of(columns[_ADDRESSES[end - 1]])
            codes = codes if networks_mask is None else codes * networks_mask
            self._find_columns(_NO_ROUTERS, codes, end, own)
        flat = self._counters[0].ravel(), self._marks.ravel()  # Most of the time goes to these.
        sums = self._counters, self._variances, self._forward, *flat, self._floors
        flows = batch.time_ms, batch.ids(), columns["bytes"].high, words, numbers
        talkers = np.empty(2 * len(batch), TALKER)
        kept, is_lacking = _add(found, flows, sums, self._start_ms, talkers)
        self._is_lacking |= is_lacking
        if kept:
            self._talkers.append(talkers[:kept].copy())
            if sum(map(len, self._talkers[1:])) > _WAITING_ROWS:
                self._settle()

    def merge(self, other: Self) -> None:
        self._parts, self._data = self._parts + other._parts, b""

    def pane(self) -> UsagePane | None:
        """In merge. It is as it is stored, and so the same after a restart. None if it is empty."""
        if len(self._parts) > 1:
            self._data = self.to_bytes()
            self._parts = [UsagePane.from_bytes(self._data)]
        return self._parts[0] if self._parts else None

    def to_bytes(self) -> bytes:
        if self._start_ms is not None:
            return UsagePane.total(self._counted(), self._setup.catalog).to_bytes()
        if self._parts and not self._data:
            self._data = UsagePane.total(self._parts, self._setup.catalog).to_bytes()
        return self._data

    def _find_columns(self, routers: Any, indexes: Array, end: int, found: Array) -> None:
        most, (highs, lows) = 2 * self._setup.catalog.max_keys, routers
        while _find(*self._table, highs, lows, indexes, end, found, len(self._floors) < most):
            self._grow(1, 1, len(self._floors) // 2)

    def _begin(self) -> None:
        setup, listed = self._setup, len(self._setup.catalog.listed)
        self._is_lacking = False
        self._table, self._floors = KeyPlaces.of(setup.words, listed, 0), setup.floors.copy()
        # The first axis counts steps back from this pane's, or the panes that a flow took.
        self._counters = np.zeros((1, 2 * listed, 2), np.uint64)  # Bytes and packets.
        self._variances, self._forward = np.zeros((2, 1, 2 * listed))
        self._marks = np.zeros((2 * listed, 4), np.uint64)  # Records, newest, and the witnesses.
        self._grow(1, 1, _SPARE_KEYS)

    def _grow(self, steps: int, lengths: int, more_keys: int) -> None:
        more = min(2 * more_keys, 2 * self._setup.catalog.max_keys - len(self._floors))
        width = len(self._floors) + more
        self._counters = _widened(self._counters, (steps, width, 2))
        self._variances = _widened(self._variances, (steps, width))
        self._forward = _widened(self._forward, (lengths, width))
        if more:
            rows, keys = self._table.counts.tolist()
            self._table = KeyPlaces.of(self._table.words[:rows], keys, width // 2 - keys)
            self._marks = _widened(self._marks, (width, 4))
            self._floors = np.append(self._floors, np.full(more, np.inf))

    def _settle(self) -> Array:
        self._talkers = [rows := panes.thinned(np.concatenate(self._talkers))]
        self._floors[rows["column"]] = rows["floor"]
        return rows

    def _counted(self) -> list[UsagePane]:
        """Without the keys, steps and lengths that nothing was added to."""
        assert self._start_ms is not None
        setup, talkers = self._setup, self._settle()
        added = self._table.words[len(setup.words) : self._table.counts[0]].tolist()
        keys = [*setup.catalog.listed, *(self._key(*words[:3]) for words in added)]
        used = np.flatnonzero(self._marks[:, 0].reshape(-1, 2).any(axis=1)).tolist()
        used.sort(key=keys.__getitem__)
        # Two addresses of a router can bring one unlisted interface, and then go in two parts.
        parts: list[dict[bytes, int]] = [{}]
        for at in used:
            part = next((part for part in parts if keys[at] not in part), None)
            if part is None:
                parts.append(part := {})
            part[keys[at]] = at
        return [self._part(self._start_ms, part, talkers) for part in parts]

    def _part(self, start_ms: int, places: dict[bytes, int], talkers: Array) -> UsagePane:
        own = columns_of(list(places.values()))
        counters, forward = self._counters[:, own], self._forward[:, own].astype(np.float32)
        steps = int(np.flatnonzero(counters.any(axis=(1, 2))).max(initial=0)) + 1
        first_ms = (start_ms // STEP_MS + 1 - steps) * STEP_MS
        table = UsageTable.zeros(list(places), first_ms, first_ms + steps * STEP_MS)
        table.sizes[:], table.packets[:] = np.moveaxis(counters[:steps][::-1], 2, 0)
        table.variances[:], table.lacking[:] = self._variances[:steps, own][::-1], self._is_lacking
        forward = forward[: np.flatnonzero(forward.any(axis=1)).max(initial=0) + 1]
        marks = self._marks[own].T
        records, newest_ms = marks[:2].astype(np.uint32)
        talkers = panes.moved(talkers, own, np.arange(len(own)), len(self._floors))
        return UsagePane(start_ms, table, forward, records, newest_ms, ~marks[2:], talkers)

    def _key(self, high: int, low: int, index: int) -> bytes:
        if high == low == _OF_NETWORK:
            return self._setup.networks[index]
        router = LINK + (high << 64 | low).to_bytes(16)
        return self._setup.catalog.aliases.get(router, router) + index.to_bytes(4)


def _widened(array: Array, shape: tuple[int, ...]) -> Array:
    shape = tuple(map(max, array.shape, shape))
    if shape == array.shape:
        return array
    wider = np.zeros(shape, array.dtype)
    wider[tuple(map(slice, array.shape))] = array
    return wider


@inline
def _slot(slots: Array, words: Array, high: Any, low: Any, index: Any) -> Any:
    """That of these words, or the empty one where they belong."""
    mask = u64(len(slots) - 1)
    slot = ((high + low) * u64(GOLDEN) + index) * u64(GOLDEN) >> u64(40) & mask
    while slots[slot]:
        row = u64(slots[slot] - 1)
        if (words[row, 0] ^ high) | (words[row, 1] ^ low) | (words[row, 2] ^ index) == 0:
            break
        slot = slot + u64(1) & mask
    return slot


@scanner
def _index(slots: Array, words: Array, count: int) -> None:
    for row in range(count):
        slots[_slot(slots, words, words[row, 0], words[row, 1], words[row, 2])] = row + 1


@scanner
def _find(
    slots: Array,
    words: Array,
    counts: Array,
    highs: Array,
    lows: Array,
    indexes: Array,
    end: int,
    found: Array,
    may_grow: bool,
) -> bool:
    """Each flow's column: -1 for none, and -2 if there is no room. True if it needs more room.

    `end` is 0 and 1 for the links in and out, and 2 and 3 for the networks.
    """
    high = low = u64(_OF_NETWORK)
    for at in range(u64(0), u64(len(found))):
        index = u64(indexes[at]) & u64(0xFFFFFFFF)
        if end < 2:
            high, low = highs[at], lows[at]
        if (end > 0 and index == 0) or (end < 2 and (high & low) == u64(_OF_NETWORK)):
            found[at] = -1
            continue
        slot = _slot(slots, words, high, low, index)
        if not slots[slot]:
            row = counts[0]
            if row == len(words):
                if may_grow:
                    return True
                found[at] = -2
                continue
            words[row, 0], words[row, 1], words[row, 2] = high, low, index
            words[row, 3], slots[slot] = counts[1], row + 1
            counts[0], counts[1] = row + 1, counts[1] + 1
        found[at] = 2 * i64(words[u64(slots[slot] - 1), 3]) + (end & 1)
    return False


@helper
def _part_of(amount: Any, part: Any, whole: Any) -> Any:
    """Rounded down, with no overflow."""
    return amount // whole * part + amount % whole * part // whole


@routine
def _add_to_steps(
    columns: Array, amounts: Any, reach: Any, counters: Array, variances: Array
) -> None:
    """Step by step into the past, each getting what the later ones have left."""
    size, packets, variance, length = amounts
    back = given = given_packets = u64(0)
    while True:
        is_last = reach >= length
        own = (size if is_last else _part_of(size, reach, length)) - given
        own_packets = (packets if is_last else _part_of(packets, reach, length)) - given_packets
        for column in columns:
            if column >= 0:
                counters[back, u64(column), 0] += own
                counters[back, u64(column), 1] += own_packets
                variances[back, u64(column)] += variance * own / max(size, u64(1))
        if is_last:
            return
        reach, back = reach + u64(STEP_MS), back + u64(1)
        given, given_packets = given + own, given_packets + own_packets


@scanner
def _add(found: Array, flows: Any, sums: Any, start_ms: int, talkers: Array) -> tuple[int, bool]:
    """How many flows were sampled, and whether any could not be counted."""
    times, ids, too_large, words, numbers = flows
    router_high, router_low, dst_high, dst_low, src_high, src_low = words
    sizes, counts, durations, rates, src_ports, dst_ports, src_as, sides = numbers[2:]
    counters, variances, forward, newest_step, marks, floors = sums
    step_ms, kept, is_lacking = start_ms // STEP_MS * STEP_MS, 0, False
    for at in range(u64(0), u64(len(times))):
        size, packets = sizes[at], counts[at]
        if too_large[at] or max(size, packets) > u64(_LARGEST):
            is_lacking = True
            continue
        length, live, variance = min(durations[at], u64(LOOK_BACK_MS)), float(i64(size)), 0.0
        if rates[at] > u64(1):
            variance = variance_of_bytes(live, float(i64(packets)), float(rates[at]))
        spread = (length + u64(PANE_MS // 2)) // u64(PANE_MS)
        if spread > u64(LONGEST_PANES):
            spread, live = u64(LONGEST_PANES), live * LONGEST_PANES * PANE_MS / float(durations[at])
        flow = (dst_high[at] + dst_low[at]) * u64(GOLDEN) + src_high[at] + src_low[at]
        flow = mix(flow * u64(GOLDEN) + (src_ports[at] << u64(16) | dst_ports[at]))
        reach, offset = u64(times[at] - step_ms), u64(times[at] - start_ms + 1)
        if reach < length:
            _add_to_steps(
                found[:, at], (size, packets, variance, length), reach, counters, variances
            )
        for end in range(u64(0), u64(len(found))):
            if found[end, at] < 0:
                is_lacking |= found[end, at] == -2
                continue
            column = u64(found[end, at])
            mark = u64(4) * column
            if reach >= length:
                newest_step[u64(2) * column] += size
                newest_step[u64(2) * column + u64(1)] += packets
                if variance:
                    variances[0, column] += variance
            forward[spread, column] += live
            marks[mark] += u64(1)
            marks[mark + u64(1)] = max(marks[mark + u64(1)], offset)
            # Witnesses are inverted here, so that an empty mark is 0.
            if flow | u64(_PLACES) >= marks[mark + u64(2)]:
                place = (router_high[at] + router_low[at]) * u64(GOLDEN) + sides[at]
                witness = (flow | u64(_PLACES)) ^ (place * u64(GOLDEN) >> u64(64 - PLACE_BITS))
                marks[mark + u64(2)] = max(marks[mark + u64(2)], witness)
                marks[mark + u64(3)] = max(marks[mark + u64(3)], witness ^ u64(_PLACES))
            if floors[column] == np.inf:
                continue
            chance = (i64(ids[at] * u64(_SALT) >> u64(11)) + 1) * 2.0**-53
            if live > floors[column] * chance * (1 - 1e-6):
                row = talkers[kept]
                row["dst_high"], row["dst_low"] = dst_high[at], dst_low[at]
                row["src_high"], row["src_low"] = src_high[at], src_low[at]
                row["column"], row["src_as"], row["panes"] = column, src_as[at], spread
                row["bytes"], row["variance"] = live, variance * (live / size) ** 2
                row["priority"], row["floor"] = live / chance, floors[column]
                row["src_port"], row["dst_port"] = src_ports[at], dst_ports[at]
                kept += 1
    return kept, is_lacking
