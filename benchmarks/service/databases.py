"""`replay` beside ClickHouse and DuckDB on one file, on one thread, past start-up.

Each gives every minute's top sources and destinations by bytes, and their distinct counts.
"""

import argparse
import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from ipaddress import ip_address
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.common import rig
from consumers.core.units import MINUTE, epoch_ms
from consumers.demo import protobuf_flows
from consumers.demo.traffic import GeneratedFlows

Answers = dict[int, dict[str, Any]]
Timed = tuple[float, Answers]

_FOUR = "".join(
    f'[[monitors]]\nname = "top-{end}"\nkind = "heavy_hitters"\nkey = ["{field}"]\n'
    'weight = "bytes"\n'
    f'[[monitors]]\nname = "distinct-{end}"\nkind = "distinct"\nkey = ["{field}"]\n'
    for end, field in (("sources", "src_addr"), ("destinations", "dst_addr"))
)
# Only the fields in use are declared, so that the others are skipped.
_PROTO = """syntax = "proto3";
message Flow {
  uint64 sampling_rate = 3; bytes src_addr = 6; bytes dst_addr = 7; uint64 bytes = 9;
  uint64 time_received_ns = 110;
}"""
_COLUMNS = (
    "time_received_ns UInt64, sampling_rate UInt64, bytes UInt64, src_addr String, dst_addr String"
)
# One pass with sketches, which is faster than ClickHouse's exact GROUP BY.
_CLICKHOUSE = """
WITH bytes * greatest(sampling_rate, 1) AS size
SELECT intDiv(time_received_ns, 60000000000), sum(size),
    hex(topKWeighted(10, 30)(src_addr, size)[1]), uniqCombined(src_addr),
    topKWeighted(10, 30)(dst_addr, size), uniqCombined(dst_addr)
FROM file('{path}', '{format}', '{columns}') GROUP BY 1
SETTINGS max_threads = 1, input_format_parallel_parsing = 0, format_schema = '{schema}',
    input_format_json_ignore_unnecessary_fields = 1, output_format_json_quote_64bit_integers = 0
"""
# DuckDB has no weighted top-k sketch. Grouping sets read the file once.
_DUCKDB = """
SELECT minute, src_addr IS NULL, sum(size), arg_max(coalesce(src_addr, dst_addr), size, 10), count()
FROM (
    SELECT time_received_ns // 60000000000 AS minute, src_addr, dst_addr,
        sum(bytes * greatest(sampling_rate, 1)) AS size
    FROM read_ndjson('{path}', columns = {{time_received_ns: 'BIGINT', sampling_rate: 'BIGINT',
        bytes: 'BIGINT', src_addr: 'VARCHAR', dst_addr: 'VARCHAR'}})
    GROUP BY GROUPING SETS ((minute, src_addr), (minute, dst_addr))
) GROUP BY ALL
"""


def clickhouse(path: Path) -> Timed:
    import chdb

    is_json, schema = path.suffix == ".json", path.with_name("flow.proto")
    schema.write_text(_PROTO)
    source = {"format": "JSONEachRow" if is_json else "Protobuf", "schema": f"{schema}:Flow"}
    query = _CLICKHOUSE.format(path=path, columns=_COLUMNS, **source)
    started_s = time.process_time()
    rows = json.loads(chdb.query(query, "JSONCompact").bytes().decode(errors="replace"))["data"]
    spent_s, answers = time.process_time() - started_s, {}
    for minute, total, top, distinct, *_ in rows:
        address = bytes.fromhex(top).decode() if is_json else ip_address(bytes.fromhex(top))
        answers[minute] = {"total": total, "top": address, "distinct": distinct}
    return spent_s, answers


def duckdb(path: Path) -> Timed:
    import duckdb

    connection = duckdb.connect(config={"threads": 1})
    connection.execute("SET enable_progress_bar = false")
    started_s = time.process_time()
    rows = connection.execute(_DUCKDB.format(path=path)).fetchall()
    return time.process_time() - started_s, {
        minute: {"total": total, "top": top[0], "distinct": distinct}
        for minute, is_destination, total, top, distinct in rows
        if not is_destination
    }


def sketchwatch(config: str) -> Callable[[Path], Timed]:
    def replay(path: Path) -> Timed:
        path.with_name("config.toml").write_text(config)
        command = [
            sys.executable,
            "-m",
            "consumers",
            "replay",
            "--json",
            "-c",
            "config.toml",
            path.name,
        ]
        before = os.times()
        done = subprocess.run(command, cwd=path.parent, capture_output=True, check=True)
        spent_s, answers = sum(os.times()[2:4]) - sum(before[2:4]), Answers()
        for result in map(json.loads, done.stdout.splitlines()):
            if result["kind"] != "alert" and result["monitor"].endswith("-sources"):
                answer = answers.setdefault(epoch_ms(result["window_start"]) // MINUTE, {})
                if "items" in result:
                    answer |= {
                        "total": result["total"],
                        "top": result["items"][0]["key"]["src_addr"],
                    }
                else:
                    answer["distinct"] = result["estimate"]
        return spent_s, answers

    return replay


def _write(path: Path, flows: GeneratedFlows) -> None:
    with path.open("wb") as file:
        for first in range(0, len(flows), 100_000):
            part = rig.rows_of(flows, slice(first, first + 100_000))
            if path.suffix == ".json":
                file.write(b"\n".join(part.to_json()) + b"\n")
            else:
                file.write(b"".join(protobuf_flows.encode(part)))


def measure(folder: Path, flows: GeneratedFlows, encoding: str, rounds: int) -> None:
    """Start-up is the time for a file of 500 flows, and is taken off."""
    small, whole = folder / f"small.{encoding}", folder / f"whole.{encoding}"
    _write(small, rig.rows_of(flows, np.arange(500)))
    _write(whole, flows)
    contenders = {"the same four monitors": sketchwatch(_FOUR), "all defaults": sketchwatch("")}
    contenders |= {"ClickHouse": clickhouse} | ({"DuckDB": duckdb} if encoding == "json" else {})
    rates: dict[str, list[float]] = {name: [] for name in contenders}
    for run in contenders.values():
        run(small)
    for _ in range(rounds):
        for name, run in contenders.items():
            (start_s, _), (spent_s, answers) = run(small), run(whole)
            rig.check_answers(flows, answers)
            if spent_s < 1.2 * start_s:
                raise SystemExit("too few flows to tell their time from start-up")
            rates[name].append(len(flows) / (spent_s - start_s) / 1000)
    four, defaults, *_ = medians = list(map(statistics.median, rates.values()))
    print(f"\n| {encoding} | Flows per CPU-second (range) | Four monitors are | The defaults are |")
    for (name, own), median in zip(rates.items(), medians, strict=True):
        spread = f"{median:,.0f}k ({min(own):,.0f}k to {max(own):,.0f}k)"
        print(
            f"| {name} | {spread} | {four / median:.2f}× | {defaults / median:.2f}× |", flush=True
        )
    whole.unlink()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--flows", type=int, default=4_000_000)
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--encodings", nargs="+", choices=rig.FORMATS, default=list(rig.FORMATS))
    options = parser.parse_args()
    os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])  # `replay` uses every core it has.
    with tempfile.TemporaryDirectory() as folder:
        for encoding in options.encodings:
            measure(Path(folder), rig.zipf_flows(options.flows), encoding, options.rounds)


if __name__ == "__main__":
    main()
