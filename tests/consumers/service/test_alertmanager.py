"""Delivery to a receiver that fails at first. The real Alertmanager is in test_monitoring.py."""

import json
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import msgspec
import pytest

from consumers.core.config.alert import AlertmanagerConfig
from consumers.core.merger import Output
from consumers.core.messages import parse_message
from consumers.core.messages.alerts import Alert
from consumers.core.messages.usage import UsageAlert
from consumers.core.units import DAY, HOUR, MINUTE, epoch_ms, now_ms
from consumers.runtime.worker_state import WorkerState
from consumers.service.alertmanager import Notifier
from consumers.service.notification import to_alertmanager
from tests.support.incidents import HARM, attack, surge
from tests.support.links import INVENTORY, LINK, link_flows
from tests.support.pipeline import Pipeline, make_plan
from tests.support.tools import wait_until
from tests.support.traffic import START_MS

CONFIG = """
[[monitors]]
name = "top"
kind = "heavy_hitters"
key = ["src_addr"]
window = "1s"

[[alerts]]
name = "hog"
monitor = "top"
above = 2
severity = "page"

[alertmanager]
max_age = "1000w"
"""


def test_a_failed_delivery_is_retried_with_the_latest_state():
    pipeline = Pipeline(CONFIG)
    for second, source in ((0, "192.0.2.1"), (1, "192.0.2.2")):
        pipeline.append(
            [{"time_received_ns": (START_MS // 1000 + second) * 10**9, "src_addr": source}] * 3
        )
    pipeline.run(13)
    received, statuses = [], iter([500, 503])

    class Receiver(BaseHTTPRequestHandler):
        def do_POST(self):
            body = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
            self.send_response(status := next(statuses, 200))
            self.end_headers()
            received.extend(body if status == 200 else [])

    worker_state, stop = WorkerState(pipeline.plan), threading.Event()
    with HTTPServer(("127.0.0.1", 0), Receiver) as server:
        notifier = Notifier(f"http://127.0.0.1:{server.server_port}", worker_state, stop)
        for output in pipeline.outputs:
            notifier.take(output._replace(message=parse_message(output.message)))
        for work in (server.serve_forever, notifier.run):
            threading.Thread(target=work, daemon=True).start()
        wait_until(lambda: received, "the delivery")
        stop.set()
        server.shutdown()
    firing = {alert["labels"]["key"]: epoch_ms(alert["endsAt"]) > now_ms() for alert in received}
    assert firing == {"192.0.2.1": False, "192.0.2.2": True}
    assert received[0]["labels"] == {
        "alertname": "hog",
        "monitor": "top",
        "key": "192.0.2.1",
        "severity": "page",
    }
    assert (
        worker_state.metrics.registry.get_sample_value("sketchwatch_alertmanager_failures_total")
        == 2
    )


@pytest.mark.parametrize(("age_ms", "pages"), [(7 * DAY, False), (MINUTE, True)])
def test_an_incident_in_a_backlog_reaches_the_topic_but_pages_only_if_recent(age_ms, pages, serve):
    served = serve(CONFIG.partition("[alertmanager]")[0], now_ms=now_ms())
    notifier = Notifier("http://127.0.0.1:1", served.worker_state, threading.Event())
    served.worker_state.listeners.append(notifier.take)

    def flood(time_ms):
        served.feed([b'{"time_received":%d,"src_addr":"192.0.2.1"}' % (time_ms // 1000)] * 5)

    flood(now_ms() - age_ms)
    notifier._repeat_firing()
    assert [output.message["state"] for output in served.outputs] == ["firing"]
    assert bool(notifier._waiting) == pages
    flood(now_ms() - 20_000)  # It is still going on when the backlog has been read.
    notifier._repeat_firing()
    assert len(notifier._waiting) == 1


def test_usage_alerts_last_while_they_fire_even_if_the_stream_stops(serve, monkeypatch):
    start_ms = now_ms() // MINUTE * MINUTE
    config = f'{INVENTORY}[[monitors]]\nname = "usage"\nkind = "usage"\n'
    served = serve(f'{config}[alertmanager]\nmax_age = "2m"', now_ms=start_ms)
    monkeypatch.setattr("consumers.service.alertmanager.now_ms", lambda: served._now_ms)

    def repeated(by):
        by._waiting.clear()
        by._repeat_firing()
        return {a.alert: to_alertmanager(a, served.worker_state) for a in by._waiting.values()}

    first, restarted = (
        Notifier("http://127.0.0.1:1", served.worker_state, threading.Event()) for _ in range(2)
    )
    for minute in range(6):
        served._now_ms = start_ms + (minute + 1) * MINUTE
        served.feed(link_flows(start_ms + minute * MINUTE, 60, is_full=True))
    assert epoch_ms(served.outputs[0].message["window_end"]) < served._now_ms - 2 * MINUTE
    assert repeated(first).keys() == {"link-full"}
    for pause_ms in (MINUTE, MINUTE, 2 * HOUR):
        served.stay_quiet(pause_ms)
    assert repeated(first).keys() == {"link-full", "router-silent"}
    [silent] = repeated(restarted).values()
    assert silent["generatorURL"] == f"{served.url}/links?router=edge-1"
    assert silent["labels"] == {
        "alertname": "router-silent",
        "monitor": "usage",
        "key": "edge-1",
        "severity": "critical",
        "router": "edge-1",
    }


def sent_for(*alerts, config=CONFIG):
    worker_state = WorkerState(make_plan(config))
    notifier = Notifier("http://127.0.0.1:1", worker_state, threading.Event())
    for alert in alerts:
        notifier.take(Output("alerts", "", alert))
    return [to_alertmanager(alert, worker_state) for alert in notifier._waiting.values()]


def made(kind, key, **fields):
    shared = {name: getattr(surge(), name) for name in Alert.__struct_fields__}
    return kind(**shared | {"alert": "hog", "monitor": "top", "key": key}, **fields)


@pytest.mark.parametrize(
    ("key", "added"),
    [
        ({"sampler_address": "10.255.0.3", "in_if": 1}, {"router": "edge-1", "interface": LINK}),
        ({"sampler_address": "10.0.0.9", "out_if": 7}, {"router": "10.0.0.9", "interface": "7"}),
        ({"router": "edge-1", "in_if_name": None}, {"router": "edge-1"}),
        ({"src_addr": "192.0.2.1", "dst_addr": "203.0.113.1"}, {"network": "acme"}),
        ({"src_network": "shop", "dst_network": "acme"}, {"network": "acme"}),
        ({"src_addr": "203.0.113.1"}, {}),
    ],
)
def test_a_rule_has_the_labels_that_its_key_gives(key, added):
    (sent,) = sent_for(made(Alert, key), config=CONFIG + INVENTORY)
    assert dict(list(sent["labels"].items())[4:]) == added


def test_a_customer_and_an_attack_link_to_the_public_page():
    key = {"network": "a&b c", "direction": "in"}
    unusual = made(UsageAlert, key, causes=[], bps=2e6, usual_bps=3e8)
    attacked = msgspec.structs.replace(attack(state="firing"), network="acme")
    sent = sent_for(unusual, attacked, config=f'{CONFIG}page_url = "https://example.net/flows/"')
    assert [each["generatorURL"] for each in sent] == [
        "https://example.net/flows/customers?network=a%26b%20c",
        "https://example.net/flows/",
    ]
    assert [each["labels"]["network"] for each in sent] == ["a&b c", "acme"]
    assert sent[0]["annotations"]["rate"] == "2 Mbps, usually 300 Mbps"


@pytest.mark.parametrize("url", ["example.net", "http://me:secret@example.net", "http://a/?b"])
def test_a_page_url_that_links_cannot_start_with_is_refused(url):
    with pytest.raises(ValueError, match="page_url must be"):
        AlertmanagerConfig(page_url=url)


def test_a_surge_comes_with_its_reasons_and_no_rule():
    (sent,) = sent_for(surge())
    assert "filter" not in sent["annotations"]
    assert sent["annotations"]["reasons"] == "Its conversations last"
    assert sent["annotations"]["description"].splitlines() == [
        "UDP from port 8801, 3.2 Gbps, 850 kpps",
        "TCP, 200 Mbps, 400 kpps",
    ]


def test_a_surge_that_is_no_longer_critical_stops_paging():
    sent = sent_for(surge(severity="critical"), surge())
    firing = {alert["labels"]["severity"]: epoch_ms(alert["endsAt"]) > now_ms() for alert in sent}
    assert firing == {"critical": False, "warning": True}


def test_an_attack_says_what_its_filters_would_harm():
    alert = attack(state="firing")
    alert.vectors[0].collateral_known = False
    ntp, syn = sent_for(alert)[0]["annotations"]["description"].splitlines()
    assert "is unknown" in ntp and "0 bps" not in ntp and syn.endswith(HARM)
