"""A second installation with all that the first has in Kafka, which reads the same input topics."""

from confluent_kafka import ConsumerGroupTopicPartitions
from confluent_kafka.admin import ConfigResource, ConfigSource

from tests.upgrade.observed import all_messages

# Workers write these in the opposite order, after which they commit offsets. So a write that is
# still on its way cannot leave the copy with an effect that lacks its cause.
_TOPICS = ("state", "history", "estimates", "alerts", "dead-letters", "partials")


def copy_installation(site, to):
    """No worker of `site` may be running."""
    to.config, admin = site.config, site.admin
    groups = [group.group_id for group in admin.list_consumer_groups().result().valid]
    offsets = {}
    for group in (group for group in groups if group.startswith(site.prefix)):
        asked = admin.list_consumer_group_offsets([ConsumerGroupTopicPartitions(group)])
        offsets[group.replace(site.prefix, to.prefix)] = asked[group].result().topic_partitions
    existing = admin.list_topics(timeout=30).topics
    names = {f"{site.prefix}.{name}": f"{to.prefix}.{name}" for name in _TOPICS}
    for name, new_name in names.items():
        if name in existing:
            _copy_topic(site, name, len(existing[name].partitions), to, new_name)
    for group, places in offsets.items():
        moved = [
            type(at)(names.get(at.topic, at.topic), at.partition, at.offset, at.metadata or "")
            for at in places
        ]
        if moved:
            request = ConsumerGroupTopicPartitions(group, moved)
            done = admin.alter_consumer_group_offsets([request])[group].result()
            assert not any(at.error for at in done.topic_partitions)


def _copy_topic(site, name, partitions, to, new_name):
    [described] = site.admin.describe_configs([ConfigResource("topic", name)]).values()
    own = ConfigSource.DYNAMIC_TOPIC_CONFIG.value
    settings = {
        key: entry.value for key, entry in described.result().items() if entry.source == own
    }
    to.create_topic(partitions, new_name, **settings)
    counts = [0] * partitions
    for message in all_messages(site, name):
        number = message.partition()
        assert message.offset() == counts[number], f"{name} has a gap, so its offsets would move"
        counts[number] += 1
        details = {"timestamp": message.timestamp()[1], "headers": message.headers() or []}
        to.producer.produce(new_name, message.value(), message.key(), number, **details)
    assert to.producer.flush(120) == 0
