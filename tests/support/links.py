"""One router with one small link, for tests of what is told of it."""

import json

# The link's name is one that Slack, HTML and a URL each have to escape.
LINK = "AT&T <b>"
INVENTORY = f"""
[[networks]]
name = "acme"
prefixes = ["192.0.2.0/24"]

[[routers]]
name = "edge-1"
address = "10.255.0.3"
interfaces = {{ 1 = {{ name = "{LINK}", speed = "100 Mbps", external = true }} }}
"""


def link_flows(start_ms, seconds, *, is_full=False):
    """10 Mbps from five hosts. When it is full, one more sends 84 Mbps to 192.0.2.10."""
    senders = [(f"198.51.100.{n}", f"192.0.2.{n}", 64496 + n % 2, 2e6) for n in range(1, 6)]
    senders += [("203.0.113.66", "192.0.2.10", 64500, 84e6)] * is_full
    shared = {"type": "IPFIX", "sampler_address": "10.255.0.3", "sampling_rate": 1, "in_if": 1}
    return [
        json.dumps(
            shared
            | {"time_received_ns": (start_ms + 1000 * second) * 10**6, "proto": "TCP"}
            | {"src_addr": src, "dst_addr": dst, "src_as": number, "dst_port": 443}
            | {"bytes": round(bps / 8), "packets": round(bps / 8 / 1400)}
        ).encode()
        for second in range(seconds)
        for src, dst, number, bps in senders
    ]
