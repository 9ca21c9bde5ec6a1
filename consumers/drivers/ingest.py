"""The ingest stage for one stream: a consumer group member that feeds readers."""

import contextlib
import logging
import threading
import time

from confluent_kafka import KafkaError, KafkaException, TopicPartition

from consumers.board import Board
from consumers.drivers.kafka_outbox import KafkaOutbox
from consumers.drivers.lookout import Lookout
from consumers.errors import RestartNeeded, UserError, printable
from consumers.kafka.clients import Clients, Stopping, committed, pause
from consumers.kafka.fetching import Event, Fetcher
from consumers.kafka.sender import Sender
from consumers.logs import Throttle
from consumers.plan import Stream
from consumers.stages.reader import Checkpoint, Reader, ReaderContext
from consumers.units import now_ms

log = logging.getLogger(__name__)

_BATCH = 30_000
_POLL_S = 0.1
_CYCLE_S = 0.4
_CYCLE_SHARE = 0.04  # With many partitions, cycles are spaced out to cost at most this much CPU.
_FAREWELL_S = 3


class Ingest:
    def __init__(
        self, stream: Stream, clients: Clients, shards: int, board: Board, stop: threading.Event
    ) -> None:
        self._stream, self._clients, self._stop = stream, clients, stop
        self._metrics = board.metrics
        self._pulse = board.pulse(f"ingest of {stream.name}")
        self._throttle = Throttle(log)
        self._lookout = Lookout(clients, stream.topic, shards, stop)
        sender = Sender(clients.producer(), self._wait_for_broker)
        self._outbox = KafkaOutbox(stream, clients.config, shards, sender, board.metrics)
        session_ms = int(clients.config.session_timeout)
        self._consumer = clients.consumer(
            clients.config.ingest_group(stream.name),
            partition_assignment_strategy="cooperative-sticky",
            session_timeout_ms=session_ms,
            heartbeat_interval_ms=min(session_ms // 3, 1000),
            max_poll_interval_ms=max(session_ms, 120_000),
        )
        self._fetcher = Fetcher(self._consumer, stream.topic, _BATCH)
        self._readers: dict[int, Reader] = {}
        self._committed: dict[int, Checkpoint] = {}
        self._read_to: dict[int, int] = {}  # Counts transaction markers, which readers never see.
        self._joined = self._paused = False

    def run(self) -> None:
        self._lookout.thread.start()
        self._consumer.subscribe(
            [self._stream.topic], on_assign=self._assign, on_revoke=self._revoke, on_lost=self._drop
        )
        due_s = 0.0
        while not self._stop.is_set():
            self._pulse.beat()
            self._poll()
            if time.monotonic() >= due_s:
                started_s = time.thread_time()
                self._cycle()
                spent_s = time.thread_time() - started_s
                due_s = time.monotonic() + min(max(_CYCLE_S, spent_s / _CYCLE_SHARE), 2)
        self._fetcher.close()
        self._consumer.close()  # Revokes the partitions, which commits them.

    def _poll(self) -> None:
        runs, events = self._fetcher.fetch(_POLL_S)
        for partition, messages in runs:
            reader = self._readers.get(partition)
            if reader and messages.offsets[-1] >= reader.position:
                if messages.offsets[0] < reader.position:
                    messages = messages.between(reader.position, messages.offsets[-1] + 1)
                self._metrics.input_bytes.labels(self._stream.name).inc(len(messages.data))
                reader.read(messages, now_ms())
        for event in events:
            self._handle(event)
        # Rebalances happen here, between two batches.
        while (message := self._consumer.poll(0)) is not None:
            error = message.error()
            if error is None:
                raise RestartNeeded("the Kafka client delivered a message to the wrong queue")
            self._handle(Event(message.partition() or 0, message.offset() or 0, error))

    def _handle(self, event: Event) -> None:
        partition, offset, error = event
        if error.code() == KafkaError._PARTITION_EOF:
            if partition in self._readers:
                self._read_to[partition] = offset
        elif error.code() == KafkaError._AUTO_OFFSET_RESET:
            self._skip_deleted(partition)
        elif error.fatal() or error.code() == KafkaError.INVALID_SESSION_TIMEOUT:
            raise UserError(f"Kafka refused the consumer of {self._stream.topic}: {error.str()}")
        elif error.code() != KafkaError.UNKNOWN_TOPIC_OR_PART:
            self._retrying("reading", error)

    def _cycle(self) -> None:
        sighting, problem = self._lookout.sighting, self._lookout.problem
        self._pulse.waiting_for = problem or (None if self._joined else "its consumer group")
        if problem and problem != "Kafka":
            self._throttle.warn("topic", "waiting for %s", problem)
        self._hold_back_for_merge()
        for partition, reader in self._readers.items():
            if partition in sighting.ends:
                read_to = max(reader.position, self._read_to.get(partition, 0))
                behind = max(sighting.ends[partition] - read_to, 0)
                self._metrics.lag.labels(self._stream.name, partition).set(behind)
                if not behind:
                    reader.caught_up(sighting.since_ms[partition], sighting.checked_ms)
        if not self._paused and sighting.partitions and self._commit():
            for reader in self._readers.values():
                reader.announce(sighting.partitions, now_ms())
            self._outbox.flush()

    def _commit(self) -> bool:
        for reader in self._readers.values():
            reader.flush(now_ms())
        self._outbox.drain()
        checkpoints = {
            partition: reader.checkpoint() for partition, reader in self._readers.items()
        }
        changed = [
            TopicPartition(self._stream.topic, partition, *checkpoint)
            for partition, checkpoint in checkpoints.items()
            if checkpoint != self._committed.get(partition)
        ]
        try:
            outcomes = self._consumer.commit(offsets=changed, asynchronous=False) if changed else ()
            for outcome in outcomes:
                if outcome.error:
                    raise KafkaException(outcome.error)
        except KafkaException as error:
            if error.args[0].code() != KafkaError.REBALANCE_IN_PROGRESS:
                self._retrying("committing", error.args[0])
            return False
        self._committed = checkpoints
        return True

    def _hold_back_for_merge(self) -> None:
        """Stop reading before the partials topic's retention could delete unapplied partials."""
        merged = self._lookout.sighting.merged
        backlog = max((self._outbox.backlog_bytes(*shard) for shard in merged.items()), default=0)
        limit = (self._clients.config.partials_retention_mb << 20) / (8 if self._paused else 4)
        if (backlog > limit) != self._paused:
            self._paused = not self._paused
            if self._paused:
                log.warning("the merge stage is behind or not running; ingest waits for it")
                self._consumer.pause(self._consumer.assignment())
            else:
                log.info("the merge stage has caught up; ingest goes on")
                self._consumer.resume(self._consumer.assignment())
                for partition in self._readers:
                    self._seek(partition)
        self._metrics.paused.labels(self._stream.name).set(self._paused)

    def _assign(self, _: object, assigned: list[TopicPartition]) -> None:
        starts = []
        for saved in self._saved_offsets(assigned):
            checkpoint = Checkpoint(max(saved.offset, 0), saved.metadata or "")
            context = ReaderContext(self._stream, saved.partition, self._outbox, self._metrics)
            self._readers[saved.partition] = self._stream.reader(context, checkpoint, now_ms())
            if saved.offset >= 0:
                self._committed[saved.partition] = checkpoint
            starts.append(TopicPartition(saved.topic, saved.partition, checkpoint.offset))
        self._fetcher.take_over(start.partition for start in starts)
        self._consumer.incremental_assign(starts)
        if self._paused:
            self._consumer.pause(starts)
        else:
            self._consumer.resume(starts)  # A pause outlives the assignment in which it was made.
        self._joined = True
        if starts:
            self._metrics.rebalances.labels("ingest").inc()
            log.info("reading %s, partitions %s", self._stream.topic, sorted(self._readers))

    def _saved_offsets(self, assigned: list[TopicPartition]) -> list[TopicPartition]:
        while assigned:
            try:
                return committed(self._consumer, assigned, 5)
            except KafkaException as error:
                self._retrying("fetching offsets", error.args[0])
                self._pulse.beat()
                pause(self._stop, 0.5)
        return []

    def _revoke(self, consumer: object, revoked: list[TopicPartition]) -> None:
        self._commit()
        self._drop(consumer, revoked)

    def _drop(self, _: object, lost: list[TopicPartition]) -> None:
        for partition in (entry.partition for entry in lost):
            for table in (self._readers, self._committed, self._read_to):
                table.pop(partition, None)
            self._metrics.lag.remove(self._stream.name, partition)

    def _skip_deleted(self, partition: int) -> None:
        reader, topic = self._readers.get(partition), self._stream.topic
        if reader is None:
            return
        first = self._lookout.first_offset(partition)
        end = self._lookout.sighting.ends.get(partition)
        if first is not None and first > reader.position:
            # A new group has lost nothing of its own, but its first window may be cut short.
            if reader.position:
                self._metrics.lost.labels(topic).inc(first - reader.position)
                message = "%s[%d]: retention deleted %d unread messages; results will be incomplete"
                log.error(message, topic, partition, first - reader.position)
            reader.skip_to(first)
        elif end is not None and end < reader.position and self._is_past_end(partition):
            raise UserError(
                f"{topic}[{partition}] ends at offset {end}, before the {reader.position} that was "
                "read. The topic was truncated or made again: rename the stream to start afresh"
            )
        self._seek(partition)

    def _is_past_end(self, partition: int) -> bool:
        where = TopicPartition(self._stream.topic, partition)
        with contextlib.suppress(KafkaException):
            _, end = self._consumer.get_watermark_offsets(where, timeout=5)
            return bool(end < self._readers[partition].position)
        return False

    def _seek(self, partition: int) -> None:
        where = TopicPartition(self._stream.topic, partition, self._readers[partition].position)
        self._read_to.pop(partition, None)
        try:
            self._consumer.seek(where)
        except KafkaException:  # The client does not seek on a partition that is not being fetched.
            self._consumer.incremental_unassign([where])
            self._fetcher.take_over([partition])
            self._consumer.incremental_assign([where])

    def _retrying(self, doing: str, error: KafkaError) -> None:
        self._metrics.kafka_errors.labels("ingest").inc()
        message = "%s %s: %s; retrying"
        self._throttle.warn(doing, message, doing, self._stream.topic, printable(error.str()))

    def _wait_for_broker(self, waited_s: float) -> None:
        self._pulse.beat()
        if waited_s >= _FAREWELL_S:
            self._pulse.waiting_for = "Kafka"
            if self._stop.is_set():
                raise Stopping
