"""`doctor`, and the list of routers across workers, on real Kafka."""

import json
import tomllib

import numpy as np
import pytest

from consumers.core.units import HOUR, MINUTE, iso_time, now_ms
from consumers.service.doctor.checkup import examine
from consumers.service.doctor.records import flush_period_ms
from deploy.kafka.launcher import free_port
from tests.support.pipeline import make_plan
from tests.support.tools import cli
from tests.support.traffic import flow_config

pytestmark = pytest.mark.kafka


def flow(router, time_ms, **fields):
    record = {"sampler_address": router, "time_received_ns": time_ms * 10**6, "bytes": 90}
    return json.dumps(record | {"src_addr": "192.0.2.5", "dst_addr": "192.0.2.6"} | fields).encode()


def findings(site, stream="", kafka=""):
    text = f'[kafka]\nbootstrap = "{site.bootstrap}"\nprefix = "{site.prefix}"\n{kafka}\n'
    text += f'[[streams]]\nname = "flows"\ntopic = "{site.topic}"\n{stream}'
    return [finding for _, finding in examine(make_plan(text))]


def one(found, words):
    (finding,) = (finding for finding in found if words in finding.text)
    return finding


def test_doctor_describes_a_topic_changes_nothing_and_gives_lines_that_work(site):
    site.create_topic(2, retention_ms=30 * MINUTE)
    for minutes in (6, 4, 2, 0):
        at_ms = now_ms() - minutes * MINUTE
        values = [flow("198.51.100.1", at_ms, sampling_rate=4096)] * 30
        site.produce([*values, *[flow("198.51.100.2", at_ms - 40_000)] * 10], timestamp=at_ms)
    done = cli("doctor", "--bootstrap", site.bootstrap, "--topic", site.topic, env=site.env)
    assert done.returncode == 0, done.stdout + done.stderr
    for words in (
        "the format is goflow2 JSON: 160 records",
        "router 198.51.100.1: 75% of flows, samples 1 in 4,096, on time",
        "router 198.51.100.2: it states no sampling rate",
        "flushes every 2m",
        "keeps records for 30m",
    ):
        assert words in done.stdout
    lines = done.stdout[done.stdout.index("# Add to") :].replace("# default_", "default_")
    (stream,) = tomllib.loads(lines)["streams"]
    assert (stream["topic"], stream["grace"]) == (site.topic, "50s")
    again = findings(site, lines[lines.index("grace") :])
    assert one(again, "router 198.51.100.2").text.count("1 in 1,000 by the config")
    assert one(again, "in order").level == "ok"
    assert [n for n in site.admin.list_topics(timeout=30).topics if site.prefix in n] == [
        site.topic
    ]
    groups = site.admin.list_consumer_groups().result().valid
    assert not [group for group in groups if site.prefix in group.group_id]


def test_doctor_names_what_would_stop_the_service(site):
    site.create_topic(1, f"{site.prefix}.partials", cleanup_policy="compact")
    found = findings(site, kafka="replication_factor = 50")
    for words in ("does not exist", "cleanup.policy=compact", "cannot create"):
        assert one(found, words).level == "problem"
    site.create_topic(1)
    assert one(findings(site), "has no messages").level == "warning"
    record = {"ip_src": "192.0.2.5", "bytes": 9, "stamp_updated": iso_time(now_ms() + 2 * HOUR)}
    site.produce([json.dumps(record).encode()] * 3)
    wrong = one(findings(site, 'format = "goflow2"'), "cannot be read")
    assert (wrong.level, wrong.stream_line) == ("problem", 'format = "pmacct"')
    ahead = one(findings(site), "2h ahead of Kafka's clock")
    assert (ahead.level, "timezone" in ahead.stream_line) == ("problem", True)


def test_doctor_says_that_nothing_listens():
    done = cli("doctor", "--bootstrap", f"127.0.0.1:{free_port()}")
    assert (done.returncode, "problem  cannot reach Kafka" in done.stdout) == (1, True)


def test_steady_or_irregular_arrivals_have_no_flush_period():
    assert flush_period_ms(np.tile([7, 2, *[0] * 58], 3)) == 5 * MINUTE
    for arrivals in (np.ones(190), np.zeros(0), np.random.default_rng(0).random(190) < 0.1):
        assert flush_period_ms(arrivals) is None


def test_a_merge_worker_lists_the_routers_of_all_ingest_workers(site):
    site.create_topic(2)
    site.configure(flow_config())
    merge, *ingests = (site.start(role) for role in ("merge", "ingest", "ingest"))

    def has_a_partition_each():
        lags = ([s for s in w.samples() if s.name == "sketchwatch_lag_messages"] for w in ingests)
        return list(map(len, lags)) == [1, 1]

    def routers():
        status, body = merge.get("/api/v1/routers")
        return {r["address"]: r["flows"] for r in json.loads(body)["routers"]} if status else {}

    site.wait_for(has_a_partition_each, "the partitions to be shared")
    site.produce([flow("198.51.100.1", now_ms())] * 10 + [flow("2001:db8::7", now_ms())])
    site.wait_for(lambda: routers() == {"198.51.100.1": 10, "2001:db8::7": 1}, "the routers")
    for worker in ingests:
        assert worker.metric("router_flows_total", router="198.51.100.1") == 5
        assert "router 198.51.100.1: it states no sampling rate" in worker.log
