"""The main job: packets, a real exporter, real goflow2 and real Kafka, and then an alert."""

import json
import socket
import struct
import subprocess
import time
from contextlib import contextmanager

from deploy.kafka.launcher import free_port
from tests.support.site import Worker
from tests.support.tools import need

CONFIG = """
[[streams]]
name = "flows"
topic = "$TOPIC"

[[monitors]]
name = "top"
kind = "heavy_hitters"
key = ["src_addr"]
weight = "bytes"

[[alerts]]
name = "hog"
monitor = "top"
above = 1e6
"""
# For each version of the protocol, the source that sends too much. Version 10 is IPFIX.
HOGS = {5: "203.0.113.5", 9: "203.0.113.9", 10: "2001:db8::10"}
PACKET_BYTES, HOG_PACKETS, BYSTANDERS = 1400, 3000, 40


def frame(source):
    """The headers of a UDP packet in an Ethernet frame."""
    if ":" in source:
        ends = b"".join(socket.inet_pton(socket.AF_INET6, a) for a in (source, "2001:db8::99"))
        ip = struct.pack(">HIHBB", 0x86DD, 6 << 28, PACKET_BYTES - 40, 17, 64) + ends
    else:
        ends = socket.inet_aton(source) + socket.inet_aton("192.0.2.99")
        ip = struct.pack(">HBxH4xBB2x", 0x0800, 0x45, PACKET_BYTES, 64, 17) + ends
    return bytes(12) + ip + struct.pack(">4H", 40_000, 443, PACKET_BYTES + 2 - len(ip), 0)


def capture(sources):
    """A pcap file of one packet from each source, a second ago."""
    parts, second = [struct.pack("<IHH8xII", 0xA1B2C3D4, 2, 4, 96, 1)], int(time.time()) - 1
    for number, headers in enumerate(map(frame, sources)):
        parts += [struct.pack("<4I", second, number, len(headers), PACKET_BYTES + 14), headers]
    return b"".join(parts)


@contextmanager
def goflow2(site):
    port, http_port = free_port(), free_port()
    # One worker, because data that overtakes its template is dropped.
    command = [need("goflow2"), f"-listen=netflow://127.0.0.1:{port}?workers=1"]
    command += [f"-addr=127.0.0.1:{http_port}", "-format=json", "-transport=kafka"]
    command += [f"-transport.kafka.brokers={site.bootstrap}", "-transport.kafka.flushfreq=200ms"]
    command += [f"-transport.kafka.topic={site.topic}"]
    collector = Worker(command, site.folder / "goflow2.log", http_port)
    site.workers.append(collector)
    site.wait_for(lambda: collector.get("/__health")[0] == 200, "goflow2")
    yield f"127.0.0.1:{port}"
    collector.kill()


def test_netflow_v5_v9_and_ipfix_each_raise_an_alert(site):
    site.configure(CONFIG)
    site.create_topic(4)
    worker = site.start().wait_ready()
    with goflow2(site) as collector:
        for version, hog in HOGS.items():
            bystanders = [f"10.0.{version}.{host}" for host in range(BYSTANDERS)]
            (site.folder / "in.pcap").write_bytes(capture([hog] * HOG_PACKETS + bystanders))
            command = [need("softflowd"), "-d", "-6", "-r", "in.pcap", "-c", "none"]
            command += ["-v", str(version), "-n", collector]
            subprocess.run(command, cwd=site.folder, check=True, timeout=60)
            site.wait_for(
                lambda hog=hog: any(a["key"] == {"src_addr": hog} for a in site.received("alerts")),
                f"the alert from version {version}",
            )

        def every_flow():
            result = json.loads(worker.get("/api/v1/monitors/top/range?start=-1h")[1])
            return result.get("records") == len(HOGS) * (1 + BYSTANDERS) and result

        result = site.wait_for(every_flow, "every flow")
    assert result["total"] == len(HOGS) * (HOG_PACKETS + BYSTANDERS) * PACKET_BYTES
    fired = [a for a in site.received("alerts") if (a["alert"], a["state"]) == ("hog", "firing")]
    found = {alert["key"]["src_addr"]: alert["value"] for alert in fired}
    assert found == dict.fromkeys(HOGS.values(), HOG_PACKETS * PACKET_BYTES)
    assert site.received("dead-letters") == []
