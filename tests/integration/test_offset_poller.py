import threading
from contextlib import closing

from confluent_kafka import TopicPartition

from consumers.core.config.kafka import KafkaConfig
from consumers.runtime.ingest.offset_poller import OffsetPoller
from consumers.runtime.kafka.clients import Clients
from tests.support.tools import wait_until


def test_the_merge_groups_offsets_are_read_without_joining_it(site):
    config, stop = KafkaConfig(bootstrap=site.bootstrap, prefix=site.prefix), threading.Event()
    clients, group, partials = Clients(config), config.merge_group, config.topic("partials")
    site.create_topic(1)
    site.create_topic(2, partials)
    poller = OffsetPoller(clients, site.topic, 2, stop)
    poller.thread.start()
    try:
        assert wait_until(lambda: poller.snapshot.merged, "the coordinator") == {0: 0, 1: 0}
        with closing(clients.consumer(group)) as member:
            member.commit(offsets=[TopicPartition(partials, 1, 42)], asynchronous=False)
        wait_until(lambda: poller.snapshot.merged == {0: 0, 1: 42}, "the commit")
        assert site.admin.describe_consumer_groups([group])[group].result().members == []
    finally:
        stop.set()
        poller.thread.join()
