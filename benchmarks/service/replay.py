"""`replay` beside a loop of json.loads and exact dictionaries; start-up; cores; row order."""

import argparse
import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections import Counter, defaultdict
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

_START_MS, _CHUNK = 1_767_225_600_000, 50_000
_SKETCHWATCH = [sys.executable, "-m", "consumers"]


class CommandRun(NamedTuple):
    cpu_s: float
    wall_s: float
    peak_mb: float
    output: bytes


def exact(path: Path) -> None:
    """What the default monitors estimate, as someone would work it out in plain Python."""
    windows: dict[int, Any] = defaultdict(lambda: [defaultdict(int) for _ in range(3)])
    with path.open() as lines:
        for line in lines:
            flow = json.loads(line)
            sources, destinations, pairs = windows[flow["time_received_ns"] // 60_000_000_000]
            size = flow["bytes"] * (flow["sampling_rate"] or 1)
            sources[flow["src_addr"]] += size
            destinations[flow["dst_addr"]] += size
            pairs[flow["src_addr"], flow["dst_addr"]] += size
    for _, (sources, destinations, pairs) in sorted(windows.items()):
        result = {
            "total": sum(sources.values()),
            "top": [Counter(table).most_common(10) for table in (sources, destinations)],
            "distinct": [len(sources), len(destinations)],
            "f2": sum(size * size for size in pairs.values()),
        }
        print(json.dumps(result))


def _write(path: Path, count: int, per_second: int, shuffled: bool) -> None:
    import numpy as np

    from consumers.demo import traffic

    rng, chunk_ms = np.random.default_rng(0), 1000 * _CHUNK // per_second
    with path.open("wb") as file:
        for first in range(0, count, _CHUNK):
            start_ms = _START_MS + first // _CHUNK * chunk_ms
            flows = traffic.ordinary(
                rng, min(_CHUNK, count - first), (start_ms, start_ms + chunk_ms)
            )
            file.write(b"\n".join(flows.to_json()) + b"\n")
    if shuffled:
        lines = path.read_bytes().splitlines(keepends=True)
        path.write_bytes(b"".join(lines[at] for at in rng.permutation(len(lines))))


def _run(*command: object, cores: int = 1) -> CommandRun:
    started_s = time.monotonic()
    arguments = list(map(str, command))
    confine = partial(os.sched_setaffinity, 0, sorted(os.sched_getaffinity(0))[:cores])
    with subprocess.Popen(
        arguments, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, preexec_fn=confine
    ) as process:
        output = process.stdout.read() if process.stdout else b""
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise SystemExit(f"{' '.join(arguments)} failed")
    wall_s = time.monotonic() - started_s
    return CommandRun(usage.ru_utime + usage.ru_stime, wall_s, usage.ru_maxrss / 1024, output)


def _check(ours: CommandRun, theirs: CommandRun) -> None:
    results = map(json.loads, ours.output.splitlines())
    tops = [r for r in results if (r["kind"], r.get("monitor")) == ("heavy_hitters", "top-sources")]
    for top, truth in zip(tops, map(json.loads, theirs.output.splitlines()), strict=True):
        (address, size), item = truth["top"][0][0], top["items"][0]
        same = (top["total"], item["key"]["src_addr"]) == (truth["total"], address)
        if not (same and item["lower"] <= size <= item["upper"]):
            raise SystemExit(f"wrong answer: {top}")


def _show(name: str, runs: list[CommandRun]) -> float:
    cpu_s, wall_s, peak_mb = map(statistics.median, zip(*(run[:3] for run in runs), strict=True))
    print(f"{name:38}{cpu_s:8.2f}{wall_s:8.2f}{peak_mb:9.0f}")
    return float(cpu_s)


def _compare_cores(command: list[str], small: Path, whole: Path, repeats: int) -> None:
    jobs = [(small, 2), (whole, 1), (whole, 2)]
    rounds = [[_run(*command, path, cores=n) for path, n in jobs] for _ in range(repeats)]
    if len({run.output for runs in rounds for run in runs[1:]}) > 1:
        raise SystemExit(f"{command}: the output depends on the cores")
    start, one, two = zip(*rounds, strict=True)
    name = command[len(_SKETCHWATCH)]
    _show(f"{name}, one core", list(one))
    _show(f"{name}, two cores", list(two))
    start_s, one_s, two_s = (
        statistics.median(r.wall_s for r in runs) for runs in (start, one, two)
    )
    print(
        f"two cores give {name} {one_s / two_s:.2f} times the rate, and "
        f"{(one_s - start_s) / (two_s - start_s):.2f} past start-up, with the same output"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--records", type=int, default=3_000_000)
    parser.add_argument("--per-second", type=int, default=5000, help="the flows' own rate")
    parser.add_argument("--cores-only", action="store_true")
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--exact", type=Path, help=argparse.SUPPRESS)
    parser.add_argument("--write", type=Path, help=argparse.SUPPRESS)
    parser.add_argument("--shuffled", action="store_true", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.exact:
        return exact(options.exact)
    if options.write:
        return _write(options.write, options.records, options.per_second, options.shuffled)
    # All work is done in children, whose peak memory would otherwise start from this process's.
    this, replay = (
        [sys.executable, "-m", "benchmarks.service.replay"],
        [*_SKETCHWATCH, "replay", "--json"],
    )
    with tempfile.TemporaryDirectory() as folder:
        counts = 500, options.records // 10, options.records
        small, tenth, whole = paths = [Path(folder, f"{n}.jsonl") for n in range(3)]
        for path, count in zip(paths, counts, strict=True):
            _run(*this, "--write", path, "--records", count, "--per-second", options.per_second)
        shuffled = Path(folder, "shuffled.jsonl")
        _run(*this, "--write", shuffled, "--records", counts[1], "--shuffled")
        _run(*replay, shuffled)  # Fills the kernel cache.
        commands: dict[str, list[object]] = {
            "--help": [*_SKETCHWATCH, "--help"],
            "replay, 500 flows": [*replay, small],
            f"replay, {counts[1]:,} flows": [*replay, tenth],
            f"replay, {counts[1]:,} flows, shuffled": [*replay, shuffled],
            f"replay, {counts[2]:,} flows": [*replay, whole],
            f"json.loads and dicts, {counts[2]:,}": [*this, "--exact", whole],
        }
        print(f"{'medians':38}{'CPU s':>8}{'wall s':>8}{'peak MB':>9}")
        for command in (replay, [*_SKETCHWATCH, "query", "--json", "--by", "src_addr"]):
            _compare_cores(command, small, whole, options.repeats)
        if options.cores_only:
            return
        rounds = [[_run(*command) for command in commands.values()] for _ in range(options.repeats)]
    _check(*rounds[0][-2:])
    print("on one core:")
    _, start_s, tenth_s, _, ours_s, theirs_s = (
        _show(name, [runs[at] for runs in rounds]) for at, name in enumerate(commands)
    )
    print(f"replay is {theirs_s / ours_s:.1f} times as fast, start-up included")
    print(f"past start-up: {theirs_s / (ours_s - start_s):.1f} times as fast, and ten times the")
    print(f"input takes {(ours_s - start_s) / (tenth_s - start_s):.1f} times the CPU")


if __name__ == "__main__":
    main()
