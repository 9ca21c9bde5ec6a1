"""Sends each datagram to three FastNetMons and, through goflow2 and Kafka, to sketchwatch.

It takes four minutes, and needs Debian's fastnetmon, and `unshare`.
"""

import argparse
import json
import socket
import statistics
import time
from collections.abc import Callable
from contextlib import ExitStack, closing
from dataclasses import dataclass, field
from ipaddress import IPv4Network
from typing import Any

import numpy as np
from confluent_kafka import Consumer, TopicPartition

from benchmarks.attacks.fastnetmon import scenario, tuning
from benchmarks.attacks.fastnetmon.exports import EXPORTS
from benchmarks.attacks.fastnetmon.peer import FastNetMon
from benchmarks.common import rig
from consumers.demo.packets.tables import (
    START_MS,
    Table,
    select,
    together,
)
from deploy.kafka.launcher import free_port
from tests.support.site import Worker
from tests.support.tools import cli, need

_NETWORKS = {"sflow": IPv4Network("198.18.0.0/18"), "netflow": IPv4Network("198.19.0.0/18")}
_CONFIG = f"""
[[streams]]
name = "flows"
topic = "$TOPIC"

[[networks]]
name = "ours"
prefixes = {list(map(str, _NETWORKS.values()))}
"""
_TICK_S = 0.05
_AFTER_S = 25  # An alarm this long after an attack's end still counts as finding it.
Alarms = list[tuple[float, IPv4Network]]


@dataclass
class ExportingRouter:
    export: str
    traffic: scenario.Scenario
    records: Table
    collector_port: int = field(default_factory=free_port)
    peers: dict[str, FastNetMon] = field(default_factory=dict)
    sent: int = 0


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=1)
    seed = parser.parse_args().seed
    with rig.broker() as bootstrap, rig.new_site(bootstrap) as site, ExitStack() as stack:
        routers = [_prepare(export, seed, site, stack) for export in EXPORTS]
        site.create_topic(4)
        site.configure(_CONFIG)
        _warm_up(site)
        service = site.start().wait_ready()
        _start_goflow2(site, routers)
        peers = [peer for router in routers for peer in router.peers.values()]
        site.wait_for(lambda: all(peer.is_ready() for peer in peers), "FastNetMon")
        ours: Alarms = []
        started_s = _send(routers, _listener(site, ours))
        site.wait_for(lambda: all(peer.is_ready() for peer in peers), "FastNetMon")
        read, sent = service.metric("records_total"), sum(router.sent for router in routers)
        print(
            f"\nOf {sent:,} records, {_in_topic(site):,} reached Kafka and {read:,.0f} were read."
        )
        print(f"sketchwatch used {rig.cpu_seconds(service.process.pid):.0f} CPU-seconds.")
        print(f"FastNetMon's sockets dropped {sum(peer.dropped() for peer in peers)} datagrams.\n")
        print("| Export | Detector | Found | Missed | False alarms | Median delay | Longest |")
        print("|---|---|---|---|---|---|---|")
        notes = []
        for router in routers:
            own = [alarm for alarm in ours if alarm[1].overlaps(router.traffic.network)]
            theirs = {f"FastNetMon, {name}": peer.alarms() for name, peer in router.peers.items()}
            for name, alarms in {**theirs, "sketchwatch": own}.items():
                notes += _score(router, name, [(at - started_s, target) for at, target in alarms])
        print("", *notes, sep="\n")


def _prepare(export: str, seed: int, site: Any, stack: ExitStack) -> ExportingRouter:
    traffic, to_records = scenario.make(_NETWORKS[export], seed), EXPORTS[export].records
    records = to_records(together(traffic.attack_packets, traffic.other_packets))
    router, harmless = ExportingRouter(export, traffic, records), to_records(traffic.other_packets)
    tunings = {
        "defaults": tuning.Tuning(),
        "tuned": tuning.tune(traffic, harmless, records, by_host=False),
        "tuned by host": tuning.tune(traffic, harmless, records, by_host=True),
    }
    for number, (name, chosen) in enumerate(tunings.items()):
        print(f"{export}, {name}: averaged over {chosen.average_s} s, {chosen.thresholds}")
        peer = FastNetMon(site.folder / f"{export}{number}", export, traffic.network, chosen)
        router.peers[name] = stack.enter_context(closing(peer))
    return router


def _warm_up(site: Any) -> None:
    """So that no kernel is compiled while the clock runs."""
    cli("demo", "--write", site.folder / "flows").check_returncode()
    cli("replay", "-c", site.config, site.folder / "flows").check_returncode()


def _start_goflow2(site: Any, routers: list[ExportingRouter]) -> None:
    # Otherwise it drops the datagrams of a burst, while its workers are busy.
    urls = (f"{r.export}://127.0.0.1:{r.collector_port}?blocking=true" for r in routers)
    listeners = ",".join(urls)
    port = free_port()
    command = [need("goflow2"), f"-listen={listeners}", f"-addr=127.0.0.1:{port}", "-format=json"]
    command += ["-transport=kafka", f"-transport.kafka.brokers={site.bootstrap}"]
    command += ["-transport.kafka.flushfreq=200ms", f"-transport.kafka.topic={site.topic}"]
    site.workers.append(collector := Worker(command, site.folder / "goflow2.log", port))
    site.wait_for(lambda: collector.get("/__health")[0] == 200, "goflow2")


def _in_topic(site: Any) -> int:
    with closing(Consumer({**site.client, "group.id": site.prefix})) as consumer:
        ends = (consumer.get_watermark_offsets(TopicPartition(site.topic, n)) for n in range(4))
        return sum(end for _, end in ends)


def _listener(site: Any, alarms: Alarms) -> Callable[[], None]:
    consumer = Consumer({**site.client, "group.id": site.prefix, "fetch.wait.max.ms": 50})
    consumer.assign([TopicPartition(f"{site.prefix}.alerts", 0, 0)])

    def listen() -> None:
        for message in consumer.consume(1000, _TICK_S):
            alert = {} if message.error() else json.loads(message.value() or b"{}")
            if (alert.get("alert"), alert.get("state")) == ("attack", "firing"):
                alarms.append((time.time(), IPv4Network(alert["key"]["victim"])))

    return listen


def _send(routers: list[ExportingRouter], wait: Callable[[], None]) -> float:
    """In real time. Gives the time of the start."""
    started_s, last_s, pause_s = time.time(), 0.0, 0.0
    with socket.socket(type=socket.SOCK_DGRAM) as out:
        while (elapsed_s := time.time() - started_s) < scenario.SECONDS:
            last_s, pause_s = elapsed_s, max(pause_s, elapsed_s - last_s)
            for router in routers:
                stop = int(np.searchsorted(router.records["time_ms"], START_MS + 1000 * elapsed_s))
                due = select(router.records, slice(router.sent, stop))
                ports = [router.collector_port, *(peer.port for peer in router.peers.values())]
                times_s = elapsed_s, started_s + elapsed_s
                for datagram in EXPORTS[router.export].datagrams(due, router.sent, *times_s):
                    for port in ports:
                        out.sendto(datagram, ("127.0.0.1", port))
                router.sent = stop
            wait()
    print(f"The sender's longest pause, which makes a burst, was {pause_s:.2f} s.")
    return started_s


def _score(router: ExportingRouter, name: str, alarms: Alarms) -> list[str]:
    """An alarm for any one host of a carpet finds it. A false alarm counts once for each host."""
    delays: dict[scenario.Case, float] = {}
    false = set()
    for at_s, target in sorted(alarms):
        cases = [
            c for c in router.traffic.attacks if target.subnet_of(c.target) and at_s >= c.start_s
        ]
        if not cases:
            false.add(target)
        elif at_s <= cases[0].stop_s + _AFTER_S:
            delays.setdefault(cases[0], at_s - cases[0].start_s)
    missed = [f"{c.name} /{c.target.prefixlen}" for c in router.traffic.attacks if c not in delays]
    times_s = list(delays.values()) or [float("nan")]
    print(
        f"| {router.export} | {name} | {len(delays)} | {len(missed)} | {len(false)} "
        f"| {statistics.median(times_s):.1f} s | {max(times_s):.1f} s |"
    )
    names = {case.target: case.name for case in router.traffic.harmless}
    lists = {"missed": missed, "false alarms": sorted(names.get(w, str(w)) for w in false)}
    return [f"{router.export}, {name}: {what}: {', '.join(of)}" for what, of in lists.items() if of]


if __name__ == "__main__":
    main()
