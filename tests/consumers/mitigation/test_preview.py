import json
import re

import pytest

from consumers.core.units import HOUR, MINUTE, now_ms
from consumers.mitigation.preview import preview
from consumers.terminal.client import Client

EXPLORER = '[[monitors]]\nname = "explorer"\nkind = "explorer"\n'
TO = "dst_addr = 198.51.100.7"


def flow(ago_ms, size, proto, src_port, dst_port, dst_addr="198.51.100.7"):
    record = {"type": "NETFLOW_V9", "time_received_ns": (now_ms() - ago_ms) * 10**6}
    record |= {"sampling_rate": 1, "src_addr": "203.0.113.1", "dst_addr": dst_addr, "packets": 1000}
    record |= {"bytes": size, "proto": proto, "src_port": src_port, "dst_port": dst_port}
    return json.dumps(record).encode()


@pytest.fixture
def shown(serve):
    def lines(where, config=EXPLORER, destination="198.51.100.7/32"):
        served = serve(config, now_ms=now_ms())
        served.feed(
            [
                flow(3 * HOUR, 100_000, "UDP", 50000, 53),
                flow(3 * HOUR, 600_000, "TCP", 50000, 443),
                flow(3 * HOUR, 900_000, "UDP", 50000, 53, "198.51.100.8"),
                flow(5 * MINUTE, 300_000, "UDP", 123, 4000),
            ]
        )
        served.finish()
        text = "\n".join(preview(Client(served.url, None).get, where, [destination]))
        return re.sub(" +", " ", text)

    return lines


def test_it_shows_the_bytes_the_share_and_the_services(shown):
    text = shown("dst_addr in 198.51.100.0/24 and proto = udp")  # Only one host gets the route.
    assert "bytes 400 kB (95% bounds: 400 kB to 400 kB)" in text
    assert "share 40% of the destination's 1 MB" in text
    assert "services hit udp/4000 75%, udp/53 25%" in text.lower()
    assert "until 1h ago 100 kB" in text
    assert "the records begin at" in text


@pytest.mark.parametrize(
    ("where", "config", "why"),
    [
        (f"{TO} and proto = gre", EXPLORER, "does not prove"),
        (f"{TO} and src_port = 123", f'{EXPLORER}fields = ["dst_addr", "proto"]', "src_port"),
        (TO, '[[monitors]]\nname = "attacks"\nkind = "attacks"\n', "no explorer"),
    ],
)
def test_what_the_explorer_cannot_say_is_unknown_and_never_zero(shown, where, config, why):
    text = shown(where, config)
    assert re.search(f"bytes unknown: .*{why}.*\n share unknown\n services hit unknown", text)
    assert not re.search(r"\b0 ?(B|%)", text)
