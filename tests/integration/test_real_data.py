"""Public captures with known answers, through real Kafka and through replay."""

import json

from tests.support.tools import cli, replay

PMACCT = """
[[streams]]
name = "flows"
topic = "$TOPIC"
format = "pmacct"
timezone = "Europe/Prague"
"""

USERS = """
[[streams]]
name = "web"
topic = "$TOPIC"
format = "json"
time = "time"
idle = "2s"

[[monitors]]
name = "users"
kind = "distinct"
key = ["user"]
window = "7d"
"""


def of(monitor, results):
    return [result for result in results if result["monitor"] == monitor]


def test_backbone_capture(site, data):
    path = data / "flows/backbone.pmacct.jsonl"
    config = site.configure(PMACCT)
    site.create_topic(4)
    site.produce(path.read_bytes().splitlines())
    worker = site.start()
    replayed = replay("-c", config, path)

    (top,) = site.wait_for_records("top-sources", 3979)
    assert (top["records"], top["total"]) == (3979, 49_001_404)
    assert top["window_start"] == "2015-08-03T12:11:00Z"
    truth = {
        "34.58.245.46": 15_542_535,
        "df01:38ef:ff01:dc:ffff:ffff:ffff:ff13": 5_044_697,
        "78.145.151.205": 4_346_121,
    }
    for result in (top, *of("top-sources", replayed)):
        assert (result["records"], result["total"]) == (3979, 49_001_404)
        for item, (address, size) in zip(result["items"], truth.items(), strict=False):
            assert item["key"] == {"src_addr": address}
            assert item["lower"] <= size <= item["upper"]

    (distinct,) = site.wait_for_records("distinct-sources", 3979)
    (f2,) = site.wait_for_records("traffic-variance", 3979)
    assert abs(distinct["estimate"] / 2025 - 1) < 0.03
    assert abs(f2["estimate"] / 310_632_213_857_484 - 1) < 0.10
    assert [distinct] == of("distinct-sources", replayed)
    assert [f2] == of("traffic-variance", replayed)

    assert worker.metric("records_total") == 3979
    assert (
        worker.metric("estimate", monitor="top-sources", key="34.58.245.46")
        == top["items"][0]["estimate"]
    )
    assert worker.metric("state_bytes") > 0
    assert site.received("dead-letters") == []
    assert worker.stop() == 0


def test_goflow2_with_no_config_sent_to_a_running_service(site, data):
    path = data / "flows/office.goflow2.jsonl"
    site.create_topic(4, "flow-messages")
    site.start().wait_ready()
    assert cli("send", "--bootstrap", site.bootstrap, path).returncode == 0
    replayed = replay(path)

    (top,) = site.wait_for_records("top-sources", 500)
    (distinct,) = site.wait_for_records("distinct-sources", 500)
    assert (top["records"], top["total"]) == (500, 40_526_135)
    size = 37_801_077
    first = {"key": {"src_addr": "2001:db8::65"}, "estimate": size, "lower": size, "upper": size}
    assert first.items() <= top["items"][0].items()
    assert abs(distinct["estimate"] / 130 - 1) < 0.03
    assert [top, distinct] == of("top-sources", replayed) + of("distinct-sources", replayed)


def test_distinct_users_of_a_web_log(site, data):
    path = data / "events/web-access.jsonl"
    config = site.configure(USERS)
    site.create_topic(4)
    lines = path.read_bytes().splitlines()
    site.produce(lines)
    site.start()

    (users,) = site.wait_for_records("users", 10_000)
    assert len({json.loads(line)["user"] for line in lines}) == 1753
    assert abs(users["estimate"] / 1753 - 1) < 0.03
    assert [users] == replay("-c", config, path)
