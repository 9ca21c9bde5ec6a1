"""What the service's benchmarks share: a broker, prefilled topics, and a measured run."""

import json
import os
import statistics
import sys
import tempfile
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, fields
from ipaddress import ip_address
from pathlib import Path
from typing import Any

import numpy as np
import psutil

from consumers.core.units import MINUTE, epoch_ms
from consumers.demo import protobuf_flows, traffic
from consumers.demo.traffic import GeneratedFlows
from deploy.kafka.launcher import LocalKafka
from sketches.extension import Array
from tests.support.site import Site
from tests.support.traffic import START_MS, flow_config

_FLOWS_PER_MS = 20
_CHUNK = 100_000
_THREE = "top", "distinct", "f2"
_DEFAULT_THREE = "top-sources", "distinct-sources", "traffic-variance"
FORMATS = {"json": "goflow2", "protobuf": "goflow2-protobuf"}
# The worker loads its kernels by replaying a sample, and holds ingest back until the clock starts.
_WARM_AND_GATED = """
import os, time
os.environ["OPENBLAS_NUM_THREADS"] = "1"
from consumers.cli import commands, main
from consumers.runtime.ingest.consumer import Ingest
from consumers.runtime.kafka import fetching, record_batches
fetching.compile_kernels()
record_batches.compile_kernels()
commands(["replay", "--json", "-c", {config!r}, {sample!r}, {sample!r}], standalone_mode=False)
def run(self, run=Ingest.run):
    print("at the gate", flush=True)
    while not os.path.exists({gate!r}):
        time.sleep(0.02)
    run(self)
Ingest.run = run
main()
"""


@contextmanager
def broker() -> Iterator[str]:
    if address := os.environ.get("SKETCHWATCH_LOCAL_KAFKA"):
        yield address
    else:
        with LocalKafka(quick_start=False) as kafka:
            yield kafka.bootstrap


@contextmanager
def new_site(bootstrap: str, **client: Any) -> Iterator[Any]:
    with tempfile.TemporaryDirectory() as folder, Site(bootstrap, Path(folder), client) as site:
        yield site


def zipf_flows(count: int, hosts: int = 1_000_000) -> GeneratedFlows:
    span = START_MS, START_MS + count // _FLOWS_PER_MS
    return traffic.ordinary(np.random.default_rng(0), count, span, hosts)


def rows_of(flows: GeneratedFlows, rows: Array | slice) -> GeneratedFlows:
    return GeneratedFlows(*(getattr(flows, column.name)[rows] for column in fields(flows)))


@dataclass
class FilledTopic:
    """Flow i is on partition i % partitions. A few later flows follow, to close the last window."""

    bootstrap: str
    name: str
    encoding: str
    partitions: int
    flows: GeneratedFlows

    @property
    def closing_ms(self) -> int:
        return int(self.flows.time_ms[-1]) + 10 * MINUTE


def _encode(flows: GeneratedFlows, encoding: str) -> list[bytes]:
    return flows.to_json() if encoding == "json" else protobuf_flows.encode(flows)


@contextmanager
def prefilled(
    bootstrap: str, flows: GeneratedFlows, encoding: str, partitions: int = 4, codec: str = "none"
) -> Iterator[FilledTopic]:
    """goflow2 compresses nothing by default."""
    with new_site(bootstrap, **{"compression.type": codec, "linger.ms": 100}) as site:
        site.create_topic(partitions)
        topic = FilledTopic(bootstrap, site.topic, encoding, partitions, flows)
        closing = rows_of(flows, np.zeros(8 * partitions, int))
        # Two routers in each partition, because the flows of one alone do not close a window.
        closing.src += np.arange(len(closing)) // partitions % 2
        closing.time_ms[:] = topic.closing_ms
        chunks = (rows_of(flows, slice(at, at + _CHUNK)) for at in range(0, len(flows), _CHUNK))
        for chunk in (*chunks, closing):
            site.produce(_encode(chunk, encoding))
        yield topic


@dataclass
class MeasuredRun:
    """What happened after the warm-up."""

    records: int
    cpu_s: float
    wall_s: float
    peak_bytes: int
    extra: dict[str, float] = field(default_factory=dict)

    @property
    def rate(self) -> float:
        return self.records / self.cpu_s


def median_rate(runs: Iterable[MeasuredRun]) -> float:
    return statistics.median(run.rate for run in runs)


def as_tables(name: str, tables: Iterable[dict[str, Any]]) -> str:
    """Such as the default monitors, as a config writes them."""
    keys = ("".join(f"{k} = {json.dumps(v)}\n" for k, v in table.items()) for table in tables)
    return "".join(f"[[{name}]]\n{lines}" for lines in keys)


def cpu_seconds(pid: int) -> float:
    return float(sum(psutil.Process(pid).cpu_times()[:2]))


def peak_bytes(pid: int) -> int:
    status = Path(f"/proc/{pid}/status").read_text()
    return int(status.partition("VmHWM:")[2].split()[0]) << 10


def check_answers(flows: GeneratedFlows, windows: dict[int, dict[str, Any]]) -> None:
    """Compare each minute's total, top source, distinct sources and F2 with the truth."""
    minutes = flows.time_ms // MINUTE
    if sorted(windows) != np.unique(minutes).tolist():
        raise AssertionError(f"the wrong windows: {sorted(windows)}")
    for minute, answer in windows.items():
        part = rows_of(flows, minutes == minute)
        sources, which = np.unique(part.src, return_inverse=True)
        sizes = np.bincount(which, part.size)
        top = ip_address(traffic.address(int(sources[sizes.argmax()])))
        right = answer["total"] == part.size.sum() and ip_address(answer["top"]) == top
        right &= abs(answer["distinct"] / len(sources) - 1) < 0.04
        if "f2" in answer:
            pairs = np.unique(which << 34 | part.dst, return_inverse=True)[1]
            right &= abs(answer["f2"] / np.square(np.bincount(pairs, part.size)).sum() - 1) < 0.1
        if not right:
            raise AssertionError(f"a wrong answer for minute {minute}: {answer}")


def run_service(
    topic: FilledTopic,
    *,
    roles: tuple[str, ...] = ("all",),
    monitor: str = "",
    extra: str = "",
    defaults: bool = False,
) -> MeasuredRun:
    """From the start of a warm worker's reading until the last window is on the output topic.

    `extra` is added to the config.
    """
    with new_site(topic.bootstrap) as site:
        site.topic = topic.name
        text, names = flow_config("1m", 'idle = "1h"', monitor, extra), _THREE
        if defaults:
            text, names = text.partition("[[monitors]]")[0] + extra, _DEFAULT_THREE
        config = site.configure(text.replace("goflow2", FORMATS[topic.encoding]))
        gate, sample = site.folder / "gate", site.folder / "sample"
        some = rows_of(topic.flows, slice(None, None, len(topic.flows) // 20_000))
        sample.write_bytes(b"\n".join(_encode(some, topic.encoding)) + b"\n")
        code = _WARM_AND_GATED.format(config=str(config), sample=str(sample), gate=str(gate))
        workers = [site.start(role, role, program=[sys.executable, "-c", code]) for role in roles]
        site.wait_for(lambda: "merging partitions" in workers[0].log, "the merge stage")
        site.wait_for(lambda: "at the gate" in workers[-1].log, "the ingest stage")
        pids, ingest = [worker.process.pid for worker in workers], workers[-1]
        cpu_before, started_s = list(map(cpu_seconds, pids)), time.monotonic()
        gate.touch()
        last_ms = int(topic.flows.time_ms[-1])

        def finished(name: str) -> bool:
            ends = (epoch_ms(result["window_end"]) for result in site.finals(name))
            return any(end_ms > last_ms for end_ms in ends)

        site.wait_for(lambda: all(map(finished, names)), "the end", 900)
        spent = [cpu_seconds(pid) - before for pid, before in zip(pids, cpu_before, strict=True)]
        records = len(topic.flows)
        run = MeasuredRun(
            records, sum(spent), time.monotonic() - started_s, sum(map(peak_bytes, pids))
        )
        run.extra["first_role_share"] = spent[0] / sum(spent)
        sent, read = (ingest.metric(f"{name}_bytes_total") for name in ("partial", "input"))
        run.extra["partials_share"] = sent / read
        check_answers(topic.flows, _answers(site, names, last_ms))
        return run


def _answers(site: Any, names: tuple[str, ...], last_ms: int) -> dict[int, dict[str, Any]]:
    answers = {}
    for top, distinct, f2 in zip(*map(site.finals, names), strict=False):
        start_ms = epoch_ms(top["window_start"])
        if start_ms % MINUTE == 0 and start_ms <= last_ms:
            answers[start_ms // MINUTE] = {
                "total": top["total"],
                "top": top["items"][0]["key"]["src_addr"],
                "distinct": distinct["estimate"],
                "f2": f2["estimate"],
            }
    return answers
