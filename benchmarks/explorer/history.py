"""Thirteen months in a real worker: python -m benchmarks.explorer.history

It measures the state, query times, alert delays under queries, and a failover. The past is written
as the partials that ingest would send: every minute of the last day, one minute of each earlier
hour for 30 days, and one of each day before that. Each has more flows than a sample keeps, so every
stored block is full.
"""

import argparse
import json
import threading
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from urllib.parse import urlencode

import numpy as np
from confluent_kafka import Consumer, TopicPartition

from benchmarks.common import live, rig
from benchmarks.explorer import sampled, skewed_flows
from consumers.core.envelope import Envelope
from consumers.core.units import DAY, HOUR, MINUTE, now_ms, with_prefix
from consumers.events.windows import partials
from consumers.events.windows.partials import Partial, Progress
from consumers.runtime import pieces
from tests.support.pipeline import make_plan
from tests.support.traffic import flow_config

# One shard, so that the alerts move with the history.
_CONFIG = "[kafka]\nmerge_partitions = 1\n" + flow_config(
    "1s",
    'grace = "1s"',
    extra='[[monitors]]\nname = "explorer"\nkind = "explorer"\n'
    '[[alerts]]\nname = "burst"\nmonitor = "top"\nabove = 1e12\n',
)
_BURST = '{{"time_received_ns":{},"src_addr":"{}","dst_addr":"192.0.2.1","bytes":2000000000000}}'
_QUESTIONS = [
    {"by": "src_as", "step": "auto"},
    {"by": "src_addr", "step": "auto"},
    {"by": "src_addr/24,dst_port", "measure": "packets"},
    {"by": "src_addr,dst_addr,src_port,dst_port", "top": "100"},
    {"where": "proto = udp and src_port in (53, 123)", "by": "dst_addr", "step": "auto"},
    {"where": "tcp_flags has SYN and not tcp_flags has ACK", "by": "src_as", "measure": "flows"},
    {"where": "dst_port = 22", "rows": "100"},
]
_SHARD = 0


def past(config: Path, days: int, per_minute: int) -> Iterator[Envelope]:
    monitor: Any = make_plan(config.read_text()).monitors["explorer"]
    table, rng = skewed_flows.make(2 * per_minute + 500_000, 0, MINUTE), np.random.default_rng(0)
    end_ms = now_ms() // MINUTE * MINUTE
    starts = {
        start_ms
        for length_ms, step_ms in (
            (days * DAY, DAY),
            (min(days, 31) * DAY, HOUR),
            (25 * HOUR, MINUTE),
        )
        for start_ms in range((end_ms - length_ms) // step_ms * step_ms, end_ms, step_ms)
    }
    for start_ms in sorted(starts):
        first = rng.integers(len(table["bytes"]) - per_minute)
        rows = slice(first, first + per_minute)
        ids = rng.integers(0, 2**64, per_minute, np.uint64)
        flows = {name: column[rows] for name, column in table.items()}
        flows["time_ms"] = start_ms + rng.integers(0, MINUTE, per_minute)
        summary = sampled.minute_of(monitor, flows, start_ms, ids)
        bodies = (
            Partial(0, start_ms, 1, per_minute, summary, True),
            Progress(0, 1, start_ms + MINUTE, None, 0, []),
        )
        yield Envelope(monitor.id, monitor.spec, now_ms(), list(map(partials.encode, bodies)))


def fill(site: Any, worker: Any, days: int, per_minute: int) -> None:
    topic = f"{site.prefix}.partials"
    for number, envelope in enumerate(past(site.config, days, per_minute)):
        site.produce(pieces.split(envelope, 900_000), topic, _SHARD)
        if number % 200 == 0:
            site.wait_for(lambda: worker.metric("merge_lag_messages") < 200, "merge", 600)
    site.wait_for(lambda: not worker.metric("merge_lag_messages"), "merge", 600)


def topic_bytes(site: Any, role: str) -> int:
    """What a recovery has to read."""
    consumer = Consumer({**site.client, "group.id": "bench", "enable.partition.eof": True})
    consumer.assign([TopicPartition(f"{site.prefix}.{role}", _SHARD, -2)])
    nbytes = 0
    while (message := consumer.poll(30)) is not None and not message.error():
        nbytes += len(message.value() or b"")
    consumer.close()
    return nbytes


def report_state(site: Any, folder: Path, per_minute: int) -> None:
    deadline_s = time.monotonic() + 120  # For the broker to compact what the filling left.
    while (changelog := topic_bytes(site, "state")) > 150e6 and time.monotonic() < deadline_s:
        time.sleep(10)
    disk = sum(file.stat().st_size for file in list(folder.rglob("*")) if file.is_file())
    sizes = (with_prefix(n, "B") for n in (disk, topic_bytes(site, "history"), changelog))
    print("{:,} flows a minute: disk {}, history topic {}, changelog {}".format(per_minute, *sizes))


def ask(worker: Any, length_ms: int, question: dict[str, str]) -> int:
    """How many sampled rows matched."""
    status, body = worker.get(f"/api/v1/query?start=-{length_ms}ms&{urlencode(question)}")
    assert status == 200 and not json.loads(body).get("incomplete"), body[-1000:]
    return int(json.loads(body)["rows"])


def time_queries(worker: Any, rounds: int) -> None:
    for name, length_ms in (("hour", HOUR), ("day", DAY), ("month", 30 * DAY), ("year", 365 * DAY)):
        times_s, rows, cpu_s = [], 0, rig.cpu_seconds(worker.process.pid)
        for question in _QUESTIONS * rounds:
            started_s = time.monotonic()
            rows = max(rows, ask(worker, length_ms, question))
            times_s.append(time.monotonic() - started_s)
        assert rows > 4096 * min(length_ms // DAY, 365), "the history was not read"
        cpu_s = (rig.cpu_seconds(worker.process.pid) - cpu_s) / len(times_s)
        median_s, high_s = np.percentile(times_s, (50, 95))
        times = f"median {median_s:.2f} s, p95 {high_s:.2f} s, mean CPU {cpu_s:.2f} s"
        print(f"the last {name}, {rows:,} rows: {times}")


def alert_delay_s(site: Any) -> float:
    """From a burst's record to its alert. The record is sent again each second until then."""
    address, started_s, sent_s = (
        f"198.18.{'.'.join(map(str, np.random.bytes(2)))}",
        time.time(),
        0.0,
    )
    while not any(address in json.dumps(alert["key"]) for alert in site.received("alerts")):
        if time.time() - sent_s > 1:
            sent_s = time.time()
            site.produce([_BURST.format(time.time_ns(), address).encode()])
        site.check_workers()
        time.sleep(0.02)
    return time.time() - started_s


def time_alerts(site: Any, worker: Any, rounds: int) -> None:
    def delays() -> str:
        found = []
        for _ in range(rounds):
            time.sleep(np.random.random())
            found.append(alert_delay_s(site))
        return f"median {np.median(found):.2f} s, worst {max(found):.2f} s"

    def keep_asking() -> None:
        while not done.is_set():
            ask(worker, 365 * DAY, _QUESTIONS[np.random.randint(len(_QUESTIONS))])

    print(f"alerts with no queries: {delays()}")
    done = threading.Event()
    askers = [threading.Thread(target=keep_asking, daemon=True) for _ in range(4)]
    for asker in askers:
        asker.start()
    print(f"alerts while four clients ask about a year: {delays()}")
    done.set()
    for asker in askers:
        asker.join()


def fail_over(site: Any, worker: Any) -> None:
    """The spare worker that takes over has an empty disk."""
    path = f"/api/v1/query?by=src_as&start={now_ms() - 365 * DAY}&end={now_ms() - 2 * HOUR}"
    wanted = worker.get(path)
    successor = site.start("merge", "successor").wait_ready()
    site.wait_for(lambda: successor.get(path) == wanted, "an answer through the spare")
    assert not json.loads(successor.get("/api/v1/status")[1])["workers"][0]["shards"]
    worker.kill()
    killed_s = time.time()
    alert_delay_s(site)
    print(f"merge killed: alerts again after {time.time() - killed_s:.1f} s")
    site.wait_for(lambda: successor.get(path)[0] == 200, "the history", 600)
    print(f"a year's query answered after {time.time() - killed_s:.1f} s")
    assert successor.get(path) == wanted


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--days", type=int, default=400)
    parser.add_argument("--per-minute", type=int, nargs="+", default=[30_000, 300_000])
    parser.add_argument("--rounds", type=int, default=3)
    options = parser.parse_args()
    for number, per_minute in enumerate(options.per_minute):
        with (
            rig.broker() as bootstrap,
            rig.new_site(bootstrap, **{"compression.type": "none"}) as site,
        ):
            site.configure(_CONFIG)
            site.create_topic(4)
            worker = site.start("merge").wait_ready()
            fill(site, worker, options.days, per_minute)
            site.start("ingest").wait_ready()
            with live.steady_traffic(site, 2000):
                alert_delay_s(site)
                report_state(site, site.folder / "state", per_minute)
                if number:
                    continue
                for question in _QUESTIONS:  # Loads the kernels.
                    ask(worker, HOUR, question)
                time_queries(worker, options.rounds)
                time_alerts(site, worker, 4 * options.rounds)
                print(
                    f"merge's peak memory: {with_prefix(rig.peak_bytes(worker.process.pid), 'B')}"
                )
                fail_over(site, worker)


if __name__ == "__main__":
    main()
