"""The admin client, less a call that crashes the process."""

from collections.abc import Callable
from concurrent.futures import Future
from typing import Any

from confluent_kafka import Consumer, ConsumerGroupTopicPartitions, KafkaException
from confluent_kafka.admin import AdminClient


class Admin(AdminClient):
    def __init__(self, settings: dict[str, Any], consumer: Callable[[str], Consumer]) -> None:
        """`consumer` makes a consumer for a group."""
        super().__init__(settings)
        self._new_consumer = consumer
        self._consumers: dict[str, Consumer] = {}

    def list_consumer_group_offsets(  # type: ignore[override]
        self, requests: list[ConsumerGroupTopicPartitions], request_timeout: float
    ) -> dict[str, Future[ConsumerGroupTopicPartitions]]:
        """Asks through a consumer that never joins the group, and returns once it has the answer.

        librdkafka 2.16's own call follows a null pointer if a broker answers that it is not the
        group's coordinator, as one does on a new cluster or when the coordinator moves.
        """
        futures: dict[str, Future[ConsumerGroupTopicPartitions]] = {}
        for request in requests:
            group = request.group_id
            if group not in self._consumers:
                self._consumers[group] = self._new_consumer(group)
            consumer, futures[group] = self._consumers[group], Future()
            try:
                found = consumer.committed(request.topic_partitions or [], timeout=request_timeout)
                for error in filter(None, (partition.error for partition in found)):
                    raise KafkaException(error)
                futures[group].set_result(ConsumerGroupTopicPartitions(group, found))
            except KafkaException as failure:
                futures[group].set_exception(failure)
            consumer.consume(100, 0)  # Errors queue up until they are taken.
        return futures
