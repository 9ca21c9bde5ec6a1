"""Delivery to a receiver that fails at first. The real Alertmanager is in test_monitoring.py."""

import json
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

from consumers.alerts.alertmanager import Notifier
from consumers.board import Board
from consumers.units import epoch_ms, now_ms
from tests.support.pipeline import Pipeline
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

    board, stop = Board(pipeline.plan), threading.Event()
    with HTTPServer(("127.0.0.1", 0), Receiver) as server:
        notifier = Notifier(f"http://127.0.0.1:{server.server_port}", board, stop)
        for output in pipeline.outputs:
            notifier.take(output)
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
    assert board.metrics.registry.get_sample_value("sketchwatch_alertmanager_failures_total") == 2
