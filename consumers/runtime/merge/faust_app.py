"""The Faust app behind the merge stage, and every use of Faust's private parts.

Faust runs the consumer group, keeps one RocksDB table for each partition of the partials topic,
and recovers it from the changelog. It does not decide when anything is written or committed.
"""

import asyncio
import logging
import shutil
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import aiokafka.client
import faust
from aiokafka.protocol.metadata import MetadataRequest
from aiokafka.structs import TopicPartition
from faust.assignor.partition_assignor import PartitionAssignor
from faust.stores import rocksdb
from faust.types import TP

from consumers.core.config.kafka import KafkaConfig
from consumers.core.errors import RestartNeeded
from consumers.core.rocks import RocksTable, StorageError, Write, open_database
from consumers.runtime.kafka.faust_security import faust_settings
from consumers.runtime.merge.restoring import Apply

log = logging.getLogger(__name__)
_FAUST_LOG = logging.getLogger("faust")  # Subclasses would otherwise log under this module.
_CENTURY_S = 100 * 365 * 86_400

# aiokafka asks brokers to create any topic that it looks up. A deleted changelog would come back
# with the broker's defaults, which do not compact.
aiokafka.client.MetadataRequest = partial(MetadataRequest, allow_auto_topic_creation=False)


class _Store(rocksdb.Store):
    logger = _FAUST_LOG

    def _open_for_partition(self, partition: int) -> Any:
        path = self.partition_path(partition)
        try:
            return open_database(path)
        except StorageError as error:
            if not error.is_corruption:
                raise
            log.warning("%s is damaged (%s); rebuilding it from the changelog", path, error)
            shutil.rmtree(path)
            return open_database(path)

    async def assign_partitions(self, table: Any, tps: set[TP], generation_id: int = 0) -> None:
        """Restore during the rebalance, so that the next cannot close a table in mid-restore."""
        await super().assign_partitions(table, tps, generation_id)
        own = sorted(tp for tp in tps if tp.topic in table.changelog_topic.topics)
        if own and self.app.restore:
            starts = {tp.partition: self.first_unread(tp) for tp in own}
            try:
                await asyncio.to_thread(self.app.restore, starts, self.write_up_to)
            except StorageError as error:
                self.app.fail(error)

    def first_unread(self, where: TP) -> int:
        restored = self.persisted_offset(where)
        return 0 if restored is None else int(restored) + 1

    def write_up_to(self, partition: int, writes: list[Write], offset: int) -> None:
        table = RocksTable(self._db_for_partition(partition))
        table.write([*writes, (self.offset_key, str(offset).encode())])

    def apply_changelog_batch(self, batch: Iterable[Any], to_key: Any, to_value: Any) -> None:
        # Faust logs a failure here and goes on without the records.
        try:
            super().apply_changelog_batch(batch, to_key, to_value)
        except Exception as error:
            self.app.fail(StorageError(str(error)))
            raise


class _StateTable(faust.Table):
    logger = _FAUST_LOG

    def _new_store(self) -> Any:
        return _Store("rocksdb://", self.app, self, table_name=self.name, loop=self.loop)


class _Assignor(PartitionAssignor):
    """Deals out the shards by their known number, and not by the leader's topic metadata.

    A broker that has just started can answer that it knows no topics. Faust would then give the
    shards to nobody, until the metadata is next refreshed, five minutes later.
    """

    def _get_copartitioned_groups(self, topics: set[str], *_: Any) -> dict[int, list[set[str]]]:
        return {self.app.conf.topic_partitions: [topics]}


class _NoOffsets(dict[TP, Any]):
    """Faust drops messages below the last offset that it saw, which undoes a seek back."""

    def __getitem__(self, partition: TP) -> None:
        return None


def _shared_settings(client: dict[str, str]) -> dict[str, int]:
    """Those of [kafka.client] that aiokafka has too. librdkafka has checked their values."""
    return {
        f"{role}_{name.replace('.', '_')}": int(client[name])
        for name in ("metadata.max.age.ms", "connections.max.idle.ms")
        for role in ("consumer", "producer")
        if int(client.get(name, 0)) > 0
    }


class MergeApp(faust.App):
    logger = _FAUST_LOG
    # Restores most of the changelog before Faust's own recovery starts.
    restore: Callable[[Mapping[int, int], Apply], None] | None = None

    def __init__(self, config: KafkaConfig, shards: int, directory: Path, url: str) -> None:
        session_s = config.session_timeout / 1000
        codec = config.compression or "zstd"  # aiokafka's lz4 runs at its slowest level.
        client = config.client_settings
        super().__init__(
            config.merge_group,
            broker=[f"kafka://{server}" for server in config.servers],
            broker_client_id=client.get("client.id", "sketchwatch"),
            broker_session_timeout=session_s,
            broker_heartbeat_interval=min(session_s / 3, 1.0),
            broker_rebalance_timeout=max(session_s, 30.0),
            broker_request_timeout=max(session_s, 30.0) + 5,
            # A spare worker fetches nothing, and past this limit it would leave the group for good.
            broker_max_poll_interval=_CENTURY_S,
            broker_max_poll_records=64,
            consumer_auto_offset_reset="earliest",
            consumer_max_fetch_size=2 << 20,
            producer_acks=-1,
            producer_compression_type=None if codec == "none" else codec,
            producer_max_request_size=config.max_message_bytes,
            producer_max_batch_size=256 << 10,
            producer_request_timeout=10.0,
            canonical_url=url,
            datadir=directory,
            tabledir=directory,
            store="rocksdb://",
            key_serializer="raw",
            value_serializer="raw",
            stream_buffer_maxsize=16,
            stream_recovery_delay=0,
            stream_wait_empty=False,
            table_standby_replicas=0,
            topic_allow_declare=False,
            topic_disable_leader=True,
            topic_partitions=shards,
            web_enabled=False,
            Table=_StateTable,
            PartitionAssignor=_Assignor,
            **_shared_settings(client),
            **faust_settings(config),
        )
        self.failure: BaseException | None = None
        # With acks off, Faust commits nothing by itself.
        self.partials = self.topic(config.topic("partials"), partitions=shards, acks=False)
        self._changelog = config.topic("state")
        changelog = self.topic(
            self._changelog, partitions=shards, acks=False, maxsize=64, allow_empty=True
        )
        self.table = self.Table("state", changelog_topic=changelog, recovery_buffer_size=64)
        self.consumer._read_offset = _NoOffsets()
        # A full queue blocks the fetcher anyway, and a partition paused for it may never resume.
        self.consumer.on_buffer_full = lambda _: None
        if rack := client.get("client.rack"):
            self._fetch_from(rack)

    def _fetch_from(self, rack: str) -> None:
        """Faust has no setting for aiokafka's client_rack."""
        thread = self.consumer._thread
        create = thread._create_consumer

        def create_in_rack(*args: Any, **options: Any) -> Any:
            consumer = create(*args, **options)
            consumer._client_rack = rack
            return consumer

        thread._create_consumer = create_in_rack

    def FlowControlQueue(self, maxsize: int | None = None, **_: Any) -> Any:
        """Faust empties its queues after a rebalance without waking a fetcher that waits for room.

        It also lets that fetcher's message overtake the dropped ones, which leaves a hole in a
        recovering table. These queues are never emptied; offsets tell what is stale.
        """
        return super().FlowControlQueue(maxsize, clear_on_resume=False)

    def fail(self, error: BaseException) -> None:
        self.failure = self.failure or error

    async def crash(self, reason: BaseException) -> None:
        self.fail(
            reason
            if isinstance(reason, StorageError)
            else RestartNeeded(f"Faust stopped: {reason!r}")
        )
        await super().crash(reason)

    async def leave(self) -> None:
        """Leave the group, so that the others need not wait for the session to time out."""
        thread = self.consumer._thread
        if thread._consumer is not None:
            await thread.call_thread(thread._consumer._coordinator.close)

    def owned(self) -> list[int]:
        actives = self.assignor.assigned_actives()
        return sorted(entry.partition for entry in actives if entry.topic == self._changelog)

    def owners(self) -> dict[int, str]:
        workers = self.assignor.tables_metadata().items()
        return {n: url for url, topics in workers for n in topics.get(self._changelog, ())}

    def recovered_offsets(self) -> dict[TP, int]:
        """How far recovery has read each partition of the changelog."""
        return dict(self.tables.recovery.active_offsets)

    def table_of(self, partition: int) -> RocksTable:
        return RocksTable(self.table.data._db_for_partition(partition))

    def write_local(self, partition: int, writes: list[Write], offsets: list[int]) -> None:
        """Apply writes that the changelog has acknowledged, at these offsets."""
        store = self.table.data
        first = store.first_unread(TP(self._changelog, partition))
        # If another worker wrote in between, the next recovery must read from before that.
        if offsets == list(range(first, first + len(offsets))):
            store.write_up_to(partition, writes, offsets[-1])
        else:
            self.table_of(partition).write(writes)

    def _partial(self, partition: int) -> TP:
        return TP(self.partials.get_topic_name(), partition)

    async def seek_partials(self, partition: int, offset: int) -> None:
        await self.consumer.seek(self._partial(partition), offset)

    async def first_partial(self, partition: int) -> int:
        where = self._partial(partition)
        return int((await self.consumer.earliest_offsets(where))[where])

    async def end_of_partials(self, partitions: list[int]) -> dict[int, int]:
        ends = await self.consumer.highwaters(*map(self._partial, partitions))
        return {where.partition: end for where, end in ends.items()}

    def known_end_of_partials(self, partition: int) -> int:
        return int(self.consumer.highwater(self._partial(partition)) or 0)

    async def commit_partials(self, offsets: dict[int, int]) -> None:
        """Faust's own commit stops the app on errors that are routine in a rebalance."""
        thread = self.consumer._thread
        wanted = {TopicPartition(*self._partial(n)): offset for n, offset in offsets.items()}
        await thread.call_thread(thread._ensure_consumer().commit, wanted)
