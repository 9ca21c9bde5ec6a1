"""The broker, this user's rights, and the topics' settings."""

import time
from collections.abc import Iterator, Sequence
from typing import Any

from confluent_kafka import KafkaError, KafkaException, TopicCollection
from confluent_kafka.admin import (
    AclOperation,
    AdminClient,
    ClusterMetadata,
    ConfigResource,
    ResourceType,
)
from confluent_kafka.cimpl import NewTopic

from consumers.core.errors import UserError, printable
from consumers.core.units import HOUR, Duration, counted
from consumers.flows.format import Flows
from consumers.runtime.kafka import topic_checks
from consumers.runtime.kafka.clients import Clients
from consumers.runtime.plan import Stream
from consumers.service.doctor.findings import Finding

TIMEOUT_S = 10
_CONNECT_S = 6
_FLOW_WORDS = ("flow", "acct", "ipfix")
_READ, _WRITE = AclOperation.READ, AclOperation.WRITE


def connect(clients: Clients, admin: AdminClient) -> ClusterMetadata:
    """Raises UserError, with the cause as far as it is known."""
    deadline_s = time.monotonic() + _CONNECT_S
    while time.monotonic() < deadline_s:
        try:
            return admin.list_topics(timeout=2)
        except KafkaException:
            admin.poll(0)
            clients.raise_if_refused()
    raise UserError(clients.cannot_reach())


def check_cluster(
    clients: Clients, admin: AdminClient, cluster: ClusterMetadata, streams: Sequence[Stream]
) -> Iterator[Finding]:
    config = clients.config
    yield Finding("ok", f"{counted(len(cluster.brokers), 'broker')}, by {config.security.protocol}")
    try:
        admin.describe_cluster(request_timeout=TIMEOUT_S).result()
    except KafkaException as error:
        if error.args[0].code() < 0:  # The client's own errors are below 0.
            brokers = ", ".join(f"{b.host}:{b.port}" for b in cluster.brokers.values())
            raise UserError(
                f"the brokers advertise {printable(brokers, 300)}, which cannot be reached from "
                "here. Correct their advertised.listeners"
            ) from None
    groups = [config.merge_group, *(config.ingest_group(stream.name) for stream in streams)]
    own = [config.topic(role) for role in topic_checks.INTERNAL + topic_checks.OUTPUTS]
    missing = [name for name in own if name not in cluster.topics]
    problems = [
        *_group_rights(admin, groups),
        *_topic_rights(admin, [name for name in own if name not in missing], [_READ, _WRITE]),
        *_right_to_create(admin, missing, config.replication_factor),
    ]
    yield from problems
    if not problems:
        to_make = f"; the first run creates {counted(len(missing), 'topic')}" * bool(missing)
        yield Finding("ok", f"this user may use the groups and topics {config.prefix}.*{to_make}")
    findings = topic_checks.check(config, admin).findings
    yield from (Finding("problem" if f.fatal else "warning", f.message) for f in findings)
    if len(missing) < len(own) and not findings:
        yield Finding("ok", f"the topics {config.prefix}.* have the right settings")


def check_source(admin: AdminClient, cluster: ClusterMetadata, stream: Stream) -> Iterator[Finding]:
    topic = stream.topic
    if problems := list(_topic_rights(admin, [topic], [_READ])):
        yield from problems
    elif topic not in cluster.topics:
        likely = sorted(n for n in cluster.topics if any(w in n.lower() for w in _FLOW_WORDS))
        text = f"the topic {topic} does not exist. Start the collector, or name its topic"
        if likely and isinstance(stream.format, Flows):
            yield Finding("problem", f"{text}: {', '.join(likely[:5])}?", f'topic = "{likely[0]}"')
        else:
            yield Finding("problem", text)
    else:
        yield from _source_settings(admin, stream)


def _source_settings(admin: AdminClient, stream: Stream) -> Iterator[Finding]:
    resource = ConfigResource(ResourceType.TOPIC, stream.topic)
    future = admin.describe_configs([resource], request_timeout=TIMEOUT_S)[resource]
    if future.exception():  # The service needs no right to see them.
        return
    settings = {name: entry.value for name, entry in future.result().items() if entry.value}
    if "compact" in settings.get("cleanup.policy", ""):
        text = f"{stream.topic} is compacted, which drops records. Set cleanup.policy=delete on it"
        yield Finding("warning", text)
    # After a restart, open panes are read again.
    needed_ms = max(HOUR, *(2 * getattr(monitor, "pane_ms", 0) for monitor in stream.monitors))
    if 0 <= (kept_ms := int(settings.get("retention.ms", -1))) < needed_ms:
        yield Finding(
            "warning",
            f"{stream.topic} keeps records for {Duration(kept_ms)}, so a pause may lose some. Set "
            f"retention.ms={needed_ms} or more on it",
        )


def _group_rights(admin: AdminClient, groups: list[str]) -> Iterator[Finding]:
    futures = admin.describe_consumer_groups(
        groups, include_authorized_operations=True, request_timeout=TIMEOUT_S
    )
    for name, future in futures.items():
        yield from _lacking(f"the group {name}", future, [_READ])


def _topic_rights(
    admin: AdminClient, names: list[str], needed: list[AclOperation]
) -> Iterator[Finding]:
    if names:
        futures = admin.describe_topics(
            TopicCollection(names), include_authorized_operations=True, request_timeout=TIMEOUT_S
        )
        for name, future in futures.items():
            yield from _lacking(f"the topic {name}", future, needed)


def _lacking(resource: str, description: Any, needed: list[AclOperation]) -> Iterator[Finding]:
    refusals = KafkaError.TOPIC_AUTHORIZATION_FAILED, KafkaError.GROUP_AUTHORIZATION_FAILED
    if error := description.exception():
        if error.args[0].code() < 0:
            raise error
        lacking = needed if error.args[0].code() in refusals else []
    else:
        allowed = description.result().authorized_operations  # None from an old broker.
        lacking = [right for right in needed if allowed and right not in allowed]
    if lacking:
        rights = " and ".join(right.name.title() for right in lacking)
        yield Finding("problem", f"this user lacks {rights} on {resource}. Add an ACL")


def _right_to_create(admin: AdminClient, names: list[str], copies: int | None) -> Iterator[Finding]:
    if not names:
        return
    topics = [NewTopic(name, 1, copies or -1) for name in names]
    futures = admin.create_topics(topics, validate_only=True, request_timeout=TIMEOUT_S)
    errors = {name: error.args[0] for name, f in futures.items() if (error := f.exception())}
    # With no factor in the config, a worker lowers it until the cluster agrees.
    harmless = (
        KafkaError.TOPIC_ALREADY_EXISTS,
        None if copies else KafkaError.INVALID_REPLICATION_FACTOR,
    )
    if refused := [name for name, error in errors.items() if error.code() not in harmless]:
        cause = printable(errors[refused[0]].str(), 300).rstrip(".")
        yield Finding(
            "problem",
            f"cannot create {', '.join(refused)}: {cause}. Check replication_factor in [kafka], "
            "and that this user has Create, Read and Write on them",
        )
