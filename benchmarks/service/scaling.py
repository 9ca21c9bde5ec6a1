"""What monitors, partitions, sliding and keys cost: python -m benchmarks.service.scaling"""

import argparse
import statistics
import time
from collections import defaultdict
from collections.abc import Callable

import numpy as np

from benchmarks.common import rig
from benchmarks.common.rig import MeasuredRun, median_rate
from consumers.demo.traffic import CLIENTS
from tests.support.traffic import START_MS

_APART = "merge", "ingest"
_SEVEN_MORE = "".join(
    f'[[monitors]]\nname = "more-{number}"\nkind = "{kind}"\nkey = {key}\n{weight}\n'
    for number, (kind, key, weight) in enumerate(
        [
            ("heavy_hitters", ["dst_addr"], 'weight = "bytes"'),
            ("heavy_hitters", ["src_addr"], 'weight = "packets"'),
            ("heavy_hitters", ["dst_port"], 'weight = "bytes"'),
            ("heavy_hitters", ["src_addr", "dst_addr"], 'weight = "bytes"'),
            ("distinct", ["dst_addr"], ""),
            ("distinct", ["src_addr", "dst_addr"], ""),
            ("f2", ["src_addr"], 'weight = "bytes"'),
        ]
    )
)


def shapes(bootstrap: str, count: int, rounds: int, encoding: str) -> None:
    flows = rig.zipf_flows(count)
    runs: dict[str, list[MeasuredRun]] = defaultdict(list)
    with (
        rig.prefilled(bootstrap, flows, encoding) as four,
        rig.prefilled(bootstrap, flows, encoding, 64) as many,
    ):
        variants: dict[str, Callable[[], MeasuredRun]] = {
            "3 monitors, 4 partitions": lambda: rig.run_service(four),
            "10 monitors": lambda: rig.run_service(four, extra=_SEVEN_MORE),
            "64 partitions": lambda: rig.run_service(many),
            "sliding by 10s": lambda: rig.run_service(four, monitor='step = "10s"'),
            "two processes": lambda: rig.run_service(four, roles=_APART),
            "two processes, 64 partitions": lambda: rig.run_service(many, roles=_APART),
        }
        for _ in range(rounds):
            for name, variant in variants.items():
                runs[name].append(variant())
    base = median_rate(next(iter(runs.values())))
    for name, own in runs.items():
        rate = median_rate(own)
        print(f"{encoding}, {name}: {rate:,.0f} flows per CPU-second, {rate / base:.0%}")
        if name.startswith("two processes"):
            cpu, size = (
                statistics.median(run.extra[key] for run in own)
                for key in ("first_role_share", "partials_share")
            )
            print(
                f"  merge takes {cpu:.1%} of the CPU; partials are {size:.2%} of the input's bytes"
            )


def defaults(bootstrap: str, count: int, rounds: int) -> None:
    """All the default monitors, on protobuf."""
    flows = rig.zipf_flows(count)
    for partitions in (4, 64):
        with rig.prefilled(bootstrap, flows, "protobuf", partitions) as topic:
            whole, apart = (
                [rig.run_service(topic, roles=roles, defaults=True) for _ in range(rounds)]
                for roles in (("all",), _APART)
            )
        share = statistics.median(run.extra["first_role_share"] for run in apart)
        print(
            f"defaults, {partitions} partitions: {median_rate(whole):,.0f} flows per CPU-second, "
            f"peak {max(run.peak_bytes for run in whole) / 1e6:,.0f} MB; "
            f"apart, merge takes {share:.1%} of the CPU",
            flush=True,
        )


def memory(bootstrap: str, most_keys: int) -> None:
    """The same number of flows, all in one window, from few sources and from many."""
    flows, peaks = rig.zipf_flows(most_keys * 11 // 10), []
    flows.time_ms = START_MS + np.arange(len(flows)) * 60_000 // len(flows)
    for keys in (most_keys // 100, most_keys):
        flows.src = CLIENTS + np.arange(len(flows)) * 10 // 11 % keys
        flows.src[::11] = CLIENTS  # One heavy hitter, so that there is an answer to check.
        with rig.prefilled(bootstrap, flows, "json") as topic:
            peaks.append(rig.run_service(topic).peak_bytes)
        print(f"{keys:,} sources: peak {peaks[-1] / 1e6:,.0f} MB, {peaks[-1] / peaks[0]:.1%}")


def idle(bootstrap: str, seconds: int = 30) -> None:
    with rig.new_site(bootstrap) as site:
        site.configure('[[streams]]\nname = "flows"\ntopic = "$TOPIC"')
        site.create_topic(4)
        site.produce(rig.zipf_flows(10_000).to_json())
        pid = site.start().process.pid
        site.wait_for_records("top-sources", 10_000)
        before = rig.cpu_seconds(pid)
        time.sleep(seconds)
        print(f"idle: {(rig.cpu_seconds(pid) - before) / seconds:.1%} of a core")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--flows", type=int, default=4_500_000)
    parser.add_argument("--keys", type=int, default=10_000_000)
    parser.add_argument("--rounds", type=int, default=3)
    parts = [*rig.FORMATS, "defaults", "memory", "idle"]
    parser.add_argument("--parts", nargs="+", choices=parts, default=parts)
    options = parser.parse_args()
    with rig.broker() as bootstrap:
        for part in options.parts:
            if part == "memory":
                memory(bootstrap, options.keys)
            elif part == "defaults":
                defaults(bootstrap, options.flows, options.rounds)
            elif part == "idle":
                idle(bootstrap)
            else:
                shapes(bootstrap, options.flows, options.rounds, part)


if __name__ == "__main__":
    main()
