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
_SIGHTINGS = 3


class TopicWatch:
    """The remedy is a restart: it makes the topics, and leaves no client with stale offsets."""

    def __init__(self, clients: Clients, layout: topics.Layout, metrics: Metrics) -> None:
        self._clients, self._ids, self._metrics = clients, layout.ids, metrics
        self._admin = clients.admin()
        self._short: dict[str, int] | None = None

    def run(self, stop: threading.Event) -> None:
        rounds = sightings = 0
        while not stop.is_set():
            self._admin.poll(0)
            self._clients.raise_if_fatal()
            change = self.change()
            sightings = sightings + 1 if change else 0
            if change and sightings >= _SIGHTINGS:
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
        if self._short not in (None, short):  # Start-up has logged how it began.
            for finding in topic_checks.check_replicas(config, cluster):
                log.warning("%s", finding.message)
        self._short = short
