"""Who is woken: the shipped routing in a real Alertmanager, fed by the real notifier."""

import json
import subprocess
import threading
from pathlib import Path

import pytest

from consumers.core.config.settings import Settings
from consumers.core.merger import Output
from consumers.core.messages import parse_message
from consumers.runtime.worker_state import WorkerState
from consumers.service import planning
from consumers.service.alertmanager import Notifier
from deploy.kafka.launcher import free_port
from tests.support.mitigation import CHARGEN, attack
from tests.support.receivers import uncommented, web_hook
from tests.support.site import Worker
from tests.support.tools import need, wait_until

ROUTING = Path(__file__).parents[2] / "deploy/alertmanager/alertmanager.yml"


@pytest.mark.parametrize(
    ("name", "severity", "receiver"),
    [
        ("attack", "critical", "on-call"),
        ("surge", "warning", "nobody"),
        ("surge", "critical", "on-call"),
        ("dominant-source", "warning", "nobody"),
        ("source-flood", "warning", "nobody"),
        ("source-flood", "critical", "on-call"),
        ("flows-silent", "warning", "on-call"),
        ("SketchwatchDown", "critical", "on-call"),
    ],
)
def test_the_default_rules_wake_nobody(name, severity, receiver):
    assert routed(f"alertname={name}", f"severity={severity}") == [receiver]


@pytest.mark.parametrize(
    ("labels", "receiver"),
    [
        ("alertname=link-full external=true", "on-call"),
        ("alertname=link-down external=true", "on-call"),
        ("alertname=router-silent", "on-call"),
        ("alertname=link-full external=false", "nobody"),
        ("alertname=link-down external=false", "nobody"),
        ("alertname=unusual-traffic direction=in external=true", "nobody"),
        ("alertname=unusual-traffic direction=out network=acme", "nobody"),
        # Rules of the user's own that have these names.
        ("alertname=link-full", "on-call"),
        ("alertname=unusual-traffic", "on-call"),
    ],
)
def test_only_external_links_and_silent_routers_page(labels, receiver):
    assert routed(*labels.split()) == [receiver]


def routed(*labels):
    command = [need("amtool"), "config", "routes", "test", f"--config.file={ROUTING}", *labels]
    return subprocess.run(command, capture_output=True, check=True, text=True).stdout.split()


@pytest.mark.parametrize("name", ["slack.text", "email.text", "email.html"])
def test_a_message_of_many_alerts_lists_ten_with_their_filters(name, tmp_path):
    alerts = [
        {"status": "firing", "annotations": {"summary": f"host-{n}", "description": "drop a <= 9"}}
        for n in range(300)
    ]
    alerts += [{"status": "resolved", "annotations": {"summary": "it is over"}}]
    data = {"status": "firing", "alerts": alerts, "externalURL": "http://127.0.0.1:9093"}
    (tmp_path / "data.json").write_text(json.dumps(data))
    command = [need("amtool"), "template", "render", f"--template.data={tmp_path}/data.json"]
    command += [f"--template.glob={ROUTING.parent}/templates/*.tmpl"]
    command += [f"--template.type={name.partition('.')[2]}"]
    command += [f'--template.text={{{{ template "sketchwatch.{name}" . }}}}']
    text = subprocess.run(command, capture_output=True, check=True, text=True).stdout
    assert text.count("drop a <= 9" if name == "email.text" else "drop a &lt;= 9") == 10
    assert "it is over" in text and data["externalURL"] in text


def output(*terms, **fields):
    made = attack("198.51.100.7", *terms, **fields)
    made |= {"severity": "critical", "condition": "attack", "unit": "bps", "final": False}
    numbers = "value lower upper threshold bps pps peak_bps peak_pps duration_seconds"
    made |= dict.fromkeys(numbers.split(), len(terms)) | {"window_start": made["since"]}
    made["vectors"] = [vector | {"sources": 99} for vector in made["vectors"]]
    return Output("alerts", "", parse_message(made))


def test_an_attack_pages_once_with_its_filter(tmp_path):
    port, stop = free_port(), threading.Event()
    with web_hook() as hook:
        pages, address = hook.received, {"https://chat.example.net": f"http://{hook.address}"}
        text = ROUTING.read_text().replace("group_interval: 1m", "group_interval: 1s")
        text = uncommented(text, "webhook_configs", address)
        (tmp_path / "routing.yml").write_text(text)
        command = [need("prometheus-alertmanager"), f"--config.file={tmp_path}/routing.yml"]
        command += [f"--storage.path={tmp_path}", f"--web.listen-address=127.0.0.1:{port}"]
        manager = Worker([*command, "--cluster.listen-address="], tmp_path / "log", port)
        notifier = Notifier(manager.url, WorkerState(planning.build(Settings())), stop)
        try:
            wait_until(lambda: manager.get("/-/ready")[0] == 200, "Alertmanager")
            threading.Thread(target=notifier.run, daemon=True).start()
            notifier.take(output(CHARGEN))
            wait_until(lambda: pages, "the page")
            notifier.take(output(CHARGEN, "proto = gre", revision=1))
            wait_until(lambda: "gre" in manager.get("/api/v2/alerts")[1], "the update")
            [incident] = json.loads(manager.get("/api/v2/alerts")[1])
            stop.wait(1.5)  # Past a group_interval, at which an update could page again.
            notifier.take(output(CHARGEN, revision=2, state="resolved"))
            wait_until(lambda: pages[-1]["status"] == "resolved", "the end")
        finally:
            stop.set()
            manager.kill()
    assert [page["status"] for page in pages] == ["firing", "resolved"]
    first = f"dst_addr in 198.51.100.7 and {CHARGEN}"
    assert pages[0]["commonAnnotations"]["filter"] == first
    assert f"1 Gbps, 125 kpps: drop {first}" in pages[0]["commonAnnotations"]["description"]
    assert incident["annotations"]["filter"].startswith(f"({first}) or (")
