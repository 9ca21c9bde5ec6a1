"""What the screen and the metrics say of flows: true rates, names, routers and attacks."""

import json
from urllib.parse import parse_qs, urlsplit

import pytest
from rich.console import Console

from consumers.core.messages import parse_message
from consumers.core.messages.usage import UsageAlert
from consumers.core.screen import Label
from consumers.terminal.client import Client
from consumers.terminal.drawing import draw
from consumers.terminal.messages import render
from consumers.web.cluster import Cluster
from tests.support.served import at
from tests.support.traffic import START_MS

CONFIG = """
[[streams]]
name = "flows"
topic = "flows"
format = "goflow2"
grace = "0s"

[[networks]]
name = "campus"
prefixes = ["198.51.100.0/24"]

[[routers]]
address = "192.0.2.9"
name = "core-9"
interfaces = { 4 = { name = "uplink", speed = "1 Gbps" } }

[[monitors]]
name = "hosts"
kind = "heavy_hitters"
key = ["dst_addr"]
weight = "bytes"
window = "10s"

[[monitors]]
name = "links"
kind = "heavy_hitters"
key = ["sampler_address", "in_if"]
weight = "bytes"
window = "10s"
"""
ATTACKS = """
[[monitors]]
name = "attacks"
kind = "attacks"
quiet_for = "10s"

[[monitors]]
name = "explorer"
kind = "explorer"
"""


def flow(second, host, size, packets=1, lasting_s=0, **fields):
    end_ns = (START_MS + second * 1000) * 10**6
    record = {
        "type": "IPFIX",
        "time_received_ns": end_ns,
        "time_flow_start_ns": end_ns - lasting_s * 10**9,
        "time_flow_end_ns": end_ns,
        "sampler_address": "192.0.2.9",
        "sampling_rate": 1,
        "in_if": 4,
        "src_addr": "203.0.113.1",
        "dst_addr": f"198.51.100.{host}",
        "proto": "TCP",
        "src_port": 443,
        "dst_port": 50000,
        "bytes": size,
        "packets": packets,
    }
    return json.dumps(record | fields).encode()


def ticks(second):
    """Event time moves with the median of five records."""
    return [flow(second, 200, 100, in_if=5)] * 5


# A minute at 400 Mbps in one record, and then a window that has no record of it.
LONG_FLOW = [flow(0, 1, 3 * 10**9, 3 * 10**6, 60), *ticks(1), *ticks(11), *ticks(21)]


def test_a_long_flow_has_its_true_rate_its_names_and_its_share_of_the_link(serve):
    worker = serve(CONFIG)
    worker.feed(LONG_FLOW)
    screen = Client(worker.url, None).screen(False)
    host, link = (card.rows[0] for card in screen.cards)
    assert (host.key, host.names) == ("198.51.100.1", "campus")
    assert (host.value, host.other_rate, host.error) == ("400 Mbps", "50 kpps", "")
    assert (link.names, link.utilisation) == ("core-9, uplink", "40% of 1 Gbps")
    assert [point[1] for point in screen.cards[0].trend] == pytest.approx([4e8] * 2, rel=0.001)
    text = "\n".join(line.plain for line in draw(screen, 160))
    assert "198.51.100.1 (campus)" in text and "40% of 1 Gbps" in text
    labels = '{key="192.0.2.9, 4",monitor="links",name="core-9, uplink"}'
    scrape = worker.request("/metrics")[2].splitlines()
    assert f"sketchwatch_utilisation_ratio{labels} 0.4" in scrape
    assert f"sketchwatch_key_info{labels} 1.0" in scrape
    past = worker.get(f"/live.json?start={at(0)}&end={at(20)}")["cards"][0]
    assert (past["value"], past["rows"][0]["value"]) == ("400 Mbps", "400 Mbps")


def test_replay_gives_the_rate_in_a_window_that_has_no_record_of_the_flow(serve, capsys):
    worker = serve(CONFIG)
    worker.feed(LONG_FLOW)
    Console(width=200).print(render(parse_message(worker.get("/api/v1/monitors/hosts")["latest"])))
    (line,) = (line for line in capsys.readouterr().out.splitlines() if ".1 (campus)" in line)
    assert line.split()[2:] == ["400", "Mbps", "50", "kpps"]


def test_one_sampled_packet_does_not_look_exact(serve):
    worker = serve(CONFIG)
    worker.feed([flow(1, 1, 1500, sampling_rate=4096, type="SFLOW_5"), *ticks(2), *ticks(11)])
    row = Client(worker.url, None).screen(False).cards[0].rows[0]
    assert row.error not in ("", "exact") and "routers' sampling" in row.bounds
    assert row.bar[1] < 0.5 * row.bar[0] and row.bar[2] > 2 * row.bar[0]


def test_each_router_is_listed_with_its_warnings(serve):
    worker = serve(CONFIG)
    unstated = flow(1, 1, 900, sampler_address="192.0.2.10", sampling_rate=0)
    worker.feed([flow(1, 1, 900, sampling_rate=512)] * 300 + [unstated] * 200)
    screen = Client(worker.url, None).screen(False)
    routers = {router.name: router for router in screen.routers}
    assert routers["core-9"].address == "192.0.2.9"
    assert routers["core-9"].figures[2].value == "1 in 512"
    assert any("no sampling rate" in text for text in routers["192.0.2.10"].warnings)
    assert "no sampling rate" in "\n".join(line.plain for line in draw(screen, 200))


@pytest.fixture
def clock(monkeypatch):
    """The web server's time, in seconds after the first flows reach Kafka."""

    def move_to(seconds):
        for module in ("web.live", "web.routers", "flows.routers.collector"):
            monkeypatch.setattr(f"consumers.{module}.now_ms", lambda: START_MS + seconds * 1000)

    move_to(0)
    return move_to


def test_the_pipeline_is_healthy_only_while_every_listed_router_is_heard(serve, clock):
    spare = '[[routers]]\naddress = ["192.0.2.20", "192.0.2.21"]\nname = "spare"\n'
    worker = serve(CONFIG + spare, now_ms=START_MS)
    client = Client(worker.url, None)

    def scraped(name):
        lines = worker.request("/metrics")[2].splitlines()
        return [line.split()[-1] for line in lines if line.startswith(f"sketchwatch_router_{name}")]

    assert [router.name for router in client.screen(False).routers] == ["core-9", "spare"]
    assert scraped("heard") == ["0.0", "0.0"]
    worker.feed([*ticks(1), *ticks(11)])
    clock(5)
    screen = client.screen(False)
    assert (screen.state, screen.problems) == (Label("waiting for 1 router"), [])
    assert (scraped("heard"), scraped("flows_total")) == (["1.0", "0.0"], ["10.0", "0.0"])
    listed = worker.get("/api/v1/routers")["routers"][1]
    assert (listed["heard"], listed["last_seen"]) == (False, "1970-01-01T00:00:00Z")

    clock(130)
    screen = client.screen(False)
    assert screen.state == Label("2 routers not heard", "warning")
    assert [problem.text.partition(".")[0] for problem in screen.problems] == [
        "router core-9 has not been heard for 2m",
        "router spare has not been heard in the 2m since the start",
    ]
    assert "not yet" in "\n".join(line.plain for line in draw(screen, 200))

    worker.feed([flow(12, 1, 900, sampler_address="192.0.2.21"), *ticks(12)])
    clock(10)
    screen = client.screen(False)
    assert (screen.state.tone, len(screen.routers)) == ("good", 2)
    assert not screen.has_usage


def test_usage_alerts_come_by_severity_and_a_silent_router_is_a_problem(serve, clock, monkeypatch):
    def alert(name, severity, since_s, **key):
        times = {"since": at(since_s), "window_start": at(since_s), "window_end": at(100)}
        numbers = dict.fromkeys(("value", "lower", "upper", "threshold"), 0)
        return UsageAlert(
            **times,
            **numbers,
            alert=name,
            condition=name,
            severity=severity,
            key=key,
            monitor="usage",
            state="firing",
            final=True,
            unit="",
            summary=name,
            causes=[],
        )

    async def with_alerts(cluster, monitors, survey=Cluster.survey):
        found = await survey(cluster, monitors)
        found.alerts.append(alert("unusual-traffic", "warning", 9, network="campus"))
        found.alerts.append(alert("router-silent", "critical", 1, router="192.0.2.77"))
        return found

    monkeypatch.setattr(Cluster, "survey", with_alerts)
    worker = serve(CONFIG + '[[monitors]]\nname = "usage"\nkind = "usage"\n', now_ms=START_MS)
    worker.feed([flow(1, 1, 10**6), *ticks(1), *ticks(11)])
    clock(12)
    screen = Client(worker.url, None).screen(False)
    assert screen.has_usage
    assert [banner.name for banner in screen.alerts] == ["router-silent", "unusual-traffic"]
    assert screen.state == Label("1 router not heard", "warning")
    assert screen.problems[0].text.startswith("router 192.0.2.77 has sent no flows")
    assert screen.cards[0].rows[0].key == "198.51.100.1"  # Of the final window, not the open one.


def test_an_attack_is_an_incident_while_it_fires_and_after(serve):
    worker = serve(CONFIG + ATTACKS, now_ms=START_MS)
    reflected = {"proto": "UDP", "src_port": 11211}
    for second in range(0, 12, 2):
        sources = (f"100.64.{second}.{n}" for n in range(200))
        worker.feed([flow(second, 7, 1_400_000, 1000, src_addr=s, **reflected) for s in sources])
    screen = Client(worker.url, None).screen(False)
    (incident,) = screen.incidents
    assert (incident.firing, incident.victim, incident.network) == (True, "198.51.100.7", "campus")
    (vector,) = incident.vectors
    assert (vector.name, vector.interfaces[0].name) == ("memcached amplification", "core-9 uplink")
    assert parse_qs(urlsplit(vector.link).query)["where"] == [vector.filter]
    assert [card.name for card in screen.cards] == ["hosts", "links"]
    assert f'filter="{vector.filter}"' in worker.request("/metrics")[2]

    for second in range(12, 72, 2):
        worker.feed(ticks(second))
    screen = Client(worker.url, None).screen(False)
    (ended,) = screen.incidents
    assert (ended.id, ended.firing, ended.filter) == (incident.id, False, incident.filter)
    assert [figure.name for figure in ended.figures] == ["peak", "began", "lasted"]
    assert screen.no_alerts.text == "No alerts are firing" and not screen.alerts
    assert 'victim="198.51.100.7"' not in worker.request("/metrics")[2]
