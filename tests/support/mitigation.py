"""Attack alerts made by hand, and a stand-in for the service that lists them."""

import json
import threading
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, HTTPServer

from consumers.core.units import iso_time, now_ms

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
    """Set its `alerts`, and its `error` for the answer of a worker that cannot know them all."""

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            self.send_response(503 if server.error else 200)
            self.end_headers()
            self.wfile.write(json.dumps({"alerts": server.alerts, "error": server.error}).encode())
            server.asked += 1

        def log_message(self, *_):
            pass

    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        server.alerts, server.error, server.asked = [], None, 0
        server.url = f"http://127.0.0.1:{server.server_port}"
        threading.Thread(target=server.serve_forever, args=[0.05], daemon=True).start()
        yield server
        server.shutdown()
