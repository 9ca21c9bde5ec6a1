"""The manual's monitor of scanners, on flows of busy servers and of one scanner."""

import random
import re
from pathlib import Path

from tests.support.explorer import deal, flow
from tests.support.pipeline import Pipeline

PAGE = Path(__file__).parents[3] / "docs/reference/configuration.md"
SCANNER, SERVERS = "203.0.113.66", ("192.0.2.80", "192.0.2.81", "192.0.2.53")
SYN, SYN_ACK, WHOLE_CONNECTION = 2, 18, 27


def flows():
    """Routers report a connection's flags together, or those of one sampled packet."""
    rng = random.Random(7)
    ends = [(SCANNER, f"198.18.{n >> 8}.{n & 255}", "TCP", SYN) for n in range(800)]
    for server, proto in zip(SERVERS, ("TCP", "TCP", "UDP"), strict=True):
        for n in rng.sample(range(65536), 1500):
            client = f"10.0.{n >> 8}.{n & 255}"
            flags = rng.choice([(SYN, SYN_ACK), (WHOLE_CONNECTION,) * 2])
            asked, answered = flags if proto == "TCP" else (0, 0)
            ends += [(client, server, proto, asked), (server, client, proto, answered)]
    rng.shuffle(ends)
    names = "src_addr", "dst_addr", "proto", "tcp_flags"
    lines = [flow(n / 200, 60, **dict(zip(names, own, strict=True))) for n, own in enumerate(ends)]
    return [*lines, flow(200, 60)]


def ranked_and_alerted(config):
    pipeline = Pipeline(config.replace("defaults = true", ""))
    deal(pipeline, flows())
    pipeline.run(16)
    ranked = [item["key"]["src_addr"] for item in pipeline.finals("scanners")[0]["items"]]
    return ranked, {alert["key"]["src_addr"] for alert in pipeline.messages("alerts")}


def test_it_finds_the_scanner_and_not_the_servers():
    example = re.findall(r"```toml\n(.*?)```", PAGE.read_text(), re.DOTALL)[0]
    ranked, alerted = ranked_and_alerted(example)
    assert (ranked[0], alerted) == (SCANNER, {SCANNER})
    assert not set(SERVERS) & set(ranked)
    ranked, _ = ranked_and_alerted(re.sub(r"where = .*", "", example))
    assert set(ranked[:3]) == set(SERVERS)
