"""Flows of two routers and two customers, through the real readers and shard."""

from consumers.flows.usage import billing
from consumers.flows.usage.question import UsageQuestion
from tests.support.pipeline import Pipeline
from tests.support.traffic import START_MS

INVENTORY = """
[[networks]]
name = "acme"
prefixes = ["198.51.100.0/24", "2001:db8:a::/48"]

[[networks]]
name = "zenith"
prefixes = ["100.64.0.0/24"]

[[routers]]
address = ["192.0.2.1", "2001:db8::1"]
name = "edge-1"
[routers.interfaces]
1 = { name = "transit", speed = "100 Gbps", external = true }
2 = { name = "peering", speed = "10 Gbps", external = true }
3 = { name = "office", speed = "100 Mbps" }

[[routers]]
address = "192.0.2.2"
name = "edge-2"
interfaces = { 1 = "transit", 2 = "backup" }
"""
STREAM = '[[streams]]\nname = "flows"\nformat = "goflow2"\ngrace = "0s"\n'
CONFIG = STREAM + INVENTORY + '[[monitors]]\nname = "usage"\nkind = "usage"\n'
LATER_MS = START_MS + 900 * 86_400_000


def flow(time_s, size, duration_s=0, router="192.0.2.1", **others):
    end_ns = (START_MS + round(time_s * 1000)) * 10**6
    record = {"type": "IPFIX", "time_received_ns": end_ns, "time_flow_end_ns": end_ns}
    record["time_flow_start_ns"] = end_ns - round(duration_s * 1000) * 10**6
    record |= {"sampler_address": router, "bytes": int(size), "packets": int(size) // 1000 + 1}
    record |= {"src_addr": "203.0.113.1", "dst_addr": "198.51.100.1", "in_if": 1, "out_if": 9}
    return record | {"sampling_rate": 1} | others


def steady(bps, span_s, every_s=10, duration_s=None, count=1, **others):
    """So many flows from as many sources, each exported at every flush."""
    lasted_s = every_s if duration_s is None else duration_s
    return [
        flow(at_s, bps * every_s / 8 / count, lasted_s, **{"src_addr": f"10.0.0.{n}"} | others)
        for at_s in range(span_s[0] + every_s, span_s[1] + 1, every_s)
        for n in range(count)
    ]


class UsageRun(Pipeline):
    def __init__(self, *flows, config=CONFIG, partitions=1):
        super().__init__(config, partitions, LATER_MS)
        self.monitor = self.plan.monitors["usage"]
        if flows:
            self.send(*flows)
            self.run(12 + 3 * (partitions > 1))  # Until the stream is idle, and its panes close.

    def send(self, *flows):
        records = sorted((r for own in flows for r in own), key=lambda r: r["time_received_ns"])
        for partition in range(len(self.logs)):
            self.append(records[partition :: len(self.logs)], partition)

    def look(self, function):
        with self.shard.reading(self.monitor) as merger:
            return merger and function(merger)

    def report(self, **asked):
        question = UsageQuestion.read(asked, self.now_ms)
        return billing.report(question, self.monitor.catalog, 0.8, self.look)

    def items(self, **asked):
        return {" ".join(item.key.values()): item for item in self.report(**asked).items}

    def alerts(self, name=None):
        return [alert for alert in self.messages("alerts") if name in (None, alert["alert"])]

    def story(self):
        return [(a["alert"], a["state"], *a["key"].values()) for a in self.alerts()]
