"""What ingest keeps of a pane: a priority sample of flows for each shape.

Ordinary traffic has samples of its own, so it takes no room from a flood. A flow far too small to
matter beside the floors enters only by a small chance, so a quiet partition sends almost nothing.
Nothing here depends on how the log was cut into batches.
"""

from typing import Any, NamedTuple, Self

import numpy as np

from consumers.flows.attacks import shapes
from consumers.flows.attacks.rows import (
    NO_ROWS,
    PACKET_BYTES,
    ROW,
    VERSION,
    join,
    read_rows,
    take,
    weights,
    write_rows,
)
from consumers.flows.attacks.shapes import FRAGMENT, IS_REFLECTOR, REFLECTED, SHAPES, SYN, shape_of
from consumers.formats.batch import Batch
from sketches.extension import (
    ADDRESS,
    GOLDEN,
    Array,
    Reader,
    Writer,
    helper,
    i64,
    kernel,
    mix,
    priorities,
    u64,
)

_ADDRESSES = {"dst": "dst_addr", "src": "src_addr", "router": "sampler_address"}
_NUMBERS = ("proto", "tcp_flags", "src_port", "dst_port", "bytes", "packets")
_DETAILS = (
    "duration_ms",
    "src_as",
    "in_if",
    "sampling_rate",
    "ip_length",
    "fragment_offset",
    "flow_end_ms",
)
FIELDS = (*_ADDRESSES.values(), *_NUMBERS, *_DETAILS)

ROWS = np.full(SHAPES, 256)  # For each shape, on one partition.
ROWS[[shapes.BULK, shapes.SESSION, shapes.DNS_ANSWER]] = 256, 256, 128
ROWS[[shapes.ACK, shapes.UDP, REFLECTED]] = 512
MERGED_ROWS = 4 * ROWS
SOURCES = 256  # The least hashes of sources that are kept for each shape.
TAG_BITS = 24  # The end of such a hash says which host and vector the source sent to.
BUCKETS = 16
_ROUTER_BITS = 12  # Routers are told apart by a hash of so many bits.
_LARGEST = 2.0**50  # A counter above this is a fault of the exporter.
_U16 = 2**16 - 1
_KIND = "attack_sample"
_NO_SOURCES = np.empty(0, np.uint64)
_ANY_HASH = 2**64 - 1


class Pane(NamedTuple):
    """A pane's sample over all partitions, ready to be read."""

    rows: Array
    sources: Array  # Sorted. The first byte is the shape, then come the hash and the tag.
    source_limits: Array  # For each shape: every source below this is there.
    counts: Array  # Of ordinary flows, by a hash of their destination; then of all the others.
    first_ms: int
    last_ms: int
    routers: Array = _NO_SOURCES  # The `router_keys` of all its flows, sampled or not.


class FlowSample:
    def __init__(self, least_weight: float) -> None:
        """A flow lighter than `least_weight` enters with a chance in proportion, at best."""
        self._thresholds = np.full(SHAPES, least_weight, np.float32)
        self._thresholds[:SYN] *= 4
        self._totals = np.zeros(SHAPES)
        self._source_limits = np.full(SHAPES, _ANY_HASH, np.uint64)
        self._counts = np.zeros(BUCKETS + 1, np.int64)
        self._is_heard = np.zeros(1 << _ROUTER_BITS, np.bool_)
        self._span_ms = np.array([2**62, -(2**62)])
        self._rows, self._sources = [NO_ROWS], [_NO_SOURCES]
        self._waiting = 0
        self._unread: list[bytes] = []  # Other partitions' samples, read only when needed.

    def update(self, batch: Batch, ignored: Array | None = None) -> None:
        cells = batch.columns
        ends = [cells[field] for field in _ADDRESSES.values()]
        rows, sources = _select(
            (batch.ids(), *(half for end in ends for half in (end.high, end.low))),
            tuple(cells[field].low for field in _NUMBERS + _DETAILS),
            ends[0].tags if ignored is None else ends[0].tags * ~ignored,
            batch.time_ms,
            (self._thresholds, self._source_limits, IS_REFLECTOR),
            (self._totals, self._counts, self._span_ms, self._is_heard),
            np.empty(len(batch), ROW),
        )
        if len(rows) or len(sources):
            self._rows.append(rows.copy())
            self._sources.append(sources.copy())
            self._waiting += len(rows) + len(sources)
            if self._waiting > 2048:
                self._settle(ROWS)

    def merge(self, other: Self) -> None:
        self._unread += other._unread or [other.to_bytes()]

    def to_bytes(self) -> bytes:
        if len(self._unread) == 1 and not self._counts.any():
            return self._unread[0]
        self._settle(MERGED_ROWS if self._unread else ROWS)
        rows, sources = self._rows[0], self._sources[0]
        out = Writer(_KIND, VERSION)
        for array in self._thresholds, self._totals, self._source_limits, self._counts:
            out.array(array)
        out.array(self._span_ms)
        write_rows(out, rows)
        # A host without a single sampled flow is under no attack.
        tags, own = np.sort(tags_of(rows)), sources % np.uint64(1 << TAG_BITS)
        out.array(sources[tags.searchsorted(own, "right") > tags.searchsorted(own)])
        out.array(np.flatnonzero(self._is_heard).astype(np.uint16))
        return out.finish()

    @classmethod
    def from_bytes(cls, data: bytes) -> Self:
        sample = cls(0)
        sample._unread = [data]
        return sample

    def pane(self) -> Pane:
        self._settle(MERGED_ROWS)
        rows = self._rows[0].copy()
        shape, own = rows["shape"], weights(rows)
        scale = np.maximum(self._thresholds[shape] / own, 1)
        # Each shape's total is exact, which takes the chance out of a flood that fills its sample.
        by_chance = scale > 1
        certain = np.bincount(shape, own * ~by_chance, SHAPES)
        drawn = np.bincount(shape, by_chance, SHAPES)
        expected = np.maximum(drawn, 1) * self._thresholds
        fit = np.where(drawn >= 32, np.clip((self._totals - certain) / expected, 0.5, 2), 1)
        rows["scale"] = np.where(by_chance, scale * fit[shape], 1)
        (first_ms, last_ms), routers = self._span_ms.tolist(), np.flatnonzero(self._is_heard)
        sources, limits = self._sources[0], self._source_limits
        return Pane(rows, sources, limits, self._counts, first_ms, last_ms, routers)

    def _read(self, data: bytes) -> None:
        source = Reader(data, _KIND, VERSION)
        np.maximum(self._thresholds, source.array(np.float32, SHAPES), out=self._thresholds)
        self._totals += source.array(np.float64, SHAPES)
        np.minimum(self._source_limits, source.array(np.uint64, SHAPES), out=self._source_limits)
        self._counts += source.array(np.int64, BUCKETS + 1)
        first_ms, last_ms = source.array(np.int64, 2)
        self._span_ms[:] = min(self._span_ms[0], first_ms), max(self._span_ms[1], last_ms)
        self._rows.append(read_rows(source))
        self._sources.append(source.array(np.uint64))
        if source.version == 1:  # It does not list its routers, so none is known to be silent.
            self._is_heard[:] = True
        else:
            self._is_heard[source.array(np.uint16) % len(self._is_heard)] = True
        source.finish()

    def _settle(self, room: Array) -> None:
        for data in self._unread:
            self._read(data)
        self._unread, self._waiting = [], 0
        if len(self._rows) == 1:
            return
        rows = join(self._rows)
        shape, priority = rows["shape"].copy(), rows["scale"].copy()
        for full in np.flatnonzero(np.bincount(shape, minlength=SHAPES) > room):
            own = priority[shape == full]
            self._thresholds[full] = priorities.threshold(own, self._thresholds[full], room[full])
        self._rows = [take(rows, priority > self._thresholds[shape])]
        sources = np.sort(np.concatenate(self._sources))
        sources = sources[sources != np.append(sources[1:], np.uint64(0))]
        shape = (sources >> np.uint64(56)).astype(np.intp)
        beyond = np.arange(len(sources)) - np.searchsorted(shape, shape) == SOURCES
        np.minimum.at(self._source_limits, shape[beyond], sources[beyond])
        self._sources = [sources[sources < self._source_limits[shape]]]


def tags_of(rows: Array) -> Array:
    """What the hashes of these rows' sources end in."""
    return _tags(rows)


def router_keys(rows: Array) -> Array:
    return _router_keys(rows)


@helper
def _router_key(high: Any, low: Any) -> Any:
    return (high + low) * u64(GOLDEN) >> u64(64 - _ROUTER_BITS)


@kernel
def _router_keys(rows: Array) -> Array:
    keys = np.empty(len(rows), np.int64)
    for at in range(len(rows)):
        keys[at] = _router_key(rows[at]["router_high"], rows[at]["router_low"])
    return keys


@helper
def _tag(high: Any, low: Any, shape: Any, src_port: Any) -> Any:
    port = u64(src_port) if shape == REFLECTED else u64(0)
    return mix(high * u64(GOLDEN) + low + (port << u64(48))) >> u64(64 - TAG_BITS)


@kernel
def _tags(rows: Array) -> Array:
    tags = np.empty(len(rows), np.uint64)
    for at in range(len(rows)):
        row = rows[at]
        tags[at] = _tag(row["dst_high"], row["dst_low"], row["shape"], row["src_port"])
    return tags


@kernel
def _select(
    words: Any, numbers: Any, dst_tags: Array, times: Array, limits: Any, sums: Any, rows: Array
) -> tuple[Array, Array]:
    """The flows and the sources that may enter the sample. Adds every flow to `sums`."""
    ids, dst_high, dst_low, src_high, src_low, router_high, router_low = words
    protos, flags, src_ports, dst_ports, sizes, counts = numbers[:6]
    durations, src_as, in_if, rates, lengths, offsets, ends = numbers[6:]
    thresholds, source_limits, known = limits
    totals, flows, span, is_heard = sums
    sources, kept, named = np.empty(len(ids), np.uint64), 0, 0
    first, last = span[0], span[1]
    for at in range(len(ids)):
        first, last = min(first, times[at]), max(last, times[at])
        is_heard[_router_key(router_high[at], router_low[at])] = True
        size, packets = float(sizes[at]), float(counts[at])
        if dst_tags[at] != ADDRESS or max(size, packets) > _LARGEST:
            continue
        src_port, dst_port = i64(src_ports[at]) & 0xFFFF, i64(dst_ports[at]) & 0xFFFF
        sampled = packets / max(float(rates[at]), 1.0)
        if offsets[at]:  # What a collector reads as a later fragment's ports is its payload.
            shape, src_port, dst_port = FRAGMENT, 0, 0
        else:
            ports = src_port, dst_port
            shape = shape_of(i64(protos[at]), i64(flags[at]), ports, size, packets, sampled, known)
        weight = size + PACKET_BYTES * packets
        totals[shape] += weight
        if shape < SYN:
            flows[(dst_high[at] + dst_low[at]) * u64(GOLDEN) >> u64(60)] += 1
        else:
            flows[BUCKETS] += 1
            hashed = mix(src_high[at] * u64(GOLDEN) + src_low[at]) >> u64(32)
            source = u64(shape) << u64(56) | hashed << u64(TAG_BITS)
            if source <= source_limits[shape]:
                sources[named] = source | _tag(dst_high[at], dst_low[at], shape, src_port)
                named += 1
        # Not the id itself, by which other monitors sample.
        chance = (i64(ids[at] * u64(GOLDEN) >> u64(11)) + 1) * 2.0**-53
        if weight > thresholds[shape] * chance * (1 - 1e-6):
            row = rows[kept]
            row["dst_high"], row["dst_low"] = dst_high[at], dst_low[at]
            row["src_high"], row["src_low"] = src_high[at], src_low[at]
            row["router_high"], row["router_low"] = router_high[at], router_low[at]
            row["time_ms"], row["duration_ms"] = times[at], durations[at]
            row["bytes"], row["packets"], row["scale"] = size, packets, weight / chance
            row["src_as"], row["in_if"] = src_as[at], in_if[at]
            row["src_port"], row["dst_port"] = src_port, dst_port
            row["proto"], row["flags"], row["shape"] = protos[at], flags[at], shape
            row["seen"] = min(sampled, 255.0)
            row["size"], row["has_offset"] = min(lengths[at], u64(_U16)), offsets[at] != 0
            idle_ms = times[at] - i64(ends[at])  # Any more than a timeout is a slow clock.
            row["idle_ms"] = idle_ms if 0 < idle_ms <= _U16 else 0
            kept += 1
    span[0], span[1] = first, last
    return rows[:kept], sources[:named]
