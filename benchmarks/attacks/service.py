"""What the `attacks` kind costs, and how soon it alerts: python -m benchmarks.attacks.service"""

import argparse
import json
import time
from ipaddress import ip_network

import numpy as np
import psutil
from confluent_kafka import Consumer, Producer, TopicPartition

from benchmarks.attacks import detector
from benchmarks.common import live, rig
from consumers.core.envelope import Envelope
from consumers.core.input import Messages, Reject
from consumers.core.metrics import Metrics
from consumers.core.outbox import Outbox
from consumers.core.reader import Checkpoint
from consumers.demo import protobuf_flows
from consumers.demo.packets.attacks import SHAPES, attack
from consumers.demo.packets.router import RouterModel
from consumers.demo.packets.tables import (
    START_MS,
    to_json,
)
from consumers.flows.defaults import FLOW_MONITORS
from tests.support.pipeline import make_plan

_BATCH = 8192
_STREAM = '[[streams]]\nname = "flows"\ntopic = "$TOPIC"\n'


class _Discard(Outbox):
    def deliver(self, shard: int, envelope: Envelope) -> None:
        pass

    def reject(self, partition: int, messages: Messages, reject: Reject) -> None:
        raise AssertionError(reject.reason)


def _ingest_ns(config: str, batches: list[Messages]) -> float:
    now_ms = START_MS + 10**9
    stream = make_plan(config).stream(None)
    reader = stream.reader(0, _Discard(1, lambda: now_ms), Metrics(), Checkpoint(0), now_ms)
    reader.read(batches[0], now_ms)
    started = time.thread_time_ns()
    for number, messages in enumerate(batches[1:]):
        reader.read(messages, now_ms)
        if number % 16 == 15:
            reader.flush(now_ms)
    return (time.thread_time_ns() - started) / sum(map(len, batches[1:]))


def cost() -> None:
    """Ingest's time for each ordinary flow, with the other default monitors and with this too."""
    flows = rig.zipf_flows(400_000)
    others = rig.as_tables("monitors", (t for t in FLOW_MONITORS if t["kind"] != "attacks"))
    for encoding, values in ("JSON", flows.to_json()), ("protobuf", protobuf_flows.encode(flows)):
        batches = [
            Messages.of(run, at + np.arange(len(run)), np.zeros(len(run), np.int64))
            for at in range(0, len(values), _BATCH)
            for run in [values[at : at + _BATCH]]
        ]
        configs = others, others + detector.CONFIG
        without, both = np.min([[_ingest_ns(c, batches) for c in configs] for _ in range(7)], 0)
        print(f"{encoding}: {without:.0f} ns a flow without it, and {both:.0f} ns with it")


def memory() -> None:
    """A SYN flood of 100 kpps, unsampled, with a new source in each packet."""
    rng, process = np.random.default_rng(0), psutil.Process()
    stream, victim = attack(rng, "spoofed SYN"), ip_network("192.0.2.10")
    run = detector.DetectorRun(detector.monitor(), partitions=64)
    for at_s in range(0, 100, 10):
        run.feed(RouterModel().export(stream.packets(rng, victim, 1e5, (at_s, at_s + 10))))
        (alert,) = run.merger.view().alerts
        print(
            f"{run.records:,} sources: {process.memory_info().rss >> 20} MB resident, "
            f"{run.partial_bytes // 64 // (at_s // 10 + 1):,} bytes a partial. {alert.summary}"
        )


def latency(count: int, rate: int) -> None:
    """Floods of 2 Gbps or 1 Mpps, as sFlow at 1 in 1,024 written ten times a second."""
    rng, appended = np.random.default_rng(0), dict[str, int]()
    with rig.broker() as bootstrap, rig.new_site(bootstrap) as site:
        # Both ends are timed by the broker, as it appends.
        site.create_topic(4, message_timestamp_type="LogAppendTime")
        site.create_topic(1, f"{site.prefix}.alerts", message_timestamp_type="LogAppendTime")
        site.configure(_STREAM + detector.CONFIG)
        site.start().wait_ready()
        producer = Producer({**site.client, "linger.ms": 1})
        with live.steady_traffic(site, rate):
            time.sleep(20)
            for number in range(count):
                victim, stream = f"198.19.{number}.1", attack(rng, SHAPES[number % len(SHAPES)])
                pps, started_s = min(1e6, 2e9 / 8 / stream.mean_size), time.time()

                def note(_: object, message: object, victim: str = victim) -> None:
                    appended.setdefault(victim, message.timestamp()[1])  # type: ignore[attr-defined]

                for step in range(60):
                    time.sleep(max(started_s + step / 10 - time.time(), 0))
                    packets = stream.packets(rng, ip_network(victim), pps, (-0.1, 0), 1024)
                    shift_ms = time.time_ns() // 10**6 - START_MS
                    for at, line in enumerate(to_json(RouterModel(1024).export(packets), shift_ms)):
                        producer.produce(site.topic, line, partition=at % 4, on_delivery=note)
                    producer.flush()
            time.sleep(5)
        consumer = Consumer({**site.client, "group.id": site.prefix})
        consumer.assign([TopicPartition(f"{site.prefix}.alerts", 0, 0)])
        raised: dict[str, int] = {}
        for message in consumer.consume(10_000, 3):
            if (alert := json.loads(message.value() or b""))["alert"] == "attack":
                raised.setdefault(alert["key"]["victim"], message.timestamp()[1])
        consumer.close()
    delays = [(raised.get(victim, np.inf) - at_ms) / 1000 for victim, at_ms in appended.items()]
    print(f"{len(delays)} attacks beside {rate:,} flows/s: {np.round(delays, 1).tolist()}")
    print(f"median {np.median(delays):.2f} s, worst {max(delays):.2f} s")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", choices=["cost", "memory", "latency"])
    parser.add_argument("--attacks", type=int, default=32)
    parser.add_argument("--rate", type=int, default=10_000, help="ordinary flows a second")
    options = parser.parse_args()
    if options.what == "latency":
        latency(options.attacks, options.rate)
    else:
        {"cost": cost, "memory": memory}[options.what]()


if __name__ == "__main__":
    main()
