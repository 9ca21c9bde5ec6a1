"""The ingest stage for one stream: a consumer group member that feeds readers."""

import logging
import re
import threading
import time

from confluent_kafka import KafkaError, KafkaException, TopicPartition
from confluent_kafka.admin import OffsetSpec

from consumers.core.allocator import keep_freed_memory
from consumers.core.errors import RestartNeeded, Unavailable, UserError, printable
from consumers.core.input import Messages
from consumers.core.logs import Throttle
from consumers.core.reader import Reader
from consumers.core.units import now_ms
from consumers.runtime.ingest import offsets
from consumers.runtime.ingest.offset_poller import OffsetPoller
from consumers.runtime.ingest.outbox import KafkaOutbox
from consumers.runtime.ingest.source import MessageSource
from consumers.runtime.kafka.clients import Clients, Stopping, pause
from consumers.runtime.kafka.fetching import SIZES, FetchEvent
from consumers.runtime.kafka.sender import Sender
from consumers.runtime.plan import Stream
from consumers.runtime.worker_state import WorkerState

log = logging.getLogger(__name__)

_POLL_S = 0.1
_CYCLE_S = 0.4
_CYCLE_SHARE = 0.04  # With many partitions, cycles are spaced out to cost at most this much CPU.
_BROKER_WAIT_S = 3
_STUCK_S = 15
_MISSING = KafkaError.UNKNOWN_TOPIC_OR_PART, KafkaError._UNKNOWN_PARTITION
# The text of librdkafka's error.
_DIVERGED = re.compile(r"truncation detected.*end offset is (\d+)")


class Ingest:
    def __init__(
        self,
        stream: Stream,
        clients: Clients,
        shards: int,
        worker_state: WorkerState,
        stop: threading.Event,
    ) -> None:
        self._stream, self._clients, self._stop = stream, clients, stop
        self._worker_state, self._metrics = worker_state, worker_state.metrics
        self._heartbeat = worker_state.heartbeat(f"ingest of {stream.name}")
        self._throttle = Throttle(log)
        self._poller = OffsetPoller(clients, stream.topic, shards, stop)
        sender = Sender(clients.producer(), self._wait_for_broker)
        self._outbox = KafkaOutbox(stream, clients.config, shards, sender, worker_state.metrics)
        self._readers: dict[int, Reader] = {}
        self._committed: dict[int, offsets.Start] = {}
        self._read_to: dict[int, int] = {}  # Counts transaction markers, which readers never see.
        self._moved: dict[int, tuple[int, float]] = {}  # Where each partition is, and since when.
        self._joined = False
        self._topic_id = ""  # Of the topic that the readers read.
        self._is_replaced = False  # The topic was deleted and created again.
        self._start_age_ms = stream.config.start_age_ms

    def run(self) -> None:
        keep_freed_memory()
        self._poller.thread.start()
        while not self._stop.is_set():
            self._join()
            self._consume()
            self._source.close()  # Revokes the partitions, which commits them.
            if self._is_replaced:
                message = "the topic %s was deleted and made again; results will be incomplete"
                log.error(message, self._stream.topic)
                self._drop(None, [TopicPartition(self._stream.topic, n) for n in self._readers])
                self._topic_id, self._is_replaced, self._start_age_ms = "", False, None

    def _join(self) -> None:
        """Join with a new consumer: an old one would reuse its offsets for a recreated topic."""
        session_ms = int(self._clients.config.session_timeout)
        self._consumer = self._clients.consumer(
            self._clients.config.ingest_group(self._stream.name),
            partition_assignment_strategy="cooperative-sticky",
            session_timeout_ms=session_ms,
            heartbeat_interval_ms=min(session_ms // 3, 1000),
            max_poll_interval_ms=max(session_ms, 120_000),
            **SIZES,
        )
        self._source = MessageSource(
            self._consumer, self._clients.config, self._stream.topic, self._readers, self._poller
        )
        self._consumer.subscribe(
            [self._stream.topic], on_assign=self._assign, on_revoke=self._revoke, on_lost=self._drop
        )

    def _consume(self) -> None:
        due_s = spent_s = 0.0
        while not self._stop.is_set() and not self._is_replaced:
            self._heartbeat.beat()
            self._poll()
            if time.monotonic() >= due_s:
                started_s = time.thread_time()
                self._cycle()
                before_s, spent_s = spent_s, time.thread_time() - started_s
                # One costly cycle, such as one that sends a sample, must not hold back alerts.
                usual_s = min(before_s, spent_s)
                due_s = time.monotonic() + min(max(_CYCLE_S, usual_s / _CYCLE_SHARE), 2)

    def _poll(self) -> None:
        runs, events = self._source.fetch(_POLL_S)
        for partition, messages in runs:
            reader = self._readers.get(partition)
            if reader and messages.offsets[-1] >= reader.position:
                if messages.offsets[0] < reader.position:
                    messages = messages.between(reader.position, messages.offsets[-1] + 1)
                nbytes = int(messages.ends.sum() - messages.starts.sum())
                self._metrics.input_bytes.labels(self._stream.name).inc(nbytes)
                self._read(reader, messages)
        for event in events:
            self._handle(event)
        # Rebalances happen here, between two batches.
        while (message := self._consumer.poll(0)) is not None:
            error = message.error()
            if error is None:
                raise RestartNeeded("the Kafka client delivered a message to the wrong queue")
            self._handle(FetchEvent(message.partition() or 0, message.offset() or 0, error))

    def _read(self, reader: Reader, messages: Messages) -> None:
        before = reader.position
        try:
            self._read_with_retry(reader, messages)
        except (Stopping, RestartNeeded, UserError):  # From the outbox: no message is at fault.
            raise
        except Exception as error:
            message = "reading %s failed: %s"
            self._throttle.warn("reader", message, self._stream.topic, printable(repr(error), 500))
            if reader.position == before:
                reader.isolate(messages, error, lambda half: self._read(reader, half))
            else:
                reader.position = int(messages.offsets[-1]) + 1
                reader.failed()

    def _read_with_retry(self, reader: Reader, messages: Messages) -> None:
        while True:
            try:
                return reader.read(messages, now_ms())
            except Unavailable as error:  # Nothing was counted, so waiting loses nothing.
                self._throttle.warn("unavailable", "%s; waiting", error)
                self._heartbeat.waiting_for = "the schema registry"
                self._heartbeat.beat()
                pause(self._stop, 1)

    def _handle(self, event: FetchEvent) -> None:
        partition, offset, error = event
        if error.code() == KafkaError._PARTITION_EOF:
            if reader := self._readers.get(partition):
                self._read_to[partition] = offset
                if offset < reader.resumed_at:
                    self._reset_position(partition, error)
        elif error.code() in (KafkaError._AUTO_OFFSET_RESET, KafkaError._LOG_TRUNCATION):
            self._reset_position(partition, error)
        elif error.code() == KafkaError.INVALID_SESSION_TIMEOUT:
            raise UserError(f"Kafka refused the consumer of {self._stream.topic}: {error.str()}")
        elif error.code() not in _MISSING:
            self._retrying("reading", error)

    def _cycle(self) -> None:
        self._clients.raise_if_fatal()
        if not self._poller.thread.is_alive() and not self._stop.is_set():
            raise RestartNeeded("the client that asks Kafka for offsets has failed")
        snapshot, problem = self._poller.snapshot, self._poller.problem
        self._heartbeat.waiting_for = problem or (None if self._joined else "its consumer group")
        if problem and problem != "Kafka":
            self._throttle.warn("topic", "waiting for %s", problem)
        self._hold_back_for_merge()
        for partition, reader in self._readers.items():
            if partition in snapshot.ends:
                read_to = max(reader.position, self._read_to.get(partition, 0))
                behind = max(snapshot.ends[partition] - read_to, 0)
                self._metrics.lag.labels(self._stream.name, partition).set(behind)
                if not behind:
                    reader.caught_up(snapshot.since_ms[partition], snapshot.checked_ms)
                self._restart_if_stuck(partition, read_to, bool(behind and not problem))
        if not self._source.is_paused and self._readers and (partitions := self._commit()):
            for reader in self._readers.values():
                reader.announce(partitions, now_ms())
            self._outbox.flush()
            self._follow_plan()
        elif not self._readers:
            self._follow_plan()

    def _follow_plan(self) -> None:
        """After a reload, new readers start from the last commit, as they would after a restart."""
        stream = self._worker_state.plan.streams[self._stream.name]
        # Each must be back where the last one was, or quick reloads could stop all progress.
        if stream is self._stream or any(
            max(reader.position, self._read_to.get(partition, 0)) < reader.resumed_at
            for partition, reader in self._readers.items()
        ):
            return
        self._source.stop_direct_fetching()
        self._stream = stream
        for partition, last in list(self._readers.items()):
            self._open_reader(partition, self._committed[partition])
            self._readers[partition].succeed(last)
            if self._readers[partition].position != last.position:
                self._seek(partition)

    def _open_reader(self, partition: int, start: offsets.Start) -> None:
        self._readers[partition] = self._stream.reader(
            partition, self._outbox, self._metrics, start.checkpoint, now_ms(), self._topic_id
        )

    def _restart_if_stuck(self, partition: int, read_to: int, has_unread: bool) -> None:
        """After a log was cut back during a rebalance, librdkafka can stop fetching it for good."""
        before, since_s = self._moved.get(partition, (-1, 0))
        if read_to == before and has_unread and not self._source.is_paused:
            if time.monotonic() - since_s < _STUCK_S:
                return
            log.debug("%s[%d] has not moved, so it is assigned anew", self._stream.topic, partition)
            self._source.reassign(partition)
        self._moved[partition] = read_to, time.monotonic()

    def _confirm_topic(self) -> int:
        """The topic's number of partitions. 0 if that is unknown, or the topic was recreated."""
        try:
            topic_id, partitions = self._poller.describe() or (self._topic_id, 0)
        except KafkaException as error:
            self._retrying("describing", error.args[0])
            return 0
        self._topic_id = self._topic_id or topic_id
        self._is_replaced |= topic_id != self._topic_id
        return 0 if self._is_replaced else partitions

    def _commit(self) -> int:
        """The topic's number of partitions, or 0 if the commit failed."""
        if self._is_replaced:
            return 0
        partitions = self._confirm_topic()
        if self._is_replaced:  # The open panes may hold records of both topics.
            return 0
        for reader in self._readers.values():
            reader.flush(now_ms())
        self._outbox.drain()
        if not partitions:
            return 0
        epochs = self._source.epochs()
        checkpoints = {
            partition: offsets.Start(reader.checkpoint(), epochs.get(partition, -1))
            for partition, reader in self._readers.items()
        }
        changed = [
            offsets.to_commit(self._stream.topic, self._topic_id, partition, checkpoint)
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
            return 0
        self._committed = checkpoints
        return partitions

    def _hold_back_for_merge(self) -> None:
        """Stop reading before the partials topic's retention could delete unapplied partials."""
        merged, was_paused = self._poller.snapshot.merged, self._source.is_paused
        backlog = max((self._outbox.backlog_bytes(*shard) for shard in merged.items()), default=0)
        limit = (self._clients.config.partials_retention_mb << 20) / (8 if was_paused else 4)
        if (backlog > limit) != was_paused:
            if backlog > limit:
                log.warning("the merge stage is behind or not running; ingest waits for it")
                self._source.pause()
            else:
                log.info("the merge stage has caught up; ingest goes on")
                self._read_to.clear()
                self._source.resume()
        self._metrics.paused.labels(self._stream.name).set(self._source.is_paused)

    def _assign(self, _: object, assigned: list[TopicPartition]) -> None:
        self._source.stop_direct_fetching()
        found = self._starts([at.partition for at in assigned])
        for partition, start in found.items():
            self._open_reader(partition, start)
        starts = self._source.assign({partition: start.epoch for partition, start in found.items()})
        if len(starts) < len(assigned):  # The consumer is about to be closed.
            return
        self._joined = True
        if starts:
            self._metrics.rebalances.labels("ingest").inc()
            log.info("reading %s, partitions %s", self._stream.topic, sorted(self._readers))

    def _starts(self, assigned: list[int]) -> dict[int, offsets.Start]:
        """Where each assigned partition starts. Empty if this consumer is about to be closed."""
        while assigned and not self._is_replaced and not self._source.is_closed:
            self._clients.raise_if_fatal()
            try:
                if partitions := self._confirm_topic():
                    topic = offsets.Topic(self._stream.topic, self._topic_id, partitions)
                    # A topic that was made while this worker waited has no backlog to skip.
                    age_ms = None if self._poller.was_missing else self._start_age_ms
                    return offsets.starts(self._consumer, self._poller, topic, assigned, age_ms)
            except KafkaException as error:
                self._retrying("fetching offsets", error.args[0])
            self._heartbeat.waiting_for = self._poller.problem
            self._heartbeat.beat()
            pause(self._stop, 0.5)
        return {}

    def _revoke(self, consumer: object, revoked: list[TopicPartition]) -> None:
        if self._readers:
            self._commit()
        self._drop(consumer, revoked)

    def _drop(self, _: object, lost: list[TopicPartition]) -> None:
        self._source.stop_direct_fetching()
        for partition in (entry.partition for entry in lost):
            self._source.forget(partition)
            for table in (self._readers, self._committed, self._read_to, self._moved):
                table.pop(partition, None)
            self._metrics.lag.remove(self._stream.name, partition)

    def _reset_position(self, partition: int, error: KafkaError) -> None:
        """Move the reader to a valid offset after retention or truncation has removed its own."""
        reader, topic = self._readers.get(partition), self._stream.topic
        if reader is None:
            return
        self._source.stop_direct_fetching()
        first = self._poller.offsets([partition], OffsetSpec.earliest()).get(partition)
        end = self._poller.offsets([partition], OffsetSpec.latest()).get(partition)
        if diverged := _DIVERGED.search(error.str()):  # It may have been filled again since.
            end = int(diverged[1])
        if not self._confirm_topic():
            first = end = None
        if self._is_replaced:
            return
        if first is not None and first > reader.position:
            # At position 0 the group is new, so no loss is logged, but its first window may be
            # incomplete.
            if reader.position:
                self._metrics.lost.labels(topic).inc(first - reader.position)
                message = "%s[%d]: retention deleted %d unread messages; results will be incomplete"
                log.error(message, topic, partition, first - reader.position)
            reader.skip_to(first)
            self._source.forget(partition)
        elif end is not None and end < (reached := max(reader.position, reader.resumed_at)):
            message = "%s[%d] was cut back from offset %d to %d; results will be incomplete"
            log.error(message, topic, partition, reached, end)
            reader.rewind_to(end)
            self._source.forget(partition)
        self._seek(partition)

    def _seek(self, partition: int) -> None:
        self._read_to.pop(partition, None)
        self._source.seek(partition)

    def _retrying(self, doing: str, error: KafkaError) -> None:
        if error.fatal() or error.code() == KafkaError._FATAL:
            raise RestartNeeded(f"a Kafka client failed for good: {printable(error.str())}")
        self._metrics.kafka_errors.labels("ingest").inc()
        message = "%s %s: %s; retrying"
        self._throttle.warn(doing, message, doing, self._stream.topic, printable(error.str()))

    def _wait_for_broker(self, waited_s: float) -> None:
        self._heartbeat.beat()
        self._clients.raise_if_fatal()
        if waited_s >= _BROKER_WAIT_S:
            self._heartbeat.waiting_for = "Kafka"
            if self._stop.is_set():
                raise Stopping
