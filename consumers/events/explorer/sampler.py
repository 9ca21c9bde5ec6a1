"""Ingest's side of the explorer: which records enter a minute's sample.

Most records cost a hash and a comparison for each weight. One that passes waits as its raw
message, and is decoded only if it is still in the sample when that is sent.

The partitions that a worker reads share a minute's thresholds, so together they keep one sample's
worth of rows however many they are. A shared threshold comes from true records of the log, so it
is never above the one that merge will find, and the merged sample is the same.
"""

from collections import deque
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple
from weakref import WeakSet, WeakValueDictionary

import numpy as np

from consumers.core.input import Messages
from consumers.core.units import MINUTE
from consumers.events.explorer.block import SALT, Block, Header, Rows
from consumers.events.windows.partials import FOREVER, NEVER
from consumers.events.windows.summary import Summary
from consumers.formats.batch import Batch
from consumers.formats.origin import Origin
from sketches.extension import Array, Column, byte_view, kernel, priorities

WAITING_BYTES = 24 << 20  # Of raw messages, over all open minutes.
REMEMBERED_MINUTES = 32  # Partitions that catch up reach a minute at different times.
_BYTES_PER_ROW = 64  # What a waiting row takes beside its message.

Prepare = Callable[[Batch], Mapping[str, Column]]


class Sampler:
    """What the open minutes of one monitor share."""

    def __init__(
        self, size: int, weights: Sequence[str], fields: Sequence[str], prepare: Prepare
    ) -> None:
        """`prepare` turns decoded `fields` into the columns to store."""
        self.size, self.weights, self.fields, self.prepare = size, list(weights), fields, prepare
        self._thresholds = WeakValueDictionary[int, _Thresholds]()
        self._recent = deque[_Thresholds](maxlen=REMEMBERED_MINUTES)
        self._waiting = WeakSet[OpenMinute]()
        self._waiting_bytes = 0  # At most: some may have been sent since.

    def thresholds(self, start_ms: int) -> "_Thresholds":
        if (found := self._thresholds.get(start_ms)) is None:
            found = self._thresholds[start_ms] = _Thresholds(self.size, len(self.weights) + 1)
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
                    minute.to_bytes()


class _Thresholds:
    """For each weight, the priority after the `size` highest that this worker has seen."""

    def __init__(self, size: int, weights: int) -> None:
        self.values = np.zeros(weights)
        self._size = size
        self._highest: list[list[Array]] = [[] for _ in range(weights)]
        self._fresh = 0
        self._read_to: dict[int, int] = {}

    def offer(self, origin: Origin, messages: Array, ranks: Array) -> None:
        # A partition that is taken away and given back is read twice. A file never is.
        offsets = origin.messages.offsets[messages]
        read_to = self._read_to.get(origin.partition, -1)
        is_new = origin.messages.is_file or offsets > read_to
        self._read_to[origin.partition] = max(int(offsets[-1]), read_to)
        for highest, own, least in zip(self._highest, ranks, self.values, strict=True):
            highest.append(own[is_new & (own > least)])
        self._fresh += len(offsets) + 16  # So that many small batches do not pile up either.
        if self._fresh > self._size // 2:
            self.settle()

    def settle(self) -> None:
        for at, highest in enumerate(self._highest if self._fresh else ()):
            ranks = np.concatenate(highest)
            if len(ranks) > self._size:
                ranks.partition(-self._size - 1)
                self.values[at], ranks = ranks[-self._size - 1], ranks[-self._size :].copy()
            highest[:] = [ranks]
        self._fresh = 0


class _Waiting(NamedTuple):
    """Rows that are one message each."""

    ids: Array
    time_ms: Array
    weights: Array
    messages: Messages


class OpenMinute:
    """One minute on one partition."""

    def __init__(self, sampler: Sampler) -> None:
        self._sampler = sampler
        self._start_ms = self._records = self.waiting_bytes = 0
        self._first_ms, self._last_ms = FOREVER, NEVER
        self._totals = [Summary(None) for _ in sampler.weights]
        self._shared: _Thresholds | None = None
        self._origin: Origin | None = None  # For its partition and decoder. It has no messages.
        self._waiting: list[_Waiting] = []
        self._decoded: list[Rows] = []
        self._packed = b""

    def add(self, batch: Batch) -> None:
        sampler, origin = self._sampler, batch.origin
        assert origin
        if self._shared is None:
            self._start_ms = int(batch.time_ms[0]) // MINUTE * MINUTE
            self._shared = sampler.thresholds(self._start_ms)
        ids, weights = batch.ids(), np.ones((len(sampler.weights) + 1, len(batch)))
        for own, name, total in zip(weights, sampler.weights, self._totals, strict=False):
            own[:] = batch.numbers(name)
            total.count(own)
        self._records += len(batch)
        self._first_ms = min(self._first_ms, int(batch.time_ms.min()))
        self._last_ms = max(self._last_ms, int(batch.time_ms.max()))
        rows = priorities.candidates(ids, weights, self._shared.values, SALT)
        if not len(rows):
            return
        ranks = priorities.of(ids[rows], weights[:, rows], SALT)
        self._shared.offer(origin, batch.message[rows], ranks)
        rows = rows[(ranks > self._shared.values[:, None]).any(axis=0)]
        if len(rows):
            self._hold(batch.take(rows), origin, ids[rows], weights[:, rows])

    def to_bytes(self) -> bytes:
        if self._shared is None:
            return b""
        self._shared.settle()
        self._decode_waiting(self._shared.values)
        parts, thresholds = self._decoded, self._shared.values
        if self._packed:
            earlier = Block(self._packed)
            parts = [earlier.rows(), *parts]
            thresholds = np.maximum(thresholds, earlier.header.thresholds)
        header = Header(
            self._start_ms,
            self._start_ms + MINUTE,
            self._first_ms,
            self._last_ms,
            self._sampler.size,
            self._sampler.weights,
            [*(float(total.total) for total in self._totals), float(self._records)],
            thresholds.tolist(),
        )
        self._packed = Block.of(header, parts).data
        self._decoded, self.waiting_bytes = [], 0
        return self._packed

    def _hold(self, batch: Batch, origin: Origin, ids: Array, weights: Array) -> None:
        sampler, messages = self._sampler, origin.messages
        first, stop = (origin.message.searchsorted(batch.message + n) for n in (0, 1))
        header = self._waiting[0].messages.header if self._waiting else messages.header
        if (stop - first == 1).all() and messages.header == header:
            own = _copied([messages.take(batch.message)])
            self._waiting.append(_Waiting(ids, batch.time_ms, weights, own))
            self._origin = Origin(own.take(slice(0)), first[:0], origin.partition, origin.decoder)
            nbytes = len(own.data)
        else:  # A message of many records is too large to hold for the sake of one.
            columns = self._columns(batch.decode(sampler.fields), batch.time_ms)
            self._decoded.append(Rows(ids, batch.time_ms, weights, columns))
            nbytes = sum(17 * len(column) + len(column.data) for column in columns.values())
        nbytes += _BYTES_PER_ROW * (len(ids) + 32)
        self.waiting_bytes += nbytes
        sampler.note_waiting(self, nbytes)

    def _decode_waiting(self, thresholds: Array) -> None:
        if not self._waiting or not self._origin:
            return
        waiting, self._waiting = self._waiting, []
        ids, time_ms, weights = (np.concatenate([w[n] for w in waiting], axis=-1) for n in range(3))
        stays = (priorities.of(ids, weights, SALT) > thresholds[:, None]).any(axis=0)
        if not stays.any():
            return
        masks = np.split(stays, np.cumsum([len(part.ids) for part in waiting[:-1]]))
        messages = _copied([w.messages.take(mask) for w, mask in zip(waiting, masks, strict=True)])
        rows, time_ms = np.arange(len(messages)), time_ms[stays]
        origin = Origin(messages, rows, self._origin.partition, self._origin.decoder)
        columns = self._columns(origin.columns(rows, self._sampler.fields), time_ms)
        self._decoded.append(Rows(ids[stays], time_ms, weights[:, stays], columns))

    def _columns(self, decoded: Mapping[str, Column], time_ms: Array) -> Mapping[str, Column]:
        return self._sampler.prepare(Batch(decoded, time_ms, np.arange(len(time_ms))))


def _copied(parts: Sequence[Messages]) -> Messages:
    """The messages in a buffer of their own, so that the fetched one can go."""
    lengths = np.concatenate([part.ends - part.starts for part in parts])
    ends = lengths.cumsum()
    data, used = np.empty(int(lengths.sum()), np.uint8), 0
    for part in parts:
        used = _copy(part.data, part.starts, part.ends, data, used)
    offsets = np.concatenate([part.offsets for part in parts])
    stamps_ms = None if parts[0].is_file else np.concatenate([p.timestamps_ms for p in parts])
    return Messages(byte_view(data), ends - lengths, ends, offsets, parts[0].header, stamps_ms)


@kernel
def _copy(source: Array, starts: Array, ends: Array, target: Array, used: int) -> int:
    for message in range(len(starts)):
        own = source[starts[message] : ends[message]]
        place = target[used : used + len(own)]
        for at in range(len(own)):
            place[at] = own[at]
        used += len(own)
    return used
