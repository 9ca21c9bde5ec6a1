"""Ingest's side of the explorer: which records enter a minute's sample.

Most records cost a hash and a comparison for each weight. One that passes waits as its raw
message, and is decoded only if it is still in the sample when that is sent.
"""

from collections import deque
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple
from weakref import WeakSet, WeakValueDictionary

import numpy as np

from consumers.core.input import Messages
from consumers.core.units import MINUTE
from consumers.events.durations import lengths_back_ms
from consumers.events.explorer.block import Block, BlockHeader
from consumers.events.explorer.minutes import MinuteTotals
from consumers.events.explorer.rows import SALT, Rows, thinned
from consumers.events.explorer.thresholds import PriorityThresholds
from consumers.events.windows.partials import FOREVER, NEVER
from consumers.events.windows.summary import Summary
from consumers.formats.batch import Batch
from consumers.formats.origin import Origin
from sketches.extension import CELL_BYTES, Array, Column, byte_view, kernel, priorities

WAITING_BYTES = 24 << 20  # Of raw messages, over all open minutes.
REMEMBERED_MINUTES = 32  # Partitions that catch up reach a minute at different times.
_BYTES_PER_ROW = 80  # What a waiting row takes beside its message.

Prepare = Callable[[Batch], Mapping[str, Column]]


class Sampler:
    """What the open minutes of one monitor share."""

    def __init__(
        self,
        size: int,
        weights: Sequence[str],
        fields: Sequence[str],
        prepare: Prepare,
        duration_field: str | None,
    ) -> None:
        """`prepare` turns decoded `fields` into the columns to store."""
        self.size, self.weights, self.fields, self.prepare = size, list(weights), fields, prepare
        self.duration_field = duration_field
        self._thresholds = WeakValueDictionary[int, PriorityThresholds]()
        self._recent = deque[PriorityThresholds](maxlen=REMEMBERED_MINUTES)
        self._waiting = WeakSet[OpenMinute]()
        self._waiting_bytes = 0  # At most: some may have been sent since.

    def thresholds(self, start_ms: int) -> PriorityThresholds:
        if (found := self._thresholds.get(start_ms)) is None:
            found = self._thresholds[start_ms] = PriorityThresholds(
                self.size, len(self.weights) + 1
            )
            self._recent.append(found)
        return found

    def note_waiting(self, minute: "OpenMinute", nbytes: int) -> None:
        self._waiting.add(minute)
        self._waiting_bytes += nbytes
        if self._waiting_bytes > WAITING_BYTES:
            self._waiting_bytes = sum(minute.waiting_bytes for minute in self._waiting)
        if self._waiting_bytes > WAITING_BYTES:
            for minute in sorted(self._waiting, key=lambda minute: -minute.waiting_bytes):
                if self._waiting_bytes > WAITING_BYTES // 2:
                    self._waiting_bytes -= minute.waiting_bytes
                    minute.settle()


class _Waiting(NamedTuple):
    """Rows that are one message each."""

    numbers: Array  # [id, time, offset, stamp or length; row]
    weights: Array
    data: Array


class OpenMinute:
    """One minute on one partition."""

    def __init__(self, sampler: Sampler) -> None:
        self._sampler = sampler
        self._start_ms = self._records = self.waiting_bytes = 0
        self._span = np.array([FOREVER, NEVER])
        self._totals = [Summary(None) for _ in sampler.weights]
        self._minutes = MinuteTotals(len(sampler.weights) + 1)
        self._shared: PriorityThresholds | None = None
        self._thresholds = np.zeros(len(sampler.weights) + 1)
        self._origin: Origin | None = None  # Of the waiting rows, but without its messages.
        self._waiting: list[_Waiting] = []
        self._decoded: list[Rows] = []

    def add(self, batch: Batch) -> None:
        sampler, origin = self._sampler, batch.origin
        assert origin
        if self._shared is None:
            self._start_ms = int(batch.time_ms[0]) // MINUTE * MINUTE
            self._shared = sampler.thresholds(self._start_ms)
        ids, weights = batch.ids(), np.empty((len(self._thresholds), len(batch)))
        weights[-1] = 1
        for at, name in enumerate(sampler.weights):
            weights[at] = own = batch.numbers(name)
            self._totals[at].count(own)
        self._records += len(batch)
        _widen(self._span, batch.time_ms)
        lengths_ms = lengths_back_ms(batch, sampler.duration_field)
        self._minutes.add(batch.time_ms - self._start_ms, lengths_ms, weights)
        rows = priorities.candidates(ids, weights, self._shared.values, SALT)
        if len(rows):
            ranks = priorities.of(ids[rows], weights.take(rows, axis=1), SALT)
            self._shared.offer(origin, batch.message, rows, ranks)
            if (
                len(rows) > sampler.size
            ):  # The thresholds have just risen, so most of these are out.
                rows = rows[(ranks > self._shared.values[:, None]).any(axis=0)]
            self._hold(batch, origin, rows, ids, weights.take(rows, axis=1))

    def settle(self) -> Rows:
        """Decode the rows that are still in the sample, and let go of the others."""
        assert self._shared
        self._shared.settle()
        thresholds = np.maximum(self._thresholds, self._shared.values)
        self._decode_waiting(thresholds)
        kept, self._thresholds = thinned(self._decoded, thresholds, self._sampler.size)
        self._decoded, self.waiting_bytes = [kept], 0
        return kept

    def to_bytes(self) -> bytes:
        if self._shared is None:
            return b""
        kept, (first_ms, last_ms) = self.settle(), self._span.tolist()
        header = BlockHeader(
            self._start_ms,
            self._start_ms + MINUTE,
            first_ms,
            last_ms,
            self._sampler.size,
            self._sampler.weights,
            [*(float(total.total) for total in self._totals), float(self._records)],
            self._thresholds.tolist(),
            minutes=self._minutes.to_bytes(),
            longest_ms=self._minutes.longest_ms,
        )
        return Block.of(header, kept).data

    def _hold(self, batch: Batch, origin: Origin, rows: Array, ids: Array, weights: Array) -> None:
        messages = origin.messages
        if self._origin is None:
            self._origin = replace(
                origin, messages=_without_data(messages), message=rows[:0].copy()
            )
        if _is_one_each(origin.message) and messages.header == self._origin.messages.header:
            stamps = messages.offsets if messages.stamps_ms is None else messages.stamps_ms
            places = messages.offsets, stamps, messages.starts, messages.ends
            own = rows, ids.view(np.int64), batch.time_ms, batch.message
            numbers, data = _set_aside(*own, *places, messages.data)
            self._waiting.append(_Waiting(numbers, weights, data))
            nbytes = len(data)
        else:  # A message of many records is too large to hold for the sake of one.
            taken = batch.take(rows)
            columns = self._columns(taken.decode(self._sampler.fields), taken.time_ms)
            self._decoded.append(Rows(ids[rows], taken.time_ms, weights, columns))
            nbytes = sum(CELL_BYTES * (len(c) + 32) + len(c.data) for c in columns.values())
        nbytes += _BYTES_PER_ROW * (len(rows) + 8)
        self.waiting_bytes += nbytes
        self._sampler.note_waiting(self, nbytes)

    def _decode_waiting(self, thresholds: Array) -> None:
        origin, waiting, self._origin, self._waiting = self._origin, self._waiting, None, []
        if not (waiting and origin):
            return
        numbers, weights, data = (
            np.concatenate(own, axis=-1) for own in zip(*waiting, strict=True)
        )
        ids, ends = numbers[0].view(np.uint64), numbers[4].cumsum()
        stays = np.flatnonzero(
            (priorities.of(ids, weights, SALT) > thresholds[:, None]).any(axis=0)
        )
        if not len(stays):
            return
        _, time_ms, offsets, stamps_ms, lengths = numbers.take(stays, axis=1)
        ends, like, rows = ends[stays], origin.messages, np.arange(len(stays))
        dated = None if like.is_file else stamps_ms
        messages = Messages(byte_view(data), ends - lengths, ends, offsets, like.header, dated)
        found = replace(origin, messages=messages, message=rows).columns(rows, self._sampler.fields)
        columns = self._columns(found, time_ms)
        self._decoded.append(Rows(ids[stays], time_ms, weights[:, stays], columns))

    def _columns(self, decoded: Mapping[str, Column], time_ms: Array) -> Mapping[str, Column]:
        return self._sampler.prepare(Batch(decoded, time_ms, np.arange(len(time_ms))))


def _without_data(messages: Messages) -> Messages:
    none = np.empty(0, np.int64)
    stamps_ms = None if messages.is_file else none
    return Messages(byte_view(b""), none, none, none, messages.header, stamps_ms)


@kernel
def _widen(span: Array, times: Array) -> None:
    first, last = span[0], span[1]
    for row in range(len(times)):
        first, last = min(first, times[row]), max(last, times[row])
    span[0], span[1] = first, last


@kernel
def _is_one_each(message: Array) -> bool:
    repeats = 0
    for row in range(len(message) - 1):
        repeats += message[row] == message[row + 1]
    return repeats == 0


@kernel
def _set_aside(
    rows: Array,
    ids: Array,
    times: Array,
    message: Array,
    offsets: Array,
    stamps: Array,
    starts: Array,
    ends: Array,
    source: Array,
) -> tuple[Array, Array]:
    """A copy of the rows' messages, so that the fetched buffer can go."""
    numbers, size = np.empty((5, len(rows)), np.int64), 0
    for at in range(len(rows)):
        own = message[rows[at]]
        numbers[0, at], numbers[1, at] = ids[rows[at]], times[rows[at]]
        numbers[2, at], numbers[3, at] = offsets[own], stamps[own]
        numbers[4, at] = ends[own] - starts[own]
        size += numbers[4, at]
    data, used = np.empty(size, np.uint8), 0
    for at in range(len(rows)):
        start, length = starts[message[rows[at]]], numbers[4, at]
        whole, copy = source[start : start + length], data[used : used + length]
        for step in range(len(whole)):
            copy[step] = whole[step]
        used += length
    return numbers, data
