"""The running service under bad input, odd topics and missing brokers."""

import json
import subprocess
import sys

from confluent_kafka import Producer
from confluent_kafka.admin import NewPartitions

from deploy.kafka.launcher import free_port
from tests.support.site import Worker
from tests.support.tools import SKETCHWATCH, wait_until
from tests.support.traffic import QUICK, START_MS, check_top_talkers, flow_config, flows


def test_bad_records_become_dead_letters_and_stop_nothing(site):
    made = flows(2000, 20)
    lines = made.to_json()
    site.configure(flow_config(stream=QUICK))
    site.create_topic(2)
    site.produce([b'{"bytes": 1', None, b"\xff\x1b[31m"], partition=1)
    site.produce(lines)
    worker = site.start()

    check_top_talkers(site.wait_for_records("top", 2000), made, 10_000)
    first, second = site.received("dead-letters")
    assert (first["topic"], first["partition"], first["offset"]) == (site.topic, 1, 0)
    assert first["value"] == '{"bytes": 1'
    assert first["reason"]
    assert (second["offset"], second["value_base64"]) == (2, "/xtbMzFt")
    assert worker.metric("rejected_records_total") == 2
    assert "\x1b" not in worker.log

    site.produce(lines[:3], partition=0)
    site.wait_for(lambda: worker.metric("late_records_total", monitor="top") == 3, "late records")
    # Something else that writes to the partials topic is passed over too.
    for partition in range(4):
        site.produce([b"not a partial"], f"{site.prefix}.partials", partition)
    site.produce(flows(100, 5, START_MS + 60_000).to_json())
    assert site.wait_for_records("top", 2100)[-1]["records"] == 100


def test_a_topic_that_appears_later_and_then_gains_partitions(site):
    made = flows(6000, 30)
    lines = made.to_json()
    site.configure(flow_config(stream=QUICK))
    worker = site.start()
    site.wait_for(lambda: "which does not exist" in worker.log, "word of the missing topic")
    assert worker.get("/readyz")[0] == 503
    site.create_topic(2)
    first = int(made.time_ms.searchsorted(START_MS + 10_000))
    site.produce(lines[:first])
    site.wait_for_records("top", first)

    site.admin.create_partitions([NewPartitions(site.topic, 3)])[site.topic].result()
    site.wait_for(lambda: "partitions [0, 1, 2]" in worker.log, "the new partition")
    site.producer.list_topics(site.topic, timeout=30)
    for partition in range(3):
        site.produce(lines[first + partition :: 3], partition=partition)
    check_top_talkers(site.wait_for_records("top", 6000), made, 10_000)


def test_transactions_count_once_committed_and_their_markers_hold_nothing_up(site):
    made = flows(400, 10)
    site.configure(flow_config(stream=QUICK))
    site.create_topic(1)
    producer = Producer({**site.client, "transactional.id": site.prefix})
    producer.init_transactions(120)
    lines = made.to_json()
    for part, keep in ((lines[:200], True), (lines, False), (lines[200:], True), (lines, False)):
        producer.begin_transaction()
        for line in part:
            producer.produce(site.topic, line)
        producer.flush()
        (producer.commit_transaction if keep else producer.abort_transaction)(120)
    site.start()
    check_top_talkers(site.wait_for_records("top", 400), made, 10_000)


def test_csv_events_with_named_columns(site):
    site.configure(
        '[[streams]]\nname = "e"\ntopic = "$TOPIC"\nformat = "csv"\ntime = "ts"\nidle = "2s"\n'
        'columns = ["ts", "user", "status"]\n'
        '[[monitors]]\nname = "top"\nkind = "heavy_hitters"\nkey = ["user", "status"]'
    )
    site.create_topic(2)
    site.produce([b"1767225600,ann,200", b'1767225601,"b,c",404', b"1767225602,ann,200"])
    site.start()
    (result,) = site.wait_for_records("top", 3)
    assert [(item["key"], item["estimate"]) for item in result["items"]] == [
        ({"user": "ann", "status": 200}, 2),
        ({"user": "b,c", "status": 404}, 1),
    ]


def test_an_alert_stays_firing_through_a_kill_and_resolves_once(site):
    rule = '[[alerts]]\nname = "hog"\nmonitor = "top"\nabove = 1e9\n'
    rule += '[[alerts]]\nname = "quiet"\nsilent_for = "1h"'
    site.configure(flow_config(stream=QUICK, extra=rule))
    site.create_topic(2)
    hog = {"time_received_ns": START_MS * 10**6, "src_addr": "192.0.2.1", "bytes": 2 * 10**9}
    site.produce([json.dumps(hog).encode()])
    worker = site.start()
    site.wait_for_records("top", 1)
    assert worker.metric("alert_firing", alert="hog", key="192.0.2.1") == 1
    worker.kill()

    worker = site.start(state="elsewhere")
    site.wait_for(lambda: worker.metric("alerts_firing", alert="hog") == 1, "the restored alert")
    site.produce(flows(500, 20, START_MS + 10_000).to_json())
    site.wait_for_records("top", 501)
    site.wait_for(lambda: site.received("alerts")[-1]["state"] == "resolved", "the resolution")
    distinct = {json.dumps(alert): alert["state"] for alert in site.received("alerts")}
    assert list(distinct.values()) == ["firing", "resolved"]
    assert worker.metric("alert_firing") == 0
    assert worker.metric("estimate", key="192.0.2.1") == 0


def test_an_unreachable_broker_is_named_and_retried(tmp_path):
    nobody, port = f"127.0.0.1:{free_port()}", free_port()
    command = [*SKETCHWATCH, "run", "--bootstrap", nobody, "--listen", f"127.0.0.1:{port}"]
    worker = Worker(command, tmp_path / "log", port, cwd=tmp_path, stdin=subprocess.DEVNULL)
    try:
        wait_until(lambda: f"cannot reach Kafka at {nobody}" in worker.log, "the message")
        assert "retrying" in worker.log
        assert worker.get("/healthz")[0] == 200
        assert worker.get("/readyz") == (503, "start-up waits for Kafka\n")
    finally:
        status = worker.stop()
    assert status == 0
    assert "Traceback" not in worker.log


def test_healthz_fails_while_a_stage_is_stuck(site):
    stuck = (
        "import threading, consumers.runtime.worker_state, consumers.cli\n"
        "import consumers.events.windows.reader as r\n"
        "consumers.runtime.worker_state.STALLED_AFTER_S = 5\n"
        "r.WindowReader.read = lambda *_: threading.Event().wait()\n"
        "consumers.cli.main()"
    )
    site.configure(flow_config())
    site.create_topic(1)
    worker = site.start("ingest", program=[sys.executable, "-c", stuck]).wait_ready()
    site.wait_for(lambda: worker.get("/healthz")[0] == 200, "health")
    site.produce(flows(1, 1).to_json())
    site.wait_for(
        lambda: worker.get("/healthz") == (503, "ingest of flows has stalled\n"), "a stall"
    )
