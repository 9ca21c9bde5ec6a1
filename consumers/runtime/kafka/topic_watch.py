"""Notices that one of the service's own topics has been deleted under a running worker."""

import contextlib
import logging
import threading

from confluent_kafka import KafkaException

from consumers.core.errors import RestartNeeded
from consumers.core.metrics import Metrics
from consumers.runtime.kafka import topic_checks, topics
from consumers.runtime.kafka.clients import Clients

log = logging.getLogger(__name__)

_EVERY_S = 1.0
_REPLICAS_EVERY = 30
# A broker that has just started can answer that it knows no topics.
_CHECKS_TO_CONFIRM = 3


class TopicWatch:
    """Raises RestartNeeded, since a restart recreates the topics and drops stale offsets."""

    def __init__(self, clients: Clients, layout: topics.ServiceTopics, metrics: Metrics) -> None:
        self._clients, self._ids, self._metrics = clients, layout.ids, metrics
        self._admin = clients.admin()
        self._missing_replicas: dict[str, int] | None = None

    def run(self, stop: threading.Event) -> None:
        rounds = failed_checks = 0
        while not stop.is_set():
            self._admin.poll(0)
            self._clients.raise_if_fatal()
            change = self.change()
            failed_checks = failed_checks + 1 if change else 0
            if change and failed_checks >= _CHECKS_TO_CONFIRM:
                raise change
            if rounds % _REPLICAS_EVERY == 0:
                with contextlib.suppress(KafkaException):
                    self._count_replicas()
            rounds += 1
            stop.wait(_EVERY_S)

    def change(self) -> RestartNeeded | None:
        """None if the topics are those that the worker started with, or Kafka does not answer."""
        try:
            found = topics.identify(self._admin, list(self._ids))
        except KafkaException:
            return None
        gone = [name for name, was in self._ids.items() if found.get(name) != was]
        return RestartNeeded(f"a topic was deleted: {', '.join(gone)}") if gone else None

    def _count_replicas(self) -> None:
        config, cluster = self._clients.config, self._admin.list_topics(timeout=3)
        short = topic_checks.missing_replicas(config, cluster)
        for name, missing in short.items():
            self._metrics.missing_replicas.labels(name).set(missing)
        # Log only changes: start-up has logged the first state.
        if self._missing_replicas not in (None, short):
            for finding in topic_checks.check_replicas(config, cluster):
                log.warning("%s", finding.message)
        self._missing_replicas = short
