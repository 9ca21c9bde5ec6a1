"""Who is woken: the shipped routing in a real Alertmanager, fed by the real notifier."""

import json
import subprocess
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer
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
    command = [need("amtool"), "config", "routes", "test", f"--config.file={ROUTING}"]
    command += [f"alertname={name}", f"severity={severity}"]
    assert subprocess.run(command, capture_output=True, check=True).stdout.split() == [
        receiver.encode()
    ]


def output(*terms, **fields):
    made = attack("198.51.100.7", *terms, **fields)
    made |= {"severity": "critical", "condition": "attack", "unit": "bps", "final": False}
    numbers = "value lower upper threshold bps pps peak_bps peak_pps duration_seconds"
    made |= dict.fromkeys(numbers.split(), len(terms)) | {"window_start": made["since"]}
    made["vectors"] = [vector | {"sources": 99} for vector in made["vectors"]]
    return Output("alerts", "", parse_message(made))


def test_an_attack_pages_once_with_its_filter(tmp_path):
    pages, port, stop = [], free_port(), threading.Event()

    class Hook(BaseHTTPRequestHandler):
        def do_POST(self):
            pages.append(json.loads(self.rfile.read(int(self.headers["Content-Length"]))))
            self.send_response(200)
            self.end_headers()

    with HTTPServer(("127.0.0.1", 0), Hook) as hook:
        text = ROUTING.read_text().replace("group_interval: 1m", "group_interval: 1s")
        text += f"    webhook_configs: [url: 'http://127.0.0.1:{hook.server_port}']\n"
        (tmp_path / "routing.yml").write_text(text)
        command = [need("prometheus-alertmanager"), f"--config.file={tmp_path}/routing.yml"]
        command += [f"--storage.path={tmp_path}", f"--web.listen-address=127.0.0.1:{port}"]
        manager = Worker([*command, "--cluster.listen-address="], tmp_path / "log", port)
        notifier = Notifier(manager.url, WorkerState(planning.build(Settings())), stop)
        try:
            wait_until(lambda: manager.get("/-/ready")[0] == 200, "Alertmanager")
            for work in (hook.serve_forever, notifier.run):
                threading.Thread(target=work, daemon=True).start()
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
        hook.shutdown()
    assert [page["status"] for page in pages] == ["firing", "resolved"]
    first = f"dst_addr in 198.51.100.7 and {CHARGEN}"
    assert pages[0]["commonAnnotations"]["filter"] == first
    assert f"1 Gbps, 125 kpps: drop {first}" in pages[0]["commonAnnotations"]["description"]
    assert incident["annotations"]["filter"].startswith(f"({first}) or (")
