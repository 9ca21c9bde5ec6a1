"""Catching up, falling behind, and running out of room."""

import resource

import numpy as np
from confluent_kafka import TopicPartition

from consumers.core.units import iso_time
from tests.support.traffic import QUICK, START_MS, check_top_talkers, flow_config, flows


def test_a_day_of_backlog_on_partitions_of_very_different_sizes(site):
    made = flows(60_000, 86_400)
    # Read at one rate, the small partitions reach the evening while the large is in the morning.
    shares = np.random.default_rng(0).choice(3, len(made), p=[0.9, 0.09, 0.01])
    lines = np.array(made.to_json(), object)
    site.configure(flow_config("5m", QUICK))
    site.create_topic(3)
    for partition in range(3):
        site.produce(lines[shares == partition], partition=partition)
    worker = site.start()
    check_top_talkers(site.wait_for_records("top", len(made)), made, 300_000)
    assert worker.metric("late_records_total") == 0


def test_records_that_retention_deleted_are_reported(site):
    made = flows(6000, 60)
    lines = made.to_json()
    first, resumed = made.time_ms.searchsorted([START_MS + 15_000, START_MS + 35_000]).tolist()
    site.configure(flow_config(stream='grace = "1s"\nidle = "1h"'))
    site.create_topic(1)
    site.produce(lines[:first])
    worker = site.start()
    site.wait_for(lambda: site.finals("top"), "the first window")
    worker.stop()
    site.produce(lines[first:])
    cut = TopicPartition(site.topic, 0, resumed)
    site.admin.delete_records([cut])[cut].result()

    site.configure(flow_config(stream=QUICK))
    worker = site.start()
    site.wait_for(
        lambda: site.finals("top")[-1]["window_end"] == iso_time(START_MS + 60_000), "the end"
    )
    marked = [result["window_start"] for result in site.finals("top") if result.get("incomplete")]
    assert iso_time(START_MS + 30_000) in marked
    assert set(marked) <= {iso_time(START_MS + offset) for offset in (10_000, 30_000)}
    assert worker.metric("lost_messages_total", topic=site.topic) >= resumed - first
    assert "retention deleted" in worker.log


def test_ingest_waits_for_a_merge_stage_that_is_not_running(site):
    made = flows(120_000, 300)
    lines = made.to_json()
    site.configure(
        flow_config("1s", 'grace = "0s"\nidle = "1h"', extra="[kafka]\npartials_retention_mb = 32")
    )
    site.create_topic(1)
    site.produce(lines[:100_000])
    ingest = site.start("ingest")
    site.wait_for(lambda: ingest.metric("ingest_paused") == 1, "the pause")
    site.produce(lines[100_000:])
    site.wait_for(lambda: ingest.metric("lag_messages") >= 20_000, "lag in place of growth")
    assert ingest.get("/healthz")[0] == 200

    site.produce(flows(5, 1, START_MS + 400_000).to_json())
    site.start("merge")
    check_top_talkers(site.wait_for_records("top", len(made)), made, 1000)
    assert ingest.metric("lost_messages_total") == 0


def test_a_state_directory_that_cannot_grow_stops_the_worker_and_loses_nothing(site):
    made = flows(20_000, 200)
    site.configure(flow_config(stream=QUICK))
    site.create_topic(2)
    worker = site.start().wait_ready()
    # As on a full disk, every write past this size now fails. It needs no mount, and so no root.
    resource.prlimit(worker.process.pid, resource.RLIMIT_FSIZE, (100_000, 100_000))
    site.produce(made.to_json())
    assert worker.process.wait(120) == 1
    worker.killed = True
    assert "cannot write to the state directory" in worker.log
    assert "Traceback" not in worker.log

    site.start()
    check_top_talkers(site.wait_for_records("top", len(made)), made, 10_000)
