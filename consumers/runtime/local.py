"""Both stages in one thread with no broker, for `replay` and the demo."""

from collections.abc import Callable
from pathlib import Path

from consumers.core.envelope import Envelope
from consumers.core.input import Messages, Reject
from consumers.core.merger import Output, Reread
from consumers.core.outbox import Outbox
from consumers.core.reader import Checkpoint, Reader
from consumers.core.rocks import RocksTable, open_database
from consumers.core.units import now_ms
from consumers.runtime.plan import Stream
from consumers.runtime.state.shard import Shard, ShardSetup
from consumers.runtime.worker_state import WorkerState

_CHECKPOINT_BYTES = 16 << 20
_CHECKPOINT_ENVELOPES = 1000


class LocalRunner(Outbox):
    """Readers send straight to one shard, whose table is a RocksDB database in `directory`."""

    def __init__(
        self,
        worker_state: WorkerState,
        directory: Path,
        reread: Reread,
        on_output: Callable[[Output], None],
        on_reject: Callable[[int, int, str], None],
        clock: Callable[[], int] = now_ms,
    ) -> None:
        """`on_reject` is given the partition, the offset and the reason."""
        super().__init__(1, clock)
        self._metrics, self._on_output, self._on_reject = worker_state.metrics, on_output, on_reject
        self._worker_state = worker_state
        self._database = open_database(directory / "table")
        self._table = RocksTable(self._database)
        setup = ShardSetup(worker_state.plan, 1, worker_state.metrics, reread, directory / "caches")
        self._shard = Shard(0, self._table, setup)
        worker_state.shard_count, worker_state.shards = 1, {0: self._shard}

    def reader(self, stream: Stream, partition: int) -> Reader:
        return stream.reader(partition, self, self._metrics, Checkpoint(0), self._clock())

    def feed(self, reader: Reader, messages: Messages, partitions: int) -> None:
        self._metrics.input_bytes.labels(reader.context.stream.name).inc(len(messages.data))
        if len(messages):
            reader.read(messages, self._clock())
        # A live source has no backlog, so the reader has caught up as of now.
        if not messages.is_file:
            reader.caught_up(checked_ms := self._clock(), checked_ms)
        self._cycle(reader, partitions)

    def end(self, reader: Reader, partitions: int) -> None:
        reader.finish(self._clock())
        self._cycle(reader, partitions)

    def finish(self) -> None:
        for output in self._shard.finish():
            self._publish(output)

    def close(self) -> None:
        self._shard.close()
        self._database.close()

    def deliver(self, shard: int, envelope: Envelope) -> None:
        for output in self._shard.apply(envelope):
            self._publish(output)
        uncommitted = self._shard.next_offset - self._shard.committed_offset
        if self._shard.pending_bytes > _CHECKPOINT_BYTES or uncommitted > _CHECKPOINT_ENVELOPES:
            self._table.write(write for step in self._shard.prepare() for write in step)
            self._shard.committed()

    def reject(self, partition: int, messages: Messages, reject: Reject) -> None:
        self._on_reject(partition, int(messages.offsets[reject.message]), reject.reason)

    def _publish(self, output: Output) -> None:
        self._on_output(output)
        self._worker_state.delivered(output)

    def _cycle(self, reader: Reader, partitions: int) -> None:
        reader.flush(self._clock())
        reader.announce(partitions, self._clock())
        self.flush()
