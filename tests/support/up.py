"""One installation of `make up` on loopback: its options, a router for it, and its totals."""

import json
import socket
import subprocess
import sys
import urllib.request
from contextlib import suppress
from pathlib import Path

import psutil

from deploy.kafka.launcher import free_port
from tests.integration.test_goflow2 import PACKET_BYTES, capture
from tests.integration.test_monitoring import sflow
from tests.support.tools import need

ROOT = Path(__file__).parents[2]
UP = [sys.executable, "-m", "deploy.up"]
CONFIG = """
[[routers]]
address = "127.0.0.1"
name = "edge-1"
interfaces = { 1 = { name = "transit-a", speed = "10 Gbps" } }
"""
SAMPLE_BYTES, SAMPLING_RATE = 1500, 1000  # Of an sFlow sample, which enters by interface 1.


class Installation:
    def __init__(self, folder):
        self.folder, self.data, self.config = folder, folder / "data", folder / "sketchwatch.toml"
        self.config.write_text(CONFIG)
        self.flow_port, self.page_port, self.kafka_port = free_port(), free_port(), free_port()
        self.sent_bytes = self.link_bytes = 0

    @property
    def arguments(self):
        """All but --data."""
        return [
            *("--collect", f"127.0.0.1:{self.flow_port}"),
            *("--listen", f"127.0.0.1:{self.page_port}"),
            *("--kafka-port", str(self.kafka_port), "-c", str(self.config)),
        ]

    def get(self, path, port=None):
        """The body, or "" unless the status is 200."""
        url = f"http://127.0.0.1:{port or self.page_port}{path}"
        with suppress(OSError), urllib.request.urlopen(url, timeout=30) as response:
            return response.read().decode()
        return ""

    def ask(self, path):
        return json.loads(self.get(path) or "{}")

    def is_ready(self):
        if not self.get("/readyz"):
            return False
        ports = json.loads((self.data / "ports.json").read_text())
        return bool(self.get("/__health", ports["goflow2"]))

    def process(self, name):
        return psutil.Process(int((self.data / f"{name}.pid").read_text()))

    def send_sample(self):
        with socket.socket(type=socket.SOCK_DGRAM) as router:
            router.sendto(sflow(SAMPLE_BYTES, SAMPLING_RATE), ("127.0.0.1", self.flow_port))
        self.sent_bytes += SAMPLE_BYTES * SAMPLING_RATE
        self.link_bytes += SAMPLE_BYTES * SAMPLING_RATE

    def send_every_protocol(self):
        """NetFlow v5 and v9 and IPFIX from softflowd, and sFlow, all to the one port."""
        sources = [f"10.0.0.{host}" for host in range(100)]
        (self.folder / "in.pcap").write_bytes(capture(sources))
        for version in ("5", "9", "10"):
            command = [need("softflowd"), "-d", "-r", "in.pcap", "-c", "none", "-v", version]
            command += ["-n", f"127.0.0.1:{self.flow_port}"]
            subprocess.run(command, cwd=self.folder, check=True, timeout=60, capture_output=True)
            self.sent_bytes += len(sources) * PACKET_BYTES
        self.send_sample()

    def counted_bytes(self):
        return self.ask("/api/v1/monitors/top-sources/range?start=-1h").get("total")


def listening(process):
    """The addresses at which a process can be reached. Java's IPv4 sockets are IPv6 ones."""
    return {
        (own.laddr.ip.removeprefix("::ffff:"), own.laddr.port)
        for own in process.net_connections()
        if own.status == psutil.CONN_LISTEN or (own.type == socket.SOCK_DGRAM and not own.raddr)
    }


def has_ended(process):
    try:
        return not process.is_running() or process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True
