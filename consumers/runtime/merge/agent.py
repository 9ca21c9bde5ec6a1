"""The merge stage: a Faust agent that feeds shards, delivers their outputs and checkpoints them."""

import asyncio
import contextlib
import logging
import math
import threading
import time
from collections import Counter
from collections.abc import AsyncIterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

from aiokafka.errors import KafkaError

from consumers.core.config.kafka import value_bytes
from consumers.core.errors import RestartNeeded, printable
from consumers.core.logs import Throttle
from consumers.core.merger import Output
from consumers.core.messages.results import WindowResult
from consumers.runtime import pieces
from consumers.runtime.kafka import rereading
from consumers.runtime.kafka.clients import Clients
from consumers.runtime.kafka.topics import ServiceTopics
from consumers.runtime.merge import restoring, trimming
from consumers.runtime.merge.archiver import Archiver
from consumers.runtime.merge.broker_retry import Abandoned, BrokerRetry
from consumers.runtime.merge.faust_app import MergeApp
from consumers.runtime.state.shard import Shard, ShardSetup
from consumers.runtime.worker_state import WorkerState

log = logging.getLogger(__name__)


_TICK_S = 0.5
_CHECKPOINT_EVERY_S = 5.0
_CHECKPOINT_BYTES = 16 << 20
_PREVIEW_EVERY_S = 5.0
_SEEK_AGAIN_S = 2.0
_HANDOVER_TIMEOUT_S = 3.0
_STALL_TIMEOUT_S = 45.0


class Merge:
    def __init__(
        self,
        clients: Clients,
        layout: ServiceTopics,
        directory: Path,
        worker_state: WorkerState,
        stop: threading.Event,
    ) -> None:
        self._config, self._directory, self._stop = clients.config, directory, stop
        self._worker_state, self._metrics = worker_state, worker_state.metrics
        reread = partial(rereading.reread, clients)
        self._setup = ShardSetup(
            worker_state.plan,
            layout.shards,
            worker_state.metrics,
            reread,
            directory / "caches",
            layout.ids[self._config.topic("partials")],
            layout.changelog_id,
            directory / "history",
        )
        self._restore = partial(restoring.restore, clients)
        self._archiver = Archiver(clients, layout.shards, worker_state, stop)
        self._output_bytes = value_bytes(layout.output_limit)
        self._heartbeat = worker_state.heartbeat("merge")
        self._throttle = Throttle(log)
        self._work = asyncio.Lock()
        # One thread, since the allocator keeps each thread's peak memory.
        self._thread = ThreadPoolExecutor(1, "apply")
        self._assigned = self._recovered = False
        self._checkpoint_due_s: dict[int, float] = {}
        self._last_seek_s: dict[int, float] = {}
        # For each shard, ticks in a row with lag but no partial delivered.
        self._starved_ticks: Counter[int] = Counter()
        self._committed_offsets: dict[int, int] = {}
        self._previews: dict[str, WindowResult] = {}
        self._previewed_s = 0.0
        worker_state.shard_count = layout.shards

    def run(self) -> None:
        threading.Thread(target=self._archiver.run, name="archiver", daemon=True).start()
        loop = asyncio.new_event_loop()
        asyncio.set_event_loop(loop)
        loop.run_until_complete(self._run())

    async def _run(self) -> None:
        app = self._app = MergeApp(
            self._config, self._setup.shards, self._directory, self._worker_state.url
        )
        app.restore = self._restore
        self._broker = BrokerRetry(app, self._metrics, self._heartbeat)
        app.agent(app.partials, name="merge", concurrency=1)(self._agent)
        app.on_partitions_revoked.connect(self._on_revoked)
        app.on_partitions_assigned.connect(self._on_assigned)
        app.table.on_recover(self._load)
        app.finalize()
        starting = asyncio.ensure_future(app.start())
        ticking = asyncio.ensure_future(self._tick())
        progress, progressed_s = None, time.monotonic()
        while not self._stop.is_set():
            await asyncio.sleep(0.2)
            for task in (starting, ticking):
                if task.done() and (error := task.exception()):
                    app.fail(RestartNeeded(f"Faust did not start: {error!r}"))
            if app.failure:
                raise app.failure
            before, progress = progress, app.recovered_offsets()
            if self._recovered or progress != before:
                progressed_s = time.monotonic()
            elif time.monotonic() - progressed_s > _STALL_TIMEOUT_S:
                raise RestartNeeded("the merge stage could not join its group and recover")
        await self._release()
        with contextlib.suppress(TimeoutError):
            await asyncio.wait_for(app.leave(), _HANDOVER_TIMEOUT_S)

    async def _agent(self, stream: Any) -> None:
        events: AsyncIterable[Any] = stream.events()
        async for event in events:
            message = event.message
            await self._exclusively(self._apply, message.partition, message.offset, message.value)

    async def _exclusively(self, step: Any, *args: Any) -> None:
        async with self._work:
            try:
                await step(*args)
            except Abandoned:
                self._close_shards()
            except Exception as error:
                # Faust would restart the agent and go on with the next event.
                self._close_shards()
                self._app.fail(error)

    async def _apply(self, partition: int, offset: int, value: bytes | None) -> None:
        shard = self._worker_state.shards.get(partition)
        self._starved_ticks.pop(partition, None)
        if shard is None or offset < shard.next_offset:
            return
        if offset > shard.next_offset and not await self._handle_gap(shard, offset):
            return
        try:
            message = pieces.decode(value or b"")
        except ValueError as error:
            message = None
            self._throttle.warn(
                "foreign", "skipped partial %d of shard %d: %s", offset, partition, error
            )
        # In a thread, so that compiling a kernel or a long merge does not block a rebalance.
        applying = asyncio.wrap_future(self._thread.submit(shard.apply, message))
        outputs = await self._broker.wait_for(applying)
        await self._deliver(outputs)
        wait_s = 0 if outputs else _CHECKPOINT_EVERY_S
        due_s = self._checkpoint_due_s.get(partition, math.inf)
        self._checkpoint_due_s[partition] = min(due_s, time.monotonic() + wait_s)
        if shard.pending_bytes > _CHECKPOINT_BYTES:
            await self._checkpoint([shard])

    async def _handle_gap(self, shard: Shard, offset: int) -> bool:
        """Deal with a gap before `offset`: go back for it, or, if it is deleted, skip it."""
        if time.monotonic() - self._last_seek_s.get(shard.number, -_SEEK_AGAIN_S) < _SEEK_AGAIN_S:
            return False
        try:
            first = await self._broker.wait_for(self._app.first_partial(shard.number))
            if first > shard.next_offset:
                lost, topic = first - shard.next_offset, self._config.topic("partials")
                log.error("%s[%d]: retention deleted %d unread partials", topic, shard.number, lost)
                self._metrics.lost.labels(topic).inc(lost)
                shard.skip_to(first)
            if offset != shard.next_offset:
                await self._broker.wait_for(
                    self._app.seek_partials(shard.number, shard.next_offset)
                )
                self._last_seek_s[shard.number] = time.monotonic()
        except KafkaError as error:
            self._broker.retrying(error)
        return offset == shard.next_offset

    async def _tick(self) -> None:
        while True:
            await asyncio.sleep(_TICK_S)
            await self._exclusively(self._periodic_work)

    async def _periodic_work(self) -> None:
        self._heartbeat.beat()
        self._heartbeat.waiting_for = None if self._recovered else "its consumer group and recovery"
        await self._follow_plan()
        shards, now_s = self._worker_state.shards, time.monotonic()
        due = [shards[number] for number, due_s in self._checkpoint_due_s.items() if due_s <= now_s]
        await self._checkpoint(due)
        await self._commit_offsets()
        behind = 0
        for number, shard in shards.items():
            lag = max(self._app.known_end_of_partials(number) - shard.next_offset, 0)
            self._metrics.merge_lag.labels(number).set(lag)
            behind = max(behind, lag)
            self._starved_ticks[number] += bool(lag)
            if self._starved_ticks[number] * _TICK_S > _STALL_TIMEOUT_S:
                raise RestartNeeded(f"Faust has stopped delivering the partials of shard {number}")
        if behind < 100 and now_s - self._previewed_s >= _PREVIEW_EVERY_S:
            self._previewed_s = now_s
            await self._deliver(await asyncio.to_thread(self._new_previews))

    async def _follow_plan(self) -> None:
        if self._worker_state.plan is not self._setup.plan:
            self._setup = replace(self._setup, plan=self._worker_state.plan)
            for shard in self._worker_state.shards.values():
                changing = asyncio.wrap_future(self._thread.submit(shard.follow, self._setup))
                await self._deliver(await self._broker.wait_for(changing))

    def _new_previews(self) -> list[Output]:
        """The results so far of the open windows that have changed."""
        outputs = []
        for shard, monitor in product(
            self._worker_state.shards.values(), self._worker_state.plan.by_id.values()
        ):
            view = shard.view(monitor)
            if view and view.current and view.current != self._previews.get(monitor.name):
                self._previews[monitor.name] = view.current
                outputs.append(Output("estimates", f"{monitor.name}/open", view.current))
        return outputs

    async def _deliver(self, outputs: Sequence[Output]) -> None:
        records = []
        for output in outputs:
            topic = self._config.topic(output.topic)
            value, was_cut = trimming.encode_within(output.message, self._output_bytes)
            if was_cut:
                self._metrics.truncated.labels(topic).inc()
                message = "%s is over the message limit of %s, so it is truncated"
                self._throttle.warn("truncated", message, printable(output.key), topic)
            # One partition keeps a monitor's results, and an alert's states, in order.
            records.append((topic, 0, output.key.encode(), value))
        await self._broker.send(records)
        for output in outputs:
            self._worker_state.delivered(output)

    async def _checkpoint(self, shards: Sequence[Shard]) -> None:
        changelog = self._config.topic("state")
        for shard in shards:
            writes, offsets = [], []
            for step in shard.prepare():
                offsets += await self._broker.send(
                    [(changelog, shard.number, *write) for write in step]
                )
                writes += step
            self._app.write_local(shard.number, writes, offsets)
            shard.committed()
            self._checkpoint_due_s.pop(shard.number, None)

    async def _commit_offsets(self) -> None:
        """Commit offsets as a hint for where to start, and for ingest to measure the merge lag."""
        applied = {
            number: shard.committed_offset for number, shard in self._worker_state.shards.items()
        }
        if applied and applied != self._committed_offsets:
            with contextlib.suppress(KafkaError, TimeoutError):
                await asyncio.wait_for(self._app.commit_partials(applied), 2)
                self._committed_offsets = applied

    async def _load(self) -> None:
        await self._exclusively(self._open_shards)

    async def _open_shards(self) -> None:
        if not self._assigned:  # A rebalance has overtaken this recovery, and another will follow.
            return
        self._close_shards()
        self._broker.give_up_in(math.inf)
        owned = self._app.owned()
        shards = {
            number: Shard(number, self._app.table_of(number), self._setup) for number in owned
        }
        self._worker_state.shards = shards
        with contextlib.suppress(KafkaError):
            ends = await self._broker.wait_for(self._app.end_of_partials(owned)) if owned else {}
            for number, end in ends.items():
                if end < shards[number].next_offset:
                    shards[number].start_over()
        self._worker_state.owners, self._recovered = self._app.owners(), True
        self._metrics.rebalances.labels("merge").inc()
        log.info("merging partitions %s", owned)

    async def _on_revoked(self, *_: Any, **__: Any) -> None:
        self._assigned = False
        await self._release()

    async def _on_assigned(self, *_: Any, **__: Any) -> None:
        self._assigned = True
        await self._release()

    async def _release(self) -> None:
        """Checkpoint and close the shards, so that the next owner repeats as little as it can."""
        self._broker.give_up_in(_HANDOVER_TIMEOUT_S)
        await self._exclusively(self._hand_over)

    async def _hand_over(self) -> None:
        await self._checkpoint(
            [self._worker_state.shards[number] for number in self._checkpoint_due_s]
        )
        await self._commit_offsets()
        self._close_shards()

    def _close_shards(self) -> None:
        shards, self._worker_state.shards, self._recovered = self._worker_state.shards, {}, False
        self._heartbeat.waiting_for = "its consumer group and recovery"
        self._checkpoint_due_s.clear()
        self._last_seek_s.clear()
        self._starved_ticks.clear()
        self._metrics.merge_lag.clear()
        for shard in shards.values():
            shard.close()
