"""Attack alerts made by hand, and a stand-in for the service that lists them."""

import json
import subprocess
import threading
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, HTTPServer

from consumers.core.units import iso_time, now_ms
from tests.support.tools import SKETCHWATCH, cli, wait_until

NETWORKS = '[[networks]]\nname = "ours"\nprefixes = ["198.51.100.0/24", "2001:db8:5::/48"]\n'
CHARGEN = "proto = udp and src_port = 19"


def attack(victim="198.51.100.7", *terms, bps=1e9, separable=True, **fields):
    """It has a vector for each of `terms`."""
    vectors = [
        {"name": "flood", "bps": bps, "pps": bps / 8000, "separable": separable}
        | {"filter": f"dst_addr in {victim} and {text}"}
        for text in terms or [CHARGEN]
    ]
    return {
        "kind": "alert",
        "alert": "attack",
        "monitor": "attacks",
        "state": "firing",
        "key": {"victim": victim},
        "since": "2026-03-01T00:00:00Z",
        "window_end": iso_time(now_ms()),
        "summary": f"{victim} is flooded",
        "vectors": vectors,
    } | fields


@contextmanager
def alert_service():
    """Set its `alerts`, and its `error` for the answer of a worker that cannot know them all.

    `recent` has the alerts of the attacks that have ended.
    """

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            self.send_response(503 if server.error else 200)
            self.end_headers()
            body = {"alerts": server.alerts, "error": server.error}
            if self.path == "/api/v1/monitors/attacks":
                body = {"recent": server.recent}
            self.wfile.write(json.dumps(body).encode())
            server.asked += 1

        def log_message(self, *_):
            pass

    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        server.alerts, server.recent, server.error, server.asked = [], [], None, 0
        server.url = f"http://127.0.0.1:{server.server_port}"
        threading.Thread(target=server.serve_forever, args=[0.05], daemon=True).start()
        yield server
        server.shutdown()


def mixed(*alerts):
    """The first alert, with the vectors of them all."""
    return alerts[0] | {"vectors": [vector for alert in alerts for vector in alert["vectors"]]}


def listed(config, *arguments):
    done = cli("routes", "list", "--json", "-c", config, *arguments)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)["items"]


@contextmanager
def mitigating(config, service, *flags):
    """`mitigate`, once it follows the service. `output()` has its commands and its log so far."""
    path = config.with_name(f"output{len(list(config.parent.glob('output*')))}")
    command = [*SKETCHWATCH, "mitigate", "-c", config, "--url", service.url, *flags]
    with (
        path.open("wb") as out,
        subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=out, stderr=out) as process,
    ):
        try:
            process.output = path.read_text
            settle(service)
            yield process
        finally:
            process.terminate()


def settle(service):
    """Wait until what the service lists now has been acted on."""
    asked = service.asked
    wait_until(lambda: service.asked > asked + 2, "more questions", 60)
