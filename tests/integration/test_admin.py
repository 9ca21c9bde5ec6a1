from confluent_kafka import ConsumerGroupTopicPartitions, TopicPartition

from consumers.config.kafka import KafkaConfig
from consumers.kafka.clients import Clients
from tests.support.tools import wait_until


def test_a_groups_offsets_are_read_without_joining_it(site):
    site.create_topic(2)
    clients, group = Clients(KafkaConfig(bootstrap=site.bootstrap)), f"{site.prefix}.merge"
    member, admin = clients.consumer(group), clients.admin()

    def offsets():
        partitions = [TopicPartition(site.topic, number) for number in (0, 1)]
        request = ConsumerGroupTopicPartitions(group, partitions)
        future = admin.list_consumer_group_offsets([request], request_timeout=5)[group]
        return not future.exception() and [
            max(p.offset, 0) for p in future.result().topic_partitions
        ]

    assert wait_until(offsets, "the coordinator") == [0, 0]
    member.commit(offsets=[TopicPartition(site.topic, 1, 42)], asynchronous=False)
    assert offsets() == [0, 42]
    assert admin.describe_consumer_groups([group])[group].result().members == []
    member.close()
