"""Sorts messages by time in fixed memory, however many there are: runs on disk, then a merge."""

import os
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from itertools import pairwise
from pathlib import Path
from typing import IO, NamedTuple

import numpy as np
import zstandard

from sketches.extension import Array, byte_view, kernel, u64

_RUN_BYTES = 16 << 20
_BLOCK_BYTES = 128 << 10  # A merge holds one block of each run.
_BATCH_BYTES = 4 << 20
_MERGED_RUNS = 96
_ROW_BYTES = 64  # What a message takes beside its data.


class Dated(NamedTuple):
    """Message i is data[starts[i]:ends[i]]. Row i of `labels` is its time and two more numbers."""

    data: Array
    starts: Array
    ends: Array
    labels: Array

    @property
    def nbytes(self) -> int:
        return len(self.data) + _ROW_BYTES * len(self.starts)

    def take(self, rows: Array | slice) -> "Dated":
        return Dated(self.data, self.starts[rows], self.ends[rows], self.labels[rows])

    def packed(self) -> "Dated":
        """A copy that holds only its own messages, one after another."""
        data = _gather(self.data, self.starts, self.ends)
        return _from_lengths(data, self.ends - self.starts, self.labels)

    def pieces(self, nbytes: int) -> Iterator["Dated"]:
        marks = (self.ends - self.starts + _ROW_BYTES).cumsum() // nbytes
        edges = [*np.flatnonzero(np.diff(marks, prepend=-1)).tolist(), len(marks)]
        return (self.take(slice(*span)) for span in pairwise(edges))


class _Block(NamedTuple):
    first_ms: int
    position: int
    size: int
    messages: int


class TimeSorter:
    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._held: list[Dated] = []
        self._held_bytes = 0
        self._file: IO[bytes] | None = None
        self._runs: list[Array] = []  # Each is a table of _Blocks.
        self._packer = zstandard.ZstdCompressor(level=-1)

    def add(self, messages: Dated) -> None:
        self._held.append(messages.packed())
        self._held_bytes += self._held[-1].nbytes
        if self._held_bytes >= _RUN_BYTES:
            self._write_run(self._take_held())

    def drain(self) -> Iterator[Dated]:
        """All that was added, oldest first, a few megabytes at a time."""
        merged = self._take_held()
        if self._runs:
            self._write_run(merged)
            while len(self._runs) > _MERGED_RUNS:
                some, self._runs = self._runs[:_MERGED_RUNS], self._runs[_MERGED_RUNS:]
                self._write_run(self._merge(some))
            merged = self._merge(self._runs)
        for messages in merged:
            yield from messages.pieces(_BATCH_BYTES)
        self.close()

    def close(self) -> None:
        if self._file:
            self._file.close()
        self._file, self._runs = None, []

    def _take_held(self) -> Iterator[Dated]:
        held, self._held, self._held_bytes = self._held, [], 0
        return iter([_in_order(held)] if held else [])

    def _write_run(self, run: Iterable[Dated]) -> None:
        file = self._file = self._file or tempfile.TemporaryFile(dir=self._folder)  # noqa: SIM115
        blocks = []
        for piece in (piece for messages in run for piece in messages.pieces(_BLOCK_BYTES)):
            data, starts, ends, labels = piece.packed()
            stored = self._packer.compress(b"".join(map(bytes, (ends - starts, labels, data))))
            blocks.append(_Block(labels[0, 0], file.tell(), len(stored), len(starts)))
            file.write(stored)
        file.flush()
        if blocks:
            self._runs.append(np.array(blocks))

    def _merge(self, runs: Sequence[Array]) -> Iterator[Dated]:
        """Blocks are loaded by their first times, so nothing older than the next one is left."""
        blocks = np.concatenate(runs)
        loaded: list[Dated] = []
        room = _BATCH_BYTES
        for row in blocks[np.argsort(blocks[:, 0], kind="stable")]:
            block = _Block(*row.tolist())
            if room <= 0:
                pool = _in_order(loaded)
                ready = int(np.searchsorted(pool.labels[:, 0], block.first_ms, "right"))
                yield pool.take(slice(ready))
                loaded = [pool.take(slice(ready, None)).packed()]
                room = max(_BATCH_BYTES, loaded[0].nbytes)
            loaded.append(self._load(block))
            room -= loaded[-1].nbytes
        yield _in_order(loaded)

    def _load(self, block: _Block) -> Dated:
        assert self._file
        raw = zstandard.decompress(os.pread(self._file.fileno(), block.size, block.position))
        numbers = np.frombuffer(raw, np.int64, 4 * block.messages)
        lengths, labels = numbers[: block.messages], numbers[block.messages :].reshape(-1, 3)
        return _from_lengths(byte_view(raw)[numbers.nbytes :], lengths, labels)


def _from_lengths(data: Array, lengths: Array, labels: Array) -> Dated:
    ends = lengths.cumsum()
    return Dated(byte_view(data), ends - lengths, ends, labels)


def _in_order(packed: Sequence[Dated]) -> Dated:
    whole = _from_lengths(
        np.concatenate([part.data for part in packed]),
        np.concatenate([part.ends - part.starts for part in packed]),
        np.concatenate([part.labels for part in packed]),
    )
    return whole.take(np.argsort(whole.labels[:, 0], kind="stable"))


@kernel
def _gather(data: Array, starts: Array, ends: Array) -> Array:
    size = 0
    for row in range(len(starts)):
        size += ends[row] - starts[row]
    gathered, used = np.empty(size, np.uint8), u64(0)
    for row in range(len(starts)):
        start, length = u64(starts[row]), u64(ends[row] - starts[row])
        for step in range(length):
            gathered[used + step] = data[start + step]
        used += length
    return gathered
