"""The compose stack without containers: real Kafka, Prometheus, Alertmanager and goflow2."""

import json
import math
import re
import socket
import struct
import subprocess
import sys
import threading
import time
from http.server import BaseHTTPRequestHandler, HTTPServer
from string import Template

import pytest

from consumers.demo import ipfix
from tests.support.compose import ROOT, SERVICES, Stack, ask
from tests.support.tools import SKETCHWATCH, need
from tests.support.traffic import flows

pytestmark = pytest.mark.kafka

HOG = "203.0.113.66"


@pytest.fixture(scope="module")
def stack(tmp_path_factory):
    need("wget")
    with Stack(tmp_path_factory.mktemp("stack")) as made:
        made.bootstrap = made.start_kafka()
        yield made


@pytest.fixture
def notified(stack):
    """Runs Alertmanager with a webhook. Gives the states that it has sent of an alert and key."""
    received = []

    class Hook(BaseHTTPRequestHandler):
        def do_POST(self):
            body = self.rfile.read(int(self.headers["Content-Length"]))
            received.extend(json.loads(body)["alerts"])
            self.send_response(200)
            self.end_headers()

    def edit(text):
        hook = f"    webhook_configs:\n      - url: http://127.0.0.1:{server.server_port}\n"
        return re.sub(r"(group_wait|group_interval): \w+", r"\1: 1s", text) + hook

    def states(name, key):
        wanted = {"alertname": name, "key": key}.items()
        return [alert["status"] for alert in received if wanted <= alert["labels"].items()]

    with HTTPServer(("127.0.0.1", 0), Hook) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        with stack.running("alertmanager", [need("prometheus-alertmanager")], edit=edit):
            yield states
        server.shutdown()


def test_a_scraped_demo(stack, notified):
    """One test, because each part needs the same half minute of the demo."""
    started_s, command = time.time(), ["demo", "--bootstrap", "kafka:9094"]
    with (
        stack.running("sketchwatch", SKETCHWATCH, command) as demo,
        stack.running(
            "prometheus", [need("prometheus")], edit=lambda text: text.replace(": 15s", ": 1s")
        ) as prometheus,
    ):

        def scrape_with_hog():
            time.sleep(0.4)
            text = demo.get("/metrics")[1]
            listed = re.search(f'^sketchwatch_estimate{{key="{HOG}".*"top-sources"', text, re.M)
            return text if listed else ""

        busy = stack.wait_for(scrape_with_hog, "the heavy hitter to be listed")
        stack.wait_for(lambda: "firing" in notified("link-filler", HOG), "the alert to fire")
        stack.wait_for(lambda: "resolved" in notified("link-filler", HOG), "the alert to resolve")
        stack.wait_for(lambda: not scrape_with_hog(), "the heavy hitter to leave /metrics")
        assert demo.metric("estimate", monitor="top-sources") > 0

        lint = [need("promtool"), "check", "metrics"]
        done = subprocess.run(lint, input=busy, capture_output=True, text=True, check=False)
        assert (done.returncode, done.stdout + done.stderr) == (0, "")
        check_panels(prometheus, started_s)
        check_rules(stack, prometheus, busy)
        check_manual(prometheus, demo.get("/metrics")[1])


def check_panels(prometheus, started_s):
    def has_data(query):
        span = {"start": started_s, "end": time.time(), "step": 1}
        found = ask(prometheus, "query_range", query=query, **span)["result"]
        return any(math.isfinite(float(v)) for series in found for _, v in series["values"])

    queries = []
    for path in (ROOT / "deploy/grafana/dashboards").glob("*.json"):
        dashboard, values = (
            json.loads(path.read_text()),
            {"__rate_interval": "10s", "__range": "1h"},
        )
        for variable in dashboard["templating"]["list"]:
            if variable["type"] == "query":
                metric, label = re.fullmatch(
                    r"label_values\((\w+), (\w+)\)", variable["query"]
                ).groups()
                values[variable["name"]] = ask(
                    prometheus, f"label/{label}/values", **{"match[]": metric}
                )[0]
        for panel in dashboard["panels"]:
            assert panel["type"] == "row" or panel["targets"]
            queries += [Template(t["expr"]).substitute(values) for t in panel.get("targets", ())]
    assert len(queries) > 40
    has_data(unused := next(query for query in queries if "utilisation" in query))
    queries.remove(unused)  # It is valid, but no monitor of the demo lists interfaces.
    for unused in [query for query in queries if re.search("surge_|collateral", query)]:
        has_data(unused)  # Valid too. They need a known past, which takes the demo 90 seconds.
        queries.remove(unused)
    deadline_s = time.monotonic() + 60
    while (queries := [q for q in queries if not has_data(q)]) and time.monotonic() < deadline_s:
        time.sleep(1)
    assert queries == []


def check_rules(stack, prometheus, scrape):
    """They run on real series, name only metrics that exist, and find a healthy service healthy."""
    [group] = ask(prometheus, "rules")["groups"]
    exported = set(re.findall(r"^# TYPE (\w+)", scrape, re.M))
    for rule in group["rules"]:
        assert (rule["name"], rule["health"]) == (rule["name"], "ok")
        assert set(re.findall(r"sketchwatch_\w+", rule["query"])) <= exported

    def quiet():
        return not ask(prometheus, "query", query='ALERTS{severity="critical"}')["result"]

    stack.wait_for(quiet, "no critical rule to be pending")
    assert len(ask(prometheus, "alertmanagers")["activeAlertmanagers"]) == 1


def check_manual(prometheus, scrape):
    manual = (ROOT / "docs/reference/metrics.md").read_text()
    documented = {}
    for section in manual.split("\n## "):
        listed = re.search(r"the labels (.*?)(\.|, for)", section, re.S)
        shared = set(re.findall(r"`(\w+)`", listed[1])) if listed else set()
        cells = " ".join(re.findall(r"^\| (`.*?) \|", section, re.M))
        for name, labels in re.findall(r"`(\w+)(?:{(.*?)})?`", cells):
            documented[f"sketchwatch_{name}"] = shared | set(re.findall(r"\w+", labels))
    kinds = {name: "counter" if name.endswith("_total") else "gauge" for name in documented}
    assert kinds == dict(re.findall(r"^# TYPE (\w+) (\w+)", scrape, re.M))
    for name, labels in documented.items():
        # Some have no series until something goes wrong.
        if exported := set(ask(prometheus, "labels", **{"match[]": name})):
            assert exported - {"__name__", "job", "instance"} == labels, name


def test_the_compose_service_is_healthy_and_waits_for_the_first_flow(stack):
    with stack.running("sketchwatch", SKETCHWATCH) as service:
        stack.wait_for(lambda: "which does not exist" in service.get("/readyz")[1], "the reason")
        assert service.get("/metrics", {"Host": "sketchwatch:9464"})[0] == 200
        assert stack.is_healthy("sketchwatch")
    assert not stack.is_healthy("sketchwatch")


def netflow_v5(size):
    """One flow of `size` bytes."""
    addresses = socket.inet_aton("192.0.2.5") + socket.inet_aton("192.0.2.99")
    record = struct.pack(">8s8xII24x", addresses, 1, size)
    return struct.pack(">HHII12x", 5, 1, 0, int(time.time())) + record


def netflow_v9(size):
    """A template, and one flow of `size` bytes."""
    template = struct.pack(">12H", 0, 24, 256, 4, 8, 4, 12, 4, 2, 4, 1, 4)
    addresses = socket.inet_aton("192.0.2.9") + socket.inet_aton("192.0.2.99")
    record = struct.pack(">HH8sII", 256, 20, addresses, 1, size)
    return struct.pack(">HHIIII", 9, 2, 0, int(time.time()), 0, 1) + template + record


def sflow(size, sampling_rate):
    """One sampled Ethernet frame of `size` bytes."""
    addresses = socket.inet_aton("192.0.2.6") + socket.inet_aton("192.0.2.99")
    frame = struct.pack(">12xHB8xB2x8s10x", 0x0800, 0x45, socket.IPPROTO_UDP, addresses)
    record = struct.pack(">4I", 1, size, 0, len(frame)) + frame
    sample = struct.pack(">10I", 1, 1, sampling_rate, 0, 0, 1, 2, 1, 1, len(record)) + record
    return struct.pack(">9I", 5, 1, 0x7F000001, 0, 1, 0, 1, 1, len(sample)) + sample


def test_flows_through_goflow2_add_up_and_only_an_attack_pages(stack, notified):
    _, *exporter = SERVICES["demo-traffic"]["entrypoint"]
    made = flows(100, 1)
    exports = [(2055, netflow_v5(7_000_000)), (6343, sflow(1500, 4000))]
    exports += [(2055, netflow_v9(5_000_000))]
    exports += [(4739, datagram) for datagram in ipfix.datagrams(made)]
    with (
        stack.running("goflow2", [need("goflow2")]),
        stack.running("sketchwatch", SKETCHWATCH) as service,
    ):

        def so_far():
            result = json.loads(service.get("/api/v1/monitors/top-sources/range?start=-1h")[1])
            return result.get("records") == 103 and result

        with socket.socket(type=socket.SOCK_DGRAM) as router:
            for port, datagram in exports:
                router.sendto(datagram, ("127.0.0.1", stack.port(port)))
        result = stack.wait_for(so_far, "flows from all three ports")
        assert result["total"] == made.size.sum() + 18_000_000
        top = [(item["key"]["src_addr"], item["estimate"]) for item in result["items"][:2]]
        assert top == [("192.0.2.5", 7_000_000), ("192.0.2.6", 6_000_000)]
        with stack.running("demo-traffic", [sys.executable, *exporter]):
            stack.wait_for(lambda: "dominant-source" in service.get("/api/v1/alerts")[1], "the hog")
            stack.wait_for(lambda: "firing" in notified("attack", "172.16.0.80"), "the page")
        assert not notified("dominant-source", HOG)
        assert service.metric("rejected_records_total") == 0
