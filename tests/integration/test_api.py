"""The API of workers that share their shards through real Kafka."""

import json
import signal

from consumers.core.outbox import home_shard
from tests.support.served import at
from tests.support.traffic import check_top_talkers, flow_config, flows

TOKEN = "token-of-the-test"
NAMES = ["top", "distinct", "f2", *(f"more-{n}" for n in range(5))]
MORE = "".join(
    f'[[monitors]]\nname = "{name}"\nkind = "distinct"\nkey = ["dst_addr"]\nwindow = "10s"\n'
    for name in NAMES[3:]
)
RULE = '[[alerts]]\nname = "any"\nmonitor = "top"\nshare_above = 0.04\nhold = "1h"\n'


def ask(worker, path):
    status, body = worker.get(f"/api/v1/{path}", {"Authorization": f"Bearer {TOKEN}"})
    return status, json.loads(body or "null")


def whole_range(worker, name):
    return ask(worker, f"monitors/{name}/range?start={at(0)}&end={at(60)}")


def test_every_merge_worker_answers_for_every_monitor(site):
    made = flows(6000, 60)
    site.env["SKETCHWATCH_HTTP_TOKEN"] = TOKEN
    site.configure(flow_config("10s", 'grace = "1s"\nidle = "2s"', extra=MORE + RULE))
    site.create_topic(2)
    site.produce(made.to_json())
    ingest, first, second = site.start("ingest"), site.start("merge", "a"), site.start("merge", "b")

    def shared():
        statuses = [ask(worker, "status")[1] for worker in (first, second)]
        settled = all(s and len(s["workers"]) == 2 and not s["unavailable"] for s in statuses)
        return settled and [s["workers"][0]["shards"] for s in statuses]

    def is_final(worker):
        return all(whole_range(worker, name)[1].get("final") for name in NAMES)

    site.wait_for(lambda: shared() and is_final(first), "both workers to hold final windows")
    theirs = [name for name in NAMES if home_shard(name, 4) in shared()[1]]
    assert 0 < len(theirs) < len(NAMES)
    answers = {name: whole_range(first, name) for name in NAMES}
    assert answers == {name: whole_range(second, name) for name in NAMES}
    assert {(status, body["records"]) for status, body in answers.values()} == {(200, len(made))}
    top = dict(answers["top"][1])
    assert not top.pop("incomplete")
    check_top_talkers([top], made, 60_000)
    published = site.wait_for_records("top", len(made))
    for worker in (first, second):
        page = ask(worker, f"monitors/top/results?start={at(0)}&end={at(60)}")[1]
        assert page["results"] == published
        alerts = ask(worker, "alerts")[1]["alerts"]
        assert top["items"][0]["key"] in [alert["key"] for alert in alerts]

    for path in ("alerts", "monitors/top", "monitors/top/range?start=-1h"):
        status, body = ask(ingest, path)
        assert status == 503
        assert "only ingests" in body["error"]
    assert ask(ingest, "status")[1]["workers"][0]["since_start"]["records"] == len(made)
    assert first.get("/api/v1/alerts")[0] == 401

    # From the crash until the survivor has caught up, an answer is right, refused or not final.
    second.stop(signal.SIGKILL)
    refusals = []

    def recovered():
        status, body = whole_range(first, theirs[0])
        if status != 200:
            refusals.append(status)
        elif body["final"]:
            assert body == answers[theirs[0]][1]
        return body.get("final")

    site.wait_for(recovered, "the survivor to take over")
    assert set(refusals) == {503}
    assert not any(TOKEN in worker.log for worker in site.workers)
