"""What the service's own topics must be like, and what to change where they are not."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

from confluent_kafka import KafkaError, KafkaException
from confluent_kafka.admin import AdminClient, ClusterMetadata, ConfigResource, ResourceType

from consumers.core.config.kafka import SMALLEST_MESSAGE_LIMIT, KafkaConfig
from consumers.core.units import DAY

INTERNAL = ("partials", "state")
OUTPUTS = ("estimates", "alerts", "dead-letters")
USUAL_REPLICAS = 3
_TIMEOUT_S = 10


class TopicFinding(NamedTuple):
    topic: str
    setting: str
    fatal: bool  # A worker does not start. Otherwise it is a warning.
    message: str  # Names the topic, the setting and the remedy.


class TopicReport(NamedTuple):
    findings: list[TopicFinding]
    output_limit: int  # The largest message that the estimates and alerts topics take.


def check(config: KafkaConfig, admin: AdminClient) -> TopicReport:
    """Inspect those of the topics that exist, changing nothing. Raises KafkaException."""
    cluster = admin.list_topics(timeout=_TIMEOUT_S)
    roles = {config.topic(r): r for r in INTERNAL + OUTPUTS if config.topic(r) in cluster.topics}
    findings = [*_check_partitions(config, cluster), *check_replicas(config, cluster)]
    output_limit, hidden = config.max_message_bytes, []
    resources = [ConfigResource(ResourceType.TOPIC, name) for name in roles]
    futures = admin.describe_configs(resources, request_timeout=_TIMEOUT_S) if resources else {}
    for resource, future in futures.items():
        try:
            settings = {name: entry.value for name, entry in future.result().items() if entry.value}
        except KafkaException as error:
            code = error.args[0].code()
            if (
                code < 0 or code == KafkaError.UNKNOWN_TOPIC_OR_PART
            ):  # Negative codes are the client's own errors.
                raise
            hidden.append(resource.name)
            continue
        findings += _check_settings(config, roles[resource.name], settings)
        if roles[resource.name] in ("estimates", "alerts"):
            output_limit = min(output_limit, int(settings.get("max.message.bytes", output_limit)))
    if hidden:
        message = f"cannot check the settings of {', '.join(hidden)}. Allow DescribeConfigs on them"
        findings.append(TopicFinding(hidden[0], "DescribeConfigs", False, message))
    return TopicReport(findings, output_limit)


def missing_replicas(config: KafkaConfig, cluster: ClusterMetadata) -> dict[str, int]:
    """How many more replicas each topic should have."""
    # A broker that is down is not listed, but is still named by the partitions that it holds.
    partitions = [p for topic in cluster.topics.values() for p in topic.partitions.values()]
    brokers = {*cluster.brokers, *(broker for p in partitions for broker in p.replicas)}
    wanted = config.replication_factor or min(len(brokers), USUAL_REPLICAS)
    return {
        name: max(0, *(wanted - len(p.replicas) for p in topic.partitions.values()))
        for name in map(config.topic, INTERNAL + OUTPUTS)
        if (topic := cluster.topics.get(name)) and topic.partitions
    }


def check_replicas(config: KafkaConfig, cluster: ClusterMetadata) -> Iterator[TopicFinding]:
    for name, missing in missing_replicas(config, cluster).items():
        if missing:
            has = min(len(p.replicas) for p in cluster.topics[name].partitions.values())
            message = (
                f"{name} has a replication factor of {has}, not {has + missing}. Add replicas with "
                f"kafka-reassign-partitions.sh, or set replication_factor = {has} in [kafka]"
            )
            yield TopicFinding(name, "replication.factor", False, message)


def _check_partitions(config: KafkaConfig, cluster: ClusterMetadata) -> Iterator[TopicFinding]:
    partials, changelog = map(config.topic, INTERNAL)
    counts = [len(t.partitions) for n in (partials, changelog) if (t := cluster.topics.get(n))]
    if len(set(counts)) == 2 and all(counts):
        message = (
            f"{partials} has {counts[0]} partitions and {changelog} has {counts[1]}, but they must "
            "be equal. Delete both topics, or choose another prefix"
        )
        yield TopicFinding(changelog, "partitions", True, message)


def _check_settings(
    config: KafkaConfig, role: str, settings: Mapping[str, str]
) -> Iterator[TopicFinding]:
    topic = config.topic(role)

    def finding(
        setting: str, harm: str, wanted: object, *, fatal: bool, other: str = ""
    ) -> TopicFinding:
        found = f"{topic} has {setting}={settings[setting]}, so {harm}"
        return TopicFinding(
            topic, setting, fatal, f"{found}. Set {setting}={wanted} on the topic{other}"
        )

    def is_below(setting: str, least: float) -> bool:
        return 0 <= int(settings.get(setting, -1)) < least

    policy = settings.get("cleanup.policy", "")
    if role == "state" and "delete" in policy:
        expires = is_below("retention.ms", 2**62) or is_below("retention.bytes", 2**62)
        harm = "retention deletes state" if expires else "it may grow without end"
        yield finding("cleanup.policy", harm, "compact", fatal=expires)
    if role == "partials":
        if "compact" in policy:
            yield finding("cleanup.policy", "it refuses partials", "delete", fatal=True)
        harm, retained = "it may delete unread partials", config.partials_retention_mb << 20
        if is_below("retention.bytes", retained):
            other = ", or lower partials_retention_mb in [kafka]"
            yield finding("retention.bytes", harm, retained, fatal=False, other=other)
        if is_below("retention.ms", DAY):
            yield finding("retention.ms", harm, 30 * DAY, fatal=False)
    needed = SMALLEST_MESSAGE_LIMIT if role == "dead-letters" else config.max_message_bytes
    if is_below("max.message.bytes", needed):
        limit = int(settings["max.message.bytes"])
        fatal = role in INTERNAL or limit < SMALLEST_MESSAGE_LIMIT
        harm = "it refuses large messages" if fatal else "larger results are truncated"
        other = f", or max_message_bytes = {limit} in [kafka]" * (limit >= SMALLEST_MESSAGE_LIMIT)
        yield finding("max.message.bytes", harm, needed, fatal=fatal, other=other)
