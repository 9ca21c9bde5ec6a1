"""Ingest for matrices: checks each chunk, and tells the mergers where it is and what it holds."""

from typing import cast

from consumers.core.errors import printable
from consumers.core.input import Messages, Reject
from consumers.core.outbox import MAX_BODY_BYTES
from consumers.core.reader import Checkpoint, Reader, ReaderContext
from consumers.matrices.base import MatrixMethod
from consumers.matrices.bodies import PACKING, ChunkRead, ChunkRejected, ReadProgress
from consumers.matrices.chunk import Chunk, ChunkError, Identity, decode

_PROGRESS_EVERY_MS = 700


class MatrixReader(Reader):
    def __init__(self, context: ReaderContext, saved: Checkpoint, now_ms: int) -> None:
        super().__init__(context, saved, now_ms)
        self._monitors = cast("list[MatrixMethod]", context.monitors)
        self._records = context.metrics.records.labels(context.stream.name)
        self._read_ms, self._announced_ms = (0, 0), 0
        for monitor in self._monitors:
            monitor.outcomes(context.metrics)

    def read(self, messages: Messages, now_ms: int) -> None:
        for index, offset in enumerate(messages.offsets.tolist()):
            if value := messages.value(index):
                if cause := self._forward(value, offset):
                    reject = Reject(index, cause)
                    self.context.outbox.reject(self.context.partition, messages, reject)
                else:
                    self._records.inc()
        self.position = int(messages.offsets[-1]) + 1

    def caught_up(self, since_ms: int, checked_ms: int) -> None:
        self._read_ms = since_ms, checked_ms

    def announce(self, partitions: int, now_ms: int) -> None:
        if abs(now_ms - self._announced_ms) >= _PROGRESS_EVERY_MS:
            self._announced_ms = now_ms
            progress = PACKING.pack(
                ReadProgress(self.context.partition, partitions, *self._read_ms)
            )
            for monitor in self._monitors:
                self.context.outbox.send(monitor, progress)

    def _forward(self, value: bytes, offset: int) -> str | None:
        """The reason, if no monitor can use the message."""
        try:
            chunk = decode(value)
        except ChunkError as error:
            if error.identity is None:
                return str(error)
            identity, causes = error.identity, [str(error)]
            for monitor in self._monitors:
                self.context.outbox.send(
                    monitor, PACKING.pack(ChunkRejected(identity, None, causes[0]))
                )
        else:
            identity = Identity(chunk.header.matrix, chunk.header.revision)
            causes = [self._offer(monitor, chunk, identity, offset) for monitor in self._monitors]
        return f'matrix "{printable(identity.matrix)}": {causes[0]}' if all(causes) else None

    def _offer(self, monitor: MatrixMethod, chunk: Chunk, identity: Identity, offset: int) -> str:
        send, partition = self.context.outbox.send, self.context.partition
        try:
            for cut in chunk.windows(monitor.config.window_size):
                monitor.admit(cut.header)
                digest = monitor.digest(cut)
                if len(digest) > MAX_BODY_BYTES - 4096:
                    raise ValueError(f"a chunk of {cut.entries:,} values is too large; cut it up")
                place = cut.header, cut.window, partition, offset
                send(monitor, PACKING.pack(ChunkRead(*place, cut.checksum(), cut.entries, digest)))
        except ValueError as error:
            send(monitor, PACKING.pack(ChunkRejected(identity, None, str(error))))
            return str(error)
        return ""
