"""The service's own topics."""

import logging
import threading
from collections.abc import Callable
from contextlib import closing
from itertools import combinations
from typing import NamedTuple

from confluent_kafka import KafkaError, KafkaException, TopicCollection, TopicPartition
from confluent_kafka.admin import AdminClient
from confluent_kafka.cimpl import NewTopic

from consumers.core.config.kafka import KafkaConfig
from consumers.core.errors import UserError, printable
from consumers.core.units import DAY
from consumers.runtime.kafka import topic_checks
from consumers.runtime.kafka.clients import Clients, pause
from consumers.runtime.kafka.topic_checks import INTERNAL, OUTPUTS, USUAL_REPLICAS

log = logging.getLogger(__name__)

_TIMEOUT_S = 3
_BAD_SETTINGS = (KafkaError.INVALID_CONFIG, KafkaError.POLICY_VIOLATION, KafkaError.INVALID_REQUEST)
_REFUSALS = (
    KafkaError.TOPIC_AUTHORIZATION_FAILED,
    KafkaError.CLUSTER_AUTHORIZATION_FAILED,
    KafkaError.INVALID_REPLICATION_FACTOR,
    KafkaError.TOPIC_EXCEPTION,
    *_BAD_SETTINGS,
)
# Settings to omit if the cluster refuses them, least important first. `topic_checks` then reports
# any default of the cluster that is unsafe.
_OPTIONAL = ("segment.bytes", "retention.ms", "max.message.bytes", "retention.bytes")
_LOST_WITH = {
    "partials": "windows that were open will be incomplete",
    "state": "state is rebuilt from the partials that are left, and older history is lost",
}


class ServiceTopics(NamedTuple):
    shards: int
    changelog_id: str  # Differs if the topic was deleted and made again, or is on another cluster.
    ids: dict[str, str]  # Of each of the service's topics.
    output_limit: int
    recreated: list[str]


def prepare(
    clients: Clients,
    stop: threading.Event,
    beat: Callable[[], None],
    has_run: Callable[[], bool] = lambda: False,
    on_new_partials: Callable[[int], None] = lambda _: None,
) -> ServiceTopics:
    """Create the topics that are missing and check all, waiting for the broker as long as it takes.

    If `has_run()` is true, a missing topic must have been deleted. When that is the partials topic,
    `on_new_partials` is called with the number of shards as soon as it is recreated.
    """
    admin = clients.admin()
    recreated: list[str] = []
    while True:
        beat()
        try:
            _create_own(clients, admin, has_run, on_new_partials, recreated)
            return _inspect(clients.config, admin, recreated)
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
    existing = admin.list_topics(timeout=_TIMEOUT_S).topics
    for name, (partitions, settings) in wanted.items():
        if name not in existing:
            _create(clients.config, admin, name, partitions, settings)


def identify(admin: AdminClient, names: list[str]) -> dict[str, str]:
    """The id of each of the topics that exists. A topic that is made again gets another."""
    ids = {}
    futures = admin.describe_topics(TopicCollection(names), request_timeout=_TIMEOUT_S)
    for name, future in futures.items():
        try:
            found = future.result().topic_id
        except KafkaException as error:
            if error.args[0].code() == KafkaError.UNKNOWN_TOPIC_OR_PART:
                continue
            raise
        halves = found.get_most_significant_bits(), found.get_least_significant_bits()
        ids[name] = "".join(f"{half % 2**64:016x}" for half in halves)
    return ids


def has_commits(clients: Clients, group: str, topic: str) -> bool:
    """Whether the group has ever read the topic. False if this user may not know."""
    with closing(clients.consumer(group)) as consumer:
        partitions = consumer.list_topics(topic, timeout=_TIMEOUT_S).topics[topic].partitions
        wanted = [TopicPartition(topic, number) for number in partitions]
        try:
            return bool(wanted) and any(p.offset >= 0 for p in consumer.committed(wanted, 10))
        except KafkaException as error:
            if error.args[0].code() == KafkaError.GROUP_AUTHORIZATION_FAILED:
                return False
            raise


def _create(
    config: KafkaConfig, admin: AdminClient, name: str, partitions: int, settings: dict[str, object]
) -> bool:
    """False if another worker was first."""
    # Metadata lists only the brokers that are up, but the controller places replicas on all it has.
    copies = config.replication_factor or USUAL_REPLICAS
    optional = [key for key in _OPTIONAL if key in settings]
    choices = [left for n in range(len(optional) + 1) for left in combinations(optional, n)]
    first_refusal = ""
    while True:
        kept = {key: str(value) for key, value in settings.items() if key not in choices[0]}
        new = NewTopic(name, partitions, copies, config=kept)
        try:
            admin.create_topics([new], request_timeout=10)[name].result()
            break
        except KafkaException as error:
            code, text = error.args[0].code(), printable(error.args[0].str(), 400)
            if code == KafkaError.TOPIC_ALREADY_EXISTS:
                return False
            if code not in _REFUSALS:
                raise
        if code == KafkaError.INVALID_REPLICATION_FACTOR and copies > (
            config.replication_factor or 1
        ):
            copies -= 1
        elif code in _BAD_SETTINGS and len(choices) > 1:
            first_refusal = first_refusal or text
            del choices[0]
        else:
            needs = "".join(f", {key}={value}" for key, value in settings.items())
            raise UserError(
                f"cannot create the topic {name}: {text.rstrip('.')}. Check replication_factor in "
                f"[kafka] and this user's rights, or create it with partitions={partitions}{needs}"
            )
    log.info("created the topic %s", name)
    if choices[0]:
        log.warning("%s has the cluster's own %s: %s", name, ", ".join(choices[0]), first_refusal)
    return True


def _settings(config: KafkaConfig, role: str) -> dict[str, object]:
    retained = config.partials_retention_mb << 20
    settings: dict[str, object] = {"max.message.bytes": config.max_message_bytes}
    if role in INTERNAL:
        settings["segment.bytes"] = config.segment_bytes
        settings["cleanup.policy"] = "compact" if role == "state" else "delete"
    if role == "partials":
        settings |= {"retention.bytes": retained, "retention.ms": 30 * DAY}
    return settings


def _create_own(
    clients: Clients,
    admin: AdminClient,
    has_run: Callable[[], bool],
    on_new_partials: Callable[[int], None],
    recreated: list[str],
) -> None:
    config = clients.config
    existing = admin.list_topics(timeout=_TIMEOUT_S).topics
    missing = [role for role in INTERNAL + OUTPUTS if config.topic(role) not in existing]
    were_deleted = bool(missing) and has_run()
    left = [len(existing[config.topic(r)].partitions) for r in INTERNAL if r not in missing]
    shards = max(left, default=0) or config.merge_partitions
    for role in missing:
        name, partitions = config.topic(role), shards if role in INTERNAL else 1
        if _create(config, admin, name, partitions, _settings(config, role)) and were_deleted:
            recreated.append(name)
            lost = _LOST_WITH.get(role, "the messages that it held are lost")
            log.error("%s had been deleted and is made again: %s", name, lost)
            if role == "partials":
                on_new_partials(shards)


def _inspect(config: KafkaConfig, admin: AdminClient, recreated: list[str]) -> ServiceTopics:
    if config.security.protocol != "PLAINTEXT":
        _check_group(admin, config.merge_group)
    names = [config.topic(role) for role in INTERNAL + OUTPUTS]
    ids, changelog = identify(admin, names), config.topic("state")
    shards = len(admin.list_topics(changelog, timeout=_TIMEOUT_S).topics[changelog].partitions)
    if len(ids) < len(names) or not shards:  # This broker has yet to hear of them.
        raise KafkaException(KafkaError(KafkaError.UNKNOWN_TOPIC_OR_PART))
    report = topic_checks.check(config, admin)
    for finding in report.findings:
        if not finding.fatal:
            log.warning("%s", finding.message)
    if problems := [finding.message for finding in report.findings if finding.fatal]:
        raise UserError(". ".join(problems))
    return ServiceTopics(shards, ids[changelog], ids, report.output_limit, recreated)


def _check_group(admin: AdminClient, group: str) -> None:
    """Without the right to its group, Faust would wait and never say why."""
    error = admin.describe_consumer_groups([group], request_timeout=_TIMEOUT_S)[group].exception()
    if error and error.args[0].code() == KafkaError.GROUP_AUTHORIZATION_FAILED:
        raise UserError(f"Kafka does not let this user read the consumer group {group}. Add an ACL")
