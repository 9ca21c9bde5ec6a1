"""A week of flows whose every five minutes are known, and the true figures of any part of it."""

import json

import numpy as np

from consumers.core.units import DAY, MINUTE
from tests.support.traffic import START_MS

STEP_MS, STEPS = 5 * MINUTE, 7 * 288
END_MS, SPIKE = START_MS + 7 * DAY, 4 * 288 + 100
TWINS = "2001:db8:aaaa:bbbb:cccc:dddd:eeee:1001", "2001:db8:aaaa:bbbb:cccc:dddd:eeee:1002"
STEADY, BURSTY, SPIKED = "192.0.2.1", "192.0.2.2", "192.0.2.3"
CONFIG = """
[[streams]]
name = "flows"
topic = "flows"
format = "goflow2"
grace = "0s"
default_sampling_rate = 1

[[monitors]]
name = "explorer"
kind = "explorer"
size = 256
"""


class Week:
    """Each flow lasts one step. The large hosts have two in each, and sixty small ones share 40."""

    def __init__(self):
        rng, self.flows = np.random.default_rng(7), []
        for step in range(STEPS):
            bps = {
                STEADY: 4e8 + 1e8 * (step // 288),
                BURSTY: rng.uniform(7e8, 9.5e8) if step % 12 == 5 else 2e8,
                SPIKED: 3e9 * (step in (SPIKE, SPIKE + 1)),
                **dict.fromkeys(TWINS, 1.5e8),
            }
            for host, rate in bps.items():
                for share, port in ((0.7, 443), (0.3, 53 + 5300 * (step % 2))) if rate else ():
                    self.flows.append((step, host, port, round(rate * share * 37.5)))
            for small in rng.integers(1, 61, 40).tolist():
                size = round(rng.lognormal(18, 0.5))
                self.flows.append(
                    (step, f"198.51.100.{small}", 443 if small % 3 else 8000 + small, size)
                )
        self.steps, self.hosts, self.ports, self.sizes = map(
            np.array, zip(*self.flows, strict=True)
        )

    def lines(self):
        for step, host, port, size in self.flows:
            end_ns = (START_MS + (step + 1) * STEP_MS) * 10**6
            flow = {
                "time_received_ns": end_ns,
                "time_flow_start_ns": end_ns - STEP_MS * 10**6,
                "time_flow_end_ns": end_ns,
                "src_addr": host.replace(":eeee:", ":ffff:") if ":" in host else "203.0.113.9",
                "dst_addr": host,
                "proto": "TCP",
                "dst_port": port,
                "bytes": size,
                "packets": size // 1000,
            }
            yield json.dumps(flow).encode()

    def bps(self, rows):
        """In each step."""
        return np.bincount(self.steps[rows], self.sizes[rows], STEPS) / 37.5

    def figures(self, rows):
        rates = np.sort(self.bps(rows))
        levels = {"average": rates.mean(), "p95": rates[-1 - STEPS // 20], "peak": rates[-1]}
        return levels | {"bytes": self.sizes[rows].sum()}
