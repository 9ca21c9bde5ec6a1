"""The service's own topics."""

import logging
import threading
from collections.abc import Callable
from typing import NamedTuple

from confluent_kafka import KafkaError, KafkaException, TopicCollection
from confluent_kafka.admin import AdminClient
from confluent_kafka.cimpl import NewTopic

from consumers.errors import UserError
from consumers.kafka.clients import MAX_MESSAGE_BYTES, Clients, pause
from consumers.units import DAY

log = logging.getLogger(__name__)

_TIMEOUT_S = 3
_REFUSALS = (
    KafkaError.TOPIC_AUTHORIZATION_FAILED,
    KafkaError.CLUSTER_AUTHORIZATION_FAILED,
    KafkaError.INVALID_REPLICATION_FACTOR,
    KafkaError.INVALID_CONFIG,
    KafkaError.POLICY_VIOLATION,
    KafkaError.TOPIC_EXCEPTION,
)


class Layout(NamedTuple):
    shards: int
    changelog_id: str  # Differs if the topic was deleted and made again, or is on another cluster.


def prepare(clients: Clients, stop: threading.Event, beat: Callable[[], None]) -> Layout:
    """Create the topics that are missing, waiting for the broker as long as it takes."""
    admin = clients.admin()
    while True:
        beat()
        try:
            return _prepare(clients, admin)
        except KafkaException as error:
            admin.poll(0)
            if error.args[0].code() in (KafkaError._TRANSPORT, KafkaError._TIMED_OUT):
                clients.raise_if_refused()
                clients.unreachable()
            elif error.args[0].code() != KafkaError.UNKNOWN_TOPIC_OR_PART:
                log.warning("cannot prepare the topics: %s; retrying", error.args[0].str())
            pause(stop, 0.5)


def create(
    clients: Clients, admin: AdminClient, wanted: dict[str, tuple[int, dict[str, object]]]
) -> None:
    """Create those of the topics, each given as (partitions, settings), that do not exist."""
    cluster = admin.list_topics(timeout=_TIMEOUT_S)
    copies = clients.config.replication_factor or min(len(cluster.brokers), 3)
    missing = [
        NewTopic(name, partitions, copies, config={k: str(v) for k, v in settings.items()})
        for name, (partitions, settings) in wanted.items()
        if name not in cluster.topics
    ]
    futures = admin.create_topics(missing, request_timeout=10) if missing else {}
    for name, future in futures.items():
        try:
            future.result()
            log.info("created the topic %s", name)
        except KafkaException as error:
            if error.args[0].code() in _REFUSALS:
                raise UserError(f"cannot create the topic {name}: {error.args[0].str()}") from None
            if error.args[0].code() != KafkaError.TOPIC_ALREADY_EXISTS:
                raise


def _prepare(clients: Clients, admin: AdminClient) -> Layout:
    config = clients.config
    partials, changelog = config.topic("partials"), config.topic("state")
    retained = config.partials_retention_mb << 20
    internal = {
        "max.message.bytes": MAX_MESSAGE_BYTES,
        "segment.bytes": min(retained // 8, 64 << 20),
    }
    log_settings = {
        "cleanup.policy": "delete",
        "retention.bytes": retained,
        "retention.ms": 30 * DAY,
    }
    wanted: dict[str, tuple[int, dict[str, object]]] = {
        partials: (config.merge_partitions, {**internal, **log_settings}),
        changelog: (config.merge_partitions, {**internal, "cleanup.policy": "compact"}),
    }
    for name in ("estimates", "alerts", "dead-letters"):
        wanted[config.topic(name)] = 1, {"max.message.bytes": MAX_MESSAGE_BYTES}
    create(clients, admin, wanted)
    if config.security.protocol != "PLAINTEXT":
        _check_group(admin, config.merge_group)
    futures = admin.describe_topics(
        TopicCollection([partials, changelog]), request_timeout=_TIMEOUT_S
    )
    found = {name: future.result() for name, future in futures.items()}
    counts = len(found[partials].partitions), len(found[changelog].partitions)
    if counts[0] != counts[1]:
        raise UserError(
            f"{partials} has {counts[0]} partitions and {changelog} has {counts[1]}, but they must "
            "be equal. Delete both topics, or choose another prefix"
        )
    topic_id = found[changelog].topic_id
    halves = topic_id.get_most_significant_bits(), topic_id.get_least_significant_bits()
    return Layout(counts[0], "".join(f"{half % 2**64:016x}" for half in halves))


def _check_group(admin: AdminClient, group: str) -> None:
    """Without the right to its group, Faust would wait and never say why."""
    error = admin.describe_consumer_groups([group], request_timeout=_TIMEOUT_S)[group].exception()
    if error and error.args[0].code() == KafkaError.GROUP_AUTHORIZATION_FAILED:
        raise UserError(f"Kafka does not let this user read the consumer group {group}. Add an ACL")
