"""The compose stack without containers: real Kafka, Prometheus, Alertmanager and goflow2."""

import csv
import json
import math
import re
import socket
import struct
import subprocess
import sys
import time
from functools import partial
from string import Template

import pytest
import yaml

from consumers.core.units import MINUTE, now_ms
from consumers.demo import ipfix
from tests.support.compose import ROOT, SERVICES, Stack, ask
from tests.support.links import INVENTORY, LINK, link_flows
from tests.support.receivers import mail_server, uncommented, web_hook
from tests.support.site import Site
from tests.support.tools import SKETCHWATCH, need, wait_until
from tests.support.traffic import flows

pytestmark = pytest.mark.kafka

HOG = "203.0.113.66"
DASHBOARDS = ROOT / "deploy/grafana/dashboards"


@pytest.fixture(scope="module")
def stack(tmp_path_factory):
    need("wget")
    with Stack(tmp_path_factory.mktemp("stack")) as made:
        made.bootstrap = made.start_kafka()
        yield made


@pytest.fixture
def notified(stack):
    """Runs Alertmanager with a webhook. Gives the states that it has sent of an alert and key."""

    def edit(text):
        if "receivers:" not in text:
            return text
        address = {"https://chat.example.net": f"http://{hook.address}"}
        return hurried(uncommented(text, "webhook_configs", address))

    def states(name, key):
        wanted = {"alertname": name, "key": key}.items()
        alerts = [alert for body in hook.received for alert in body["alerts"]]
        return [alert["status"] for alert in alerts if wanted <= alert["labels"].items()]

    with (
        web_hook() as hook,
        stack.running("alertmanager", [need("prometheus-alertmanager")], edit=edit),
    ):
        yield states


def hurried(config):
    return re.sub(r"(group_wait|_interval): \w+", r"\1: 1s", config)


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
    for path in set(DASHBOARDS.glob("*.json")) - {DASHBOARDS / "explorer.json"}:
        dashboard, values = (
            json.loads(path.read_text()),
            {"__rate_interval": "10s", "__range": "1h"},
        )
        for variable in dashboard["templating"]["list"]:
            if variable["type"] == "query":
                query = Template(variable["query"]).substitute(values)
                series, label = re.fullmatch(r"label_values\((.+), (\w+)\)", query).groups()
                listed = partial(ask, prometheus, f"label/{label}/values", **{"match[]": series})
                values[variable["name"]] = wait_until(listed, f"a value of {label}")[0]
        for panel in dashboard["panels"]:
            assert panel["type"] == "row" or panel["targets"]
            queries += [Template(t["expr"]).substitute(values) for t in panel.get("targets", ())]
    assert len(queries) > 40
    for unused in [query for query in queries if re.search("surge_|collateral", query)]:
        has_data(unused)  # Valid too. They need a known past, which takes the demo 90 seconds.
        queries.remove(unused)
    deadline_s = time.monotonic() + 60
    while (queries := [q for q in queries if not has_data(q)]) and time.monotonic() < deadline_s:
        time.sleep(1)
    assert queries == []


def check_explorer_panels(worker, token):
    """Asks what the Infinity plugin would, under the name that Compose gives the worker."""
    provisioned = ROOT / "deploy/grafana/provisioning/datasources/explorer.yml"
    [source] = yaml.safe_load(provisioned.read_text())["datasources"]
    environment = SERVICES["grafana"]["environment"]
    assert environment["GF_PLUGINS_PREINSTALL"].startswith(f"{source['type']}@")
    assert source["secureJsonData"]["bearerToken"].removeprefix("$") in environment
    assert source["jsonData"]["allowedHosts"] == [source["url"]]
    headers = {"Host": source["url"].removeprefix("http://"), "Authorization": f"Bearer {token}"}
    for panel in json.loads((DASHBOARDS / "explorer.json").read_text())["panels"][1:]:
        [target] = panel["targets"]
        path = target["url"].replace("${where:percentencode}", "")
        path = Template(path).substitute(__from=now_ms() - 60 * MINUTE, __to=now_ms())
        status, text = worker.get(path, headers)
        assert status == 200, text
        rows = list(csv.DictReader(text.splitlines()))
        assert {column["selector"] for column in target["columns"]} <= rows[0].keys()
        assert any(float(row["bps"]) for row in rows)
        times = [row["time"] for row in rows]
        assert times == sorted(times)  # The plugin makes no series of others.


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
            if name == "sketchwatch_source_as_bps":
                exported.add("name")  # It is empty without an AS database, so Prometheus drops it.
            assert exported - {"__name__", "job", "instance"} == labels, name


def test_a_full_link_reaches_slack_and_a_mailbox(stack, tmp_path, monkeypatch):
    """With the receivers and the token that the shipped files have in comments."""
    token, start_ms = "YOUR-TOKEN", now_ms() // MINUTE * MINUTE - 12 * MINUTE

    def edit(text):
        if "receivers:" in text:
            address = {"https://hooks.slack.com": f"http://{slack.address}"}
            text = uncommented(text, "slack_configs", address)
            text = uncommented(text, "email_configs", {"smtp.example.net:587": mail.address})
        elif "[alertmanager]" in text:
            text += f'{INVENTORY}[kafka]\nprefix = "{site.prefix}"\n'
            text += f'[[streams]]\nname = "flows"\ntopic = "{site.topic}"\n'
        return hurried(text).replace("# authorization", "authorization").replace("for: 2m", "")

    def told(title):
        def find():
            posts = [p for body in slack.received for p in body["attachments"]]
            posts = [post for post in posts if post["title"].startswith(title)]
            mails = [each for each in mail.received if each["Subject"].startswith(title)]
            return posts and mails and (posts[0], mails[0])

        post, letter = stack.wait_for(find, title)
        plain, html = (letter.get_body([kind]).get_content() for kind in ("plain", "html"))
        print(json.dumps(post, indent=1), letter["Subject"], plain, html, sep="\n")
        return post, letter["Subject"], plain, html

    command = [*SERVICES["sketchwatch"]["command"], "--state-dir", str(tmp_path / "state")]
    with (
        Site(stack.bootstrap, tmp_path) as site,
        web_hook() as slack,
        mail_server(tmp_path) as mail,
    ):
        monkeypatch.setenv("SSL_CERT_FILE", str(mail.certificate))
        monkeypatch.setenv("SKETCHWATCH_API_TOKEN", token)
        site.create_topic(1)
        site.produce(link_flows(start_ms, 360))
        site.produce(link_flows(start_ms + 6 * MINUTE, 90, is_full=True))
        with (
            stack.running("alertmanager", [need("prometheus-alertmanager")], edit=edit),
            stack.running("prometheus", [need("prometheus")], edit=edit) as prometheus,
        ):
            with stack.running("sketchwatch", SKETCHWATCH, command, edit) as service:
                post, subject, plain, html = told("FIRING link-full")
                firing = 'sketchwatch_alert_firing{alert="link-full"}'
                stack.wait_for(lambda: ask(prometheus, "query", query=firing)["result"], "a scrape")
                site.produce(link_flows(start_ms + 450_000, 240))
                ended, *_ = told("RESOLVED link-full")
                check_explorer_panels(service, token)
                assert service.get("/api/v1/alerts")[0] == 401
            down, *_ = told("FIRING SketchwatchDown")  # This one is Prometheus's own.
    link = f"{service.url}/links?router=edge-1&interface=AT%26T%20%3Cb%3E"
    assert (post["title"], post["title_link"]) == (
        "FIRING link-full: edge-1 AT&amp;T &lt;b&gt;",
        link,
    )
    assert subject.startswith(f"FIRING link-full: edge-1 {LINK} is 94% full inbound (94 Mbps)")
    for text in (post["text"], plain, html):
        assert "94 Mbps of 100 Mbps" in text
        assert "is new, from AS64500 at 203.0.113.66 to 192.0.2.10 (acme)" in text
        assert "dst_addr = 192.0.2.10 and src_addr = 203.0.113.66" in text
        assert link in text.replace("&amp;", "&")
    assert LINK not in post["text"] + post["fallback"] + html
    assert "is back at" in ended["text"] and "does not answer Prometheus" in down["text"]
    assert mail.login == ["sketchwatch", "YOUR-PASSWORD"]


def test_the_compose_service_is_healthy_and_waits_for_the_first_flow(stack):
    with stack.running("sketchwatch", SKETCHWATCH) as service:
        stack.wait_for(lambda: "which does not exist" in service.get("/readyz")[1], "the reason")
        assert service.get("/metrics", {"Host": "sketchwatch:9464"})[0] == 200
        as_grafana = {"Host": "sketchwatch:9464", "Authorization": "Bearer none"}
        assert service.get("/metrics", as_grafana)[0] == 200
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
