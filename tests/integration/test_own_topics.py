"""The service's own topics: made beforehand, refused, limited to 1 MB, and deleted."""

import json
import random
import signal
import threading

import pytest
from confluent_kafka.admin import AdminClient, NewTopic

from consumers.core.config.kafka import KafkaConfig
from consumers.core.errors import UserError
from consumers.core.metrics import Metrics, by_label
from consumers.runtime.kafka import topic_checks, topics
from consumers.runtime.kafka.clients import Clients
from consumers.runtime.kafka.topic_watch import TopicWatch
from deploy.kafka.cluster import LocalCluster
from tests.support.tools import new_broker, wait_until
from tests.support.traffic import START_MS, flow_config, flows

LARGE = {"max_message_bytes": 16 << 20}
SLIDING = flow_config("20s", 'grace = "1s"\nidle = "1h"', 'step = "10s"')


def clients_of(site, **settings):
    return Clients(KafkaConfig(bootstrap=site.bootstrap, prefix=site.prefix, **settings))


def prepare(clients):
    return topics.prepare(clients, threading.Event(), lambda: None)


def delete(site, *roles):
    for future in site.admin.delete_topics([f"{site.prefix}.{role}" for role in roles]).values():
        future.result()


def records(site):
    return {result["window_start"][-3:-1]: result for result in site.finals("top")}


@pytest.mark.parametrize(
    ("role", "settings", "remedy"),
    [
        ("state", LARGE, "Set cleanup.policy=compact"),
        ("state", {**LARGE, "cleanup_policy": "compact,delete"}, "Set cleanup.policy=compact"),
        ("partials", {**LARGE, "cleanup_policy": "compact"}, "Set cleanup.policy=delete"),
        ("partials", {}, "Set max.message.bytes=16777216 .* max_message_bytes = 1048588"),
    ],
)
def test_a_topic_that_cannot_serve_is_refused_with_the_remedy(site, role, settings, remedy):
    site.create_topic(2, f"{site.prefix}.{role}", **settings)
    with pytest.raises(UserError, match=f"^{site.prefix}.{role} has .*{remedy}"):
        prepare(clients_of(site))


def test_lesser_faults_are_warnings(site):
    site.create_topic(2, f"{site.prefix}.partials", **LARGE, retention_ms=1000, retention_bytes=99)
    site.create_topic(1, f"{site.prefix}.estimates")
    clients = clients_of(site)
    layout = prepare(clients)
    assert (layout.shards, layout.output_limit) == (2, 1048588)
    findings = topic_checks.check(clients.config, site.admin).findings
    assert {(f.topic.split(".")[1], f.setting, f.fatal) for f in findings} == {
        ("partials", "retention.ms", False),
        ("partials", "retention.bytes", False),
        ("estimates", "max.message.bytes", False),
    }


def test_only_the_setting_that_the_cluster_refuses_is_left_out(site, caplog):
    clients, name = clients_of(site), f"{site.prefix}.partials"
    topics.create(clients, site.admin, {name: (1, {"segment.bytes": 1, "retention.ms": 5})})
    assert f"{name} has the cluster's own segment.bytes: " in caplog.text
    with pytest.raises(UserError, match=r"create it with partitions=1, cleanup.policy=shred"):
        topics.create(clients, site.admin, {name + "2": (1, {"cleanup.policy": "shred"})})


def test_large_partials_state_and_results_pass_a_limit_of_one_megabyte(site):
    site.configure("""
[kafka]
max_message_bytes = 1000000
compression = "none"
rack = "a"

[[streams]]
name = "events"
topic = "$TOPIC"
format = "json"
time = "t"
grace = "1s"
idle = "2s"

[[monitors]]
name = "wide"
kind = "heavy_hitters"
key = ["name"]
epsilon = 0.0009
top = 1000
window = "10s"
""")
    site.create_topic(1)
    made = [random.Random(n).randbytes(510).hex() for n in range(1000)]
    site.produce(json.dumps({"t": START_MS, "name": name}).encode() for name in made)
    worker = site.start()
    (result,) = site.wait_for_records("wide", len(made))
    assert (result["records"], result["truncated"]) == (len(made), True)
    assert 800 < len(result["items"]) < 1000
    assert {item["key"]["name"] for item in result["items"]} < set(made)
    assert worker.metric("partial_bytes_total") > 1_000_000
    assert worker.stop() == 0

    again = site.start(state="empty").wait_ready()
    status, answer = again.get(
        "/api/v1/monitors/wide/range?start=2026-01-01T00:00:00Z&end=2026-01-01T00:00:10Z"
    )
    assert status == 200, answer
    assert f'"records":{len(made)}' in answer.replace(" ", "")


def test_deleted_topics_are_made_again_under_both_roles(site):
    site.configure(SLIDING)
    site.create_topic(2)
    workers = [site.start("ingest"), site.start("merge")]

    def send(first_s, seconds):
        site.produce(flows(100 * seconds, seconds, START_MS + first_s * 1000).to_json())

    def delete_and_wait(*roles):
        before = [worker.log.count("a topic was deleted") for worker in workers]
        delete(site, *roles)
        for worker, count in zip(workers, before, strict=True):
            site.wait_for(lambda w=worker, n=count: w.log.count("a topic was deleted") > n, "it")
        for worker in workers:
            site.wait_for(
                lambda w=worker: w.log.endswith("\n") and w.get("/readyz")[0] == 200, "it"
            )

    for worker in workers:
        worker.wait_ready()
    delete_and_wait("estimates")
    send(0, 15)
    site.wait_for(lambda: "50" in records(site), "the first window")
    delete_and_wait("state", "alerts", "dead-letters")
    send(15, 10)
    exact = site.wait_for(lambda: records(site).get("00"), "a window rebuilt from the partials")
    assert "incomplete" not in exact
    assert exact["records"] == pytest.approx(2000, abs=100)

    delete_and_wait("partials")
    send(25, 10)
    flagged = site.wait_for(lambda: records(site).get("10"), "a window across the loss")
    assert flagged["incomplete"]
    assert flagged["records"] == pytest.approx(2000, abs=100)  # The state was kept.
    assert sum(worker.metric("recreated_topics_total") for worker in workers) == 1


def test_all_topics_deleted_while_stopped(site):
    site.configure(SLIDING)
    site.create_topic(2)
    site.produce(flows(1500, 15).to_json())
    worker = site.start()
    site.wait_for(lambda: site.finals("top"), "the first window")
    worker.stop()
    delete(site, "partials", "state", "alerts")
    site.produce(flows(1000, 10, START_MS + 15_000).to_json())
    worker = site.start()
    assert site.wait_for(lambda: records(site).get("00"), "a window across the loss")["incomplete"]
    assert f"{site.prefix}.alerts had been deleted and is made again" in worker.log


@pytest.mark.kafka
def test_topics_made_while_a_broker_is_down(caplog):
    with new_broker(kind=LocalCluster) as cluster:
        admin = AdminClient({"bootstrap.servers": cluster.bootstrap, "log_level": 0})

        def brokers():
            return len(admin.list_topics(timeout=30).brokers)

        wait_until(lambda: brokers() == 3, "all brokers")
        admin.create_topics([NewTopic("sketchwatch.alerts", 1, 2)])["sketchwatch.alerts"].result()
        cluster.brokers[3].stop(signal.SIGTERM)
        wait_until(lambda: brokers() == 2, "the broker to be missed")
        clients, metrics, stop = (
            Clients(KafkaConfig(bootstrap=cluster.bootstrap)),
            Metrics(),
            threading.Event(),
        )
        watch = threading.Thread(
            target=TopicWatch(clients, prepare(clients), metrics).run, args=[stop]
        )
        watch.start()
        try:
            wait_until(lambda: len(by_label(metrics.missing_replicas, "topic")) == 5, "the gauge")
        finally:
            stop.set()
            watch.join()
        made = admin.list_topics(timeout=30).topics["sketchwatch.state"]
    assert {len(partition.replicas) for partition in made.partitions.values()} == {3}
    short = {name: n for name, n in by_label(metrics.missing_replicas, "topic").items() if n}
    assert short == {"sketchwatch.alerts": 1}
    assert "sketchwatch.alerts has a replication factor of 2, not 3. Add replicas" in caplog.text
