"""The search for attacks over HTTP, and what the screen and the metrics say of surges."""

import jsonschema
import msgspec
import pytest

from consumers.terminal.client import Client
from tests.support.incidents import CONFIG, HARM, REASON, Script, attack, day, play, surge
from tests.support.served import at
from tests.support.traffic import START_MS

PATH = "/api/v1/incidents"
LATER_MS = START_MS + 1000 * day(30)


def test_any_worker_gives_running_and_ended_attacks_in_pages(serve, monkeypatch):
    attacks = [attack(3600 * n, network="acme" if n % 2 else None) for n in range(30)]
    running = attack(day(2), state="firing")
    Script(monkeypatch, attacks, [running, surge()])
    owner = serve(CONFIG, now_ms=LATER_MS)
    other = serve(CONFIG, owner.url)
    play(owner, 0, day(1), day(1) + 40_000)
    whole = other.get(PATH)
    assert whole == owner.get(PATH) and whole["next"] is None and not whole["warnings"]
    assert whole["incidents"] == msgspec.json.decode(msgspec.json.encode([running, *attacks[::-1]]))
    first = other.get(f"{PATH}?limit=20")
    second = other.get(f"{PATH}?limit=20&after={first['next']}")
    assert first["incidents"] + second["incidents"] == whole["incidents"] and not second["next"]
    narrow = other.get(f"{PATH}?network=acme&start={at(3600)}&end={at(5 * 3600)}")
    assert [alert["since"] for alert in narrow["incidents"]] == [at(3 * 3600), at(3600)]
    assert 'Did you mean "acme"' in other.get(f"{PATH}?network=acne")["warnings"][0]

    description = owner.get("/api/v1/openapi.json")
    schema = description["paths"][PATH]["get"]["responses"]["200"]["content"]["application/json"]
    jsonschema.validate(whole, {**schema["schema"], "components": description["components"]})
    owner.worker_state.shards = {}
    assert "recovering" in other.error(PATH, 503)


def test_several_monitors_share_the_pages(serve, monkeypatch):
    Script(monkeypatch, firing=[attack(60, state="firing"), attack(70, state="firing")])
    worker = serve(CONFIG + '[[monitors]]\nname = "more"\nkind = "attacks"\n')
    play(worker, 0)
    first = worker.get(f"{PATH}?limit=2")
    assert [alert["since"] for alert in first["incidents"]] == [at(70)] * 2
    second = worker.get(f"{PATH}?limit=2&after={first['next']}")
    assert [alert["since"] for alert in second["incidents"]] == [at(60)] * 2
    assert len(worker.get(f"{PATH}?monitor=more")["incidents"]) == 2


def test_a_bad_question_is_refused_with_its_parameter(serve):
    worker = serve(CONFIG)
    for query in ("start=soon", "start=9&end=8", "limit=0", "after=1", "after=²,a,b", "victim=me"):
        refusal = worker.get(f"{PATH}?{query}".replace("²", "%C2%B2"), 400)
        assert refusal["parameter"] == query.partition("=")[0]
    assert 'Did you mean "network"' in worker.error(f"{PATH}?netwrk=a", 400)
    assert 'Did you mean "attacks"' in worker.error(f"{PATH}?monitor=attack", 404)
    assert worker.get(PATH)["warnings"] == ["No flows have been judged yet"]
    assert 'kind = "attacks"' in serve().error(PATH, 404)


@pytest.mark.parametrize("path", [PATH, "/incidents.json", "/report.json"])
def test_incidents_need_the_token(serve, monkeypatch, path):
    monkeypatch.setenv("SKETCHWATCH_HTTP_TOKEN", "a-long-enough-test-token")
    assert serve(CONFIG).request(path)[0] == 401


def test_each_attack_links_to_its_own_report(serve, monkeypatch):
    Script(monkeypatch, [attack(60.5, "192.0.2.0/24"), attack(60.5, end_unknown=True)])
    worker = serve(CONFIG)
    play(worker, 0, 600)
    reports = {
        incident.victim: worker.get("/" + incident.report.replace("?", ".json?"))
        for incident in Client(worker.url, None).screen(False).incidents
    }
    assert reports["192.0.2.0/24"]["title"] == "Attack on 192.0.2.0/24"
    report = reports["192.0.2.10"]
    assert {fact["name"]: fact["value"] for fact in report["facts"]} == {
        "Victim": "192.0.2.10",
        "Customer": "acme",
        "Began": "2026-01-01 00:01:00 UTC",
        "Ended": "Unknown. It was last seen at 2026-01-01 00:06:00 UTC",
        "Duration": "at least 5m 00s",
        "Peak": "3.4 Gbps, 1.25 Mpps",
    }
    assert report["incident"]["reasons"][0] == f"{REASON}."
    assert report["incident"]["vectors"][1]["harms"] == [f"{HARM}."]
    absent = f"/report.json?monitor=attacks&victim=192.0.2.10&since={at(61)}"
    assert "not on record" in worker.error(absent, 404)


def test_running_attacks_come_before_paused_ones_and_those_before_surges(serve, monkeypatch):
    paused = attack(victim="192.0.2.2", state="firing", bps=0, pps=0, peak_bps=9e9)
    small = attack(victim="192.0.2.1", state="firing", peak_bps=2e8)
    Script(monkeypatch, firing=[surge(victim="192.0.2.3", peak_bps=1e11), paused, small])
    worker = serve(CONFIG)
    play(worker, 0)
    shown = Client(worker.url, None).screen(False).incidents
    assert [incident.victim[-1] for incident in shown] == ["1", "2", "3"]
    assert [bool(incident.report) for incident in shown] == [True, True, False]


def test_metrics_count_no_surge_as_an_attack_and_no_unknown_collateral_as_none(serve, monkeypatch):
    unknown = attack(victim="192.0.2.11", state="firing")
    unknown.vectors[0].collateral_known = False
    Script(monkeypatch, firing=[attack(state="firing"), unknown, surge()])
    worker = serve(CONFIG)
    play(worker, 0)
    lines = worker.request("/metrics")[2].splitlines()
    names = {line.partition("{")[0] for line in lines if 'victim="192.0.2.20"' in line}
    assert "sketchwatch_surge_bps" in names and not any("attack" in name for name in names)
    (known,) = (line for line in lines if line.startswith("sketchwatch_attack_vector_collateral"))
    assert 'vector="ntp_amplification",victim="192.0.2.10"' in known
