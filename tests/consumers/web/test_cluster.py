"""One worker asking another over HTTP. tests/integration/test_api.py has them meet on Kafka."""

import pytest

from tests.support.served import EVENTS, at, event
from tests.support.traffic import flow_config, flows

RANGE = f"/api/v1/monitors/top/range?start={at(0)}&end={at(20)}"
PATHS = [RANGE, RANGE.replace("range", "results"), "/api/v1/monitors/top", "/api/v1/alerts"]


def test_a_worker_without_the_shard_gives_the_owners_answers(serve, monkeypatch):
    monkeypatch.setenv("SKETCHWATCH_HTTP_TOKEN", "shared")
    token, owner = {"Authorization": "Bearer shared"}, serve()
    other = serve(owner=owner.url)
    owner.feed([event(1, "a", 5), event(11, "b", 2_000_000)])
    for path in PATHS:
        assert other.get(path, headers=token) == owner.get(path, headers=token)
    assert other.get(RANGE, headers=token)["total"] == 2_000_005
    assert [a["key"] for a in other.get(PATHS[3], headers=token)["alerts"]] == [{"user": "b"}]
    status = other.get("/api/v1/status", headers=token)
    assert [(w["url"], w["shards"]) for w in status["workers"]] == [
        (other.url, []),
        (owner.url, [0]),
    ]
    assert "does not apply" in other.error(RANGE.replace("top", "users") + "&top=2", 400, token)


def stop(owner, other):
    owner.server.stop()


def recover(owner, other):
    owner.worker_state.shards = {}


def point_at_each_other(owner, other):
    owner.worker_state.shards, owner.worker_state.owners = {}, {0: other.url}


@pytest.mark.parametrize(
    ("mishap", "cause"),
    [(stop, "cannot be reached"), (recover, "recovering"), (point_at_each_other, "recovering")],
)
def test_an_owner_that_cannot_answer_is_never_an_empty_answer(serve, mishap, cause):
    owner = serve()
    other = serve(owner=owner.url)
    mishap(owner, other)
    for path in PATHS[:3]:
        assert cause in other.error(path, 503)
    assert other.get("/api/v1/alerts", 503)["unavailable"].keys() == {"top", "users", "skew"}
    assert cause in other.get("/api/v1/status")["unavailable"]["top"]
    screen = other.get("/live.json")
    assert (screen["state"]["tone"], screen["no_alerts"]["tone"]) == ("bad", "warning")
    assert all(cause in card["note"] for card in screen["cards"])


@pytest.mark.parametrize(
    ("config", "cause"),
    [
        (EVENTS.replace('weight = "bytes"', 'weight = "packets"'), "another config"),
        (EVENTS + '[kafka]\nprefix = "elsewhere"', "another installation"),
    ],
)
def test_an_owner_that_watches_something_else_is_not_believed(serve, config, cause):
    other = serve(owner=serve(config).url)
    for path in PATHS[:3]:
        assert cause in other.error(path, 503)


def test_workers_with_different_tokens(serve, monkeypatch):
    monkeypatch.setenv("SKETCHWATCH_HTTP_TOKEN", "first")
    owner = serve()
    monkeypatch.setenv("SKETCHWATCH_HTTP_TOKEN", "second")
    other = serve(owner=owner.url)
    assert "same token" in other.error(RANGE, 503, {"Authorization": "Bearer second"})


def test_a_monitor_that_serves_a_rate_rule_gives_alerts_and_no_results(serve):
    rule = '[[alerts]]\nname = "fast"\nmonitor = "top"\nrate_above = "1 kbps"'
    owner = serve(flow_config(stream='grace = "0s"', extra=rule))
    owner.feed(flows(50, 15).to_json())
    assert len(owner.worker_state.plan.by_id) == 4
    answer = serve(owner.config.read_text(), owner=owner.url).get("/api/v1/monitors/top")
    assert {alert["alert"] for alert in answer["alerts"]} == {"fast"}
    assert answer["latest"]["window_end"] == at(10)
    names = [monitor["name"] for monitor in owner.get("/api/v1/monitors")["monitors"]]
    assert names == ["top", "distinct", "f2"]
