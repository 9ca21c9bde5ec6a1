"""One matrix in flight: its ledger, its sketch, and its passes over the topic."""

from collections.abc import Generator
from contextlib import closing
from itertools import groupby
from typing import Any

import msgspec

from consumers.core.errors import InputError
from consumers.core.merger import Reread
from consumers.matrices.base import MatrixMethod
from consumers.matrices.bodies import PACKING, ChunkRead, Window
from consumers.matrices.chunk import Chunk, ChunkHeader, decode
from consumers.matrices.ledger import ChunkEntry, Ledger

# One step of a pass takes a second or two, so that other monitors on the shard get their turn.
STEP_ENTRIES = 32 << 20
_ENTRIES_PER_CHUNK = 8192  # What a chunk costs however small it is.
LEDGER_BYTES_PER_CHUNK = 400


class _Snapshot(msgspec.Struct, array_like=True):
    ledger: Ledger
    steps: int
    cursor: int
    work: list[bytes]


class Job:
    """Its methods raise ValueError for a matrix that is at fault."""

    def __init__(
        self, monitor: MatrixMethod, header: ChunkHeader, window: Window | None, saved: bytes = b""
    ) -> None:
        self._monitor, self._window = monitor, window
        kept = _Snapshot(Ledger(header), 0, 0, [])
        if saved:
            kept = PACKING.unpack(saved, msgspec.msgpack.Decoder(_Snapshot))
        self.ledger, self.steps, self._cursor = kept.ledger, kept.steps, kept.cursor
        self.work = monitor.work(header, kept.work)
        self._chunks: Generator[Chunk, None, None] | None = None

    @property
    def nbytes(self) -> int:
        return self.work.nbytes + LEDGER_BYTES_PER_CHUNK * len(self.ledger.chunks)

    def take(self, note: ChunkRead) -> bool:
        """False if the note tells nothing new."""
        before = len(self.ledger.chunks)
        if not self.ledger.add(note):
            return False
        if len(self.ledger.chunks) > before:
            self.work.take(note.digest)
        return True

    def step(self, reread: Reread) -> bool:
        """Go on with a matrix that will get no more chunks. True once its result is ready.

        Raises InputError if the topic no longer holds it.
        """
        total = sum(entry.entries for entry in self.ledger.chunks.values())
        self.steps += 1
        if self.steps == 1 and not self.work.end_pass(total):
            return True
        budget = STEP_ENTRIES
        while budget > 0:
            if cost := self.work.catch_up(budget):
                budget -= cost
                continue
            self._chunks = self._chunks or self._read_again(reread)
            if chunk := next(self._chunks, None):
                self.work.retake(chunk)
                self._cursor += 1
                budget -= chunk.entries + _ENTRIES_PER_CHUNK
            else:
                self._chunks, self._cursor = None, 0
                if not self.work.end_pass(total):
                    return True
        return False

    def snapshot(self) -> bytes:
        return PACKING.pack(_Snapshot(self.ledger, self.steps, self._cursor, self.work.save()))

    def close(self) -> None:
        if self._chunks:
            self._chunks.close()

    def _read_again(self, reread: Reread) -> Generator[Chunk, None, None]:
        topic, left = self._monitor.source.topic, sorted(self.ledger.chunks.values())
        for partition, run in groupby(left[self._cursor :], lambda entry: entry.partition):
            wanted = {entry.offset: entry for entry in run}
            batches: Any = reread(topic, partition, min(wanted), max(wanted) + 1)
            with closing(batches):
                for messages in batches:
                    for index, offset in enumerate(messages.offsets.tolist()):
                        if entry := wanted.pop(offset, None):
                            yield self._verify(messages.value(index), entry)
            if wanted:
                raise InputError(f"{topic}[{partition}] no longer holds offset {min(wanted)}")

    def _verify(self, message: bytes, entry: ChunkEntry) -> Chunk:
        for chunk in decode(message).windows(self._monitor.config.window_size):
            if chunk.window == self._window and chunk.checksum() == entry.checksum:
                return chunk
        raise InputError(f"message {entry.offset} has changed since it was first read")
