"""Postings in RocksDB, as sorted runs that are cut into blocks by the top bits of the key.

A write and a read for each posting would cost more than all else that is done for a document. So
postings gather in memory and are written a block at a time, and a filter for each run spares the
reads for keys that it does not have.
"""

import math
from functools import reduce
from itertools import pairwise

import msgspec
import numpy as np

from consumers.documents import postings
from consumers.documents.store import IndexDatabase
from sketches.extension import Array, helper, i64, kernel, mix, prefetch, u64

BUFFER_ROWS = 1 << 18
_BLOCK_ROWS = 128
_BLOCKS_AT_ONCE = 1024
_FAN_IN = 4
_TOP_LEVEL = 4  # Runs grow no further, so that no merge stops the stage for long.
# A filter is lines of eight words, and a key sets one bit in each word of one line. That wrongly
# passes about 0.1% of keys, and each that passes costs a read.
_LINE_WORDS = 8
_LINE_BYTES = 8 * _LINE_WORDS
_ROWS_PER_LINE = 32
_LOOK_AHEAD = 24  # How many keys ahead to prefetch, since filters outgrow the CPU's caches.


class Run(msgspec.Struct, array_like=True):
    name: int
    level: int
    bits: int  # It has 2**bits blocks.
    rows: int
    last_number: int
    lines: int  # The length of its filter, before that was halved `folds` times.
    folds: int = 0

    def key(self, block: int) -> bytes:
        return b"r" + (self.name << 32 | block).to_bytes(12, "big")

    @property
    def filter_key(self) -> bytes:
        return self.key(1 << self.bits)


class Runs:
    """The postings of one shard. Its filters never take more than `filter_bytes`."""

    def __init__(self, store: IndexDatabase, filter_bytes: int) -> None:
        self._store, self._filter_bytes = store, filter_bytes
        self._buffer = postings.EMPTY
        self._runs: list[Run] = []  # Oldest first.
        self._filters: dict[int, Array] = {}
        self._first_number = 0

    @property
    def filter_bytes(self) -> int:
        return sum(words.nbytes for words in self._filters.values())

    def find(self, keys: Array) -> Array:
        """The postings of the sorted keys."""
        parts = []
        for run in self._runs:
            wanted = _keys_passing_filter(self._filters[run.name], run.lines, run.folds, keys)
            for start in range(0, len(wanted), _BLOCKS_AT_ONCE):
                some = wanted[start : start + _BLOCKS_AT_ONCE]
                blocks = dict.fromkeys(_block_of(some, run.bits).tolist())
                parts.append(postings.select(self._read(run, list(blocks)), some))
        return self._merge([*parts, postings.select(self._buffer, keys)])

    def add(self, rows: Array) -> None:
        """Postings of documents that are newer than all so far."""
        self._buffer = postings.merge(self._buffer, rows, self._first_number, True)
        if len(self._buffer) < BUFFER_ROWS:
            return
        self._flush()
        while len(last := self._runs[-_FAN_IN:]) == _FAN_IN:
            if not last[0].level == last[-1].level < _TOP_LEVEL:
                break
            self._combine(last)

    def forget_before(self, number: int) -> None:
        self._first_number = number
        while self._runs and self._runs[0].last_number < number:
            self._drop(self._runs[0])

    def save(self) -> None:
        self._store.write([(b"buffer", postings.to_bytes(self._buffer))])
        for run in self._runs:
            words = self._filters[run.name].astype("<u8", copy=False).tobytes()
            self._store.write([(run.filter_key, words)])
        self._store.write([(b"runs", msgspec.msgpack.encode(self._runs))])

    def load(self) -> None:
        buffer, runs = self._store.require([b"buffer", b"runs"])
        self._buffer = postings.from_bytes(buffer)
        for run in msgspec.msgpack.decode(runs, type=list[Run]):
            (words,) = self._store.require([run.filter_key])
            self._runs.append(run)
            self._filters[run.name] = np.frombuffer(words, "<u8").reshape(-1, _LINE_WORDS).copy()
            self._shrink_filters(0)

    def _merge(self, parts: list[Array]) -> Array:
        def join(older: Array, newer: Array) -> Array:
            return postings.merge(older, newer, self._first_number, True)

        return reduce(join, parts if len(parts) > 1 else [*parts, postings.EMPTY])

    def _read(self, run: Run, blocks: list[int]) -> Array:
        return postings.from_bytes(b"".join(self._store.require(list(map(run.key, blocks)))))

    def _flush(self) -> None:
        last_number = int(self._buffer[:, 1].max()) >> postings.NUMBER_SHIFT
        run = self._begin(0, len(self._buffer), last_number)
        self._write(run, self._buffer, range(1 << run.bits))
        self._buffer = postings.EMPTY

    def _combine(self, old: list[Run]) -> None:
        for run in old:
            del self._filters[run.name]
        new = self._begin(old[0].level + 1, sum(run.rows for run in old), old[-1].last_number)
        bits = max(min(new.bits - _BLOCKS_AT_ONCE.bit_length(), *(run.bits for run in old)), 0)
        for part in range(1 << bits):
            spans = [range(part << r.bits - bits, part + 1 << r.bits - bits) for r in (*old, new)]
            a, b, c, d = (self._read(r, list(span)) for r, span in zip(old, spans, strict=False))
            self._write(new, self._merge([self._merge([a, b]), self._merge([c, d])]), spans[-1])
        for run in old:
            self._drop(run)

    def _begin(self, level: int, rows: int, last_number: int) -> Run:
        name = self._runs[-1].name + 1 if self._runs else 0
        bits = math.ceil(math.log2(max(rows / _BLOCK_ROWS, 2)))
        # Each run's filter gets the same number of bits for a row.
        all_rows = rows + sum(map(self._filtered_rows, self._runs))
        fair = self._filter_bytes // _LINE_BYTES * rows // all_rows
        run = Run(name, level, bits, 0, last_number, max(min(rows // _ROWS_PER_LINE, fair), 1))
        self._shrink_filters(_LINE_BYTES * run.lines)
        self._runs.append(run)
        self._filters[name] = np.zeros((run.lines, _LINE_WORDS), np.uint64)
        return run

    def _filtered_rows(self, run: Run) -> int:
        return run.rows if run.name in self._filters else 0

    def _shrink_filters(self, extra_bytes: int) -> None:
        """Halve the filters with the most bits per row until `extra_bytes` more fit.

        A smaller filter passes more keys, which costs reads but changes no result.
        """
        while self.filter_bytes + extra_bytes > self._filter_bytes:
            runs = [run for run in self._runs if len(self._filters.get(run.name, ())) > 1]
            if not runs:
                return
            run = max(runs, key=lambda run: len(self._filters[run.name]) / (run.rows + 1))
            words = self._filters[run.name]
            folded = words[::2].copy()
            folded[: len(words) // 2] |= words[1::2]
            self._filters[run.name], run.folds = folded, run.folds + 1

    def _write(self, run: Run, rows: Array, blocks: range) -> None:
        _add_to_filter(self._filters[run.name], rows)
        run.rows += len(rows)
        wanted = np.arange(blocks.start, blocks.stop + 1, dtype=np.uint64)
        edges = (16 * _block_of(rows[:, 0], run.bits).searchsorted(wanted)).tolist()
        data = postings.to_bytes(rows)
        values = (data[start:end] for start, end in pairwise(edges))
        self._store.write(zip(map(run.key, blocks), values, strict=True))

    def _drop(self, run: Run) -> None:
        self._runs.remove(run)
        self._filters.pop(run.name, None)
        self._store.delete_range(run.key(0), run.filter_key + b"\0")


def _block_of(keys: Array, bits: int) -> Array:
    return keys >> u64(64 - bits)


@helper
def _line_of(key: int, lines: int) -> int:
    return (key >> u64(32)) * u64(lines) >> u64(32)


@helper
def _bit_of(mixed: int, word: int) -> int:
    return u64(1) << (mixed >> u64(6 * word) & u64(63))


@kernel
def _add_to_filter(words: Array, rows: Array) -> None:
    for at in range(len(rows)):
        line, mixed = _line_of(rows[at, 0], len(words)), mix(rows[at, 0])
        for word in range(_LINE_WORDS):
            words[line, word] |= _bit_of(mixed, word)


@kernel
def _keys_passing_filter(words: Array, length: int, folds: int, keys: Array) -> Array:
    """The distinct keys that the run may have."""
    passed, count = np.empty(len(keys), np.uint64), 0
    for at, key in enumerate(keys):
        coming = _line_of(keys[min(at + _LOOK_AHEAD, len(keys) - 1)], length) >> u64(folds)
        prefetch(words, i64(coming) * _LINE_WORDS)
        prefetch(words, i64(coming) * _LINE_WORDS + _LINE_WORDS - 1)
        line, mixed, absent = _line_of(key, length) >> u64(folds), mix(key), u64(0)
        for word in range(_LINE_WORDS):
            absent |= _bit_of(mixed, word) & ~words[line, word]
        if not absent and (not count or passed[count - 1] != key):
            passed[count] = key
            count += 1
    return passed[:count]
