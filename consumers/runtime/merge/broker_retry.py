"""Retries the merge stage's Kafka calls until they succeed or the shards are given up."""

import asyncio
import logging
import math
import time
from collections.abc import Awaitable, Sequence
from typing import TypeVar

from aiokafka.errors import KafkaError
from faust.exceptions import ProducerSendError

from consumers.core.errors import UserError
from consumers.core.logs import Throttle
from consumers.core.metrics import Metrics
from consumers.runtime.merge.faust_app import MergeApp
from consumers.runtime.worker_state import Heartbeat

log = logging.getLogger(__name__)

T = TypeVar("T")
_Record = tuple[str, int, bytes, bytes | None]  # Topic, partition, key, value.


class Abandoned(Exception):
    """The shards are being given up. Whatever was under way is redone from the checkpoint."""


class BrokerRetry:
    def __init__(self, app: MergeApp, metrics: Metrics, heartbeat: Heartbeat) -> None:
        self._app, self._metrics, self._heartbeat = app, metrics, heartbeat
        self._throttle = Throttle(log)
        self._give_up_at_s = math.inf

    def give_up_in(self, seconds: float) -> None:
        self._give_up_at_s = time.monotonic() + seconds

    async def send(self, records: Sequence[_Record]) -> list[int]:
        """The records' offsets, once all are acknowledged. A retry sends all again, in order."""

        async def attempt() -> list[int]:
            send = self._app.producer.send
            receipts = [await send(t, key, value, n, None, None) for t, n, key, value in records]
            return [receipt.offset for receipt in await asyncio.gather(*receipts)]

        while records:
            try:
                return await self.wait_for(attempt())
            except (KafkaError, ProducerSendError) as error:
                cause = error.__cause__ or error
                if not _is_retriable(cause):
                    raise UserError(
                        f"Kafka refused a message for {records[0][0]}: {cause!r}"
                    ) from None
                self._heartbeat.waiting_for = "Kafka"
                self.retrying(cause)
                await self.wait_for(asyncio.sleep(0.5))
                self._heartbeat.beat()
        return []

    async def wait_for(self, work: Awaitable[T]) -> T:
        """Wait for `work`, but only briefly once the shards are to be given up."""
        task = asyncio.ensure_future(work)
        while not (await asyncio.wait([task], timeout=0.25))[0]:
            if time.monotonic() > self._give_up_at_s:
                task.cancel()
                raise Abandoned
        return task.result()

    def retrying(self, error: BaseException) -> None:
        self._metrics.kafka_errors.labels("merge").inc()
        self._throttle.warn("kafka", "the merge stage cannot reach Kafka (%r); retrying", error)


def _is_retriable(error: BaseException) -> bool:
    """Errors from the broker have a `retriable` flag. All others are taken to be transient."""
    return bool(getattr(error, "retriable", False)) or not hasattr(error, "errno")
