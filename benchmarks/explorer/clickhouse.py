"""Ten questions, here and in ClickHouse: python -m benchmarks.explorer.clickhouse

Both read an hour's flows from one CSV file. ClickHouse has one thread, zstd, and time order.
"""

import argparse
import json
import statistics
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from benchmarks.explorer import skewed_flows
from consumers.core.messages.query import QueryResult
from consumers.core.units import DAY, HOUR, with_prefix
from consumers.events.explorer.query import Query
from consumers.events.explorer.question import Question
from consumers.runtime.replay import Replay
from consumers.runtime.worker_state import WorkerState
from consumers.service import exploring, loader
from tests.support.traffic import START_MS

T = TypeVar("T")
_TYPES = {
    **dict.fromkeys(skewed_flows.ADDRESSES, "IPv6"),
    **dict.fromkeys(("src_port", "dst_port"), "UInt16"),
    **dict.fromkeys(("proto", "tcp_flags"), "UInt8"),
    **dict.fromkeys(("src_as", "dst_as", "in_if", "out_if"), "UInt32"),
    **dict.fromkeys(("bytes", "packets"), "UInt64"),
}
_SHOWN = "replaceOne(toString({}), '::ffff:', '')"
_NETWORK = "cutIPv6(src_addr, 10, 1)"


def questions() -> dict[str, tuple[dict[str, str], str, str]]:
    """Our parameters, and ClickHouse's key and condition."""
    victim, quiet = (
        skewed_flows.column({"dst_addr": np.array([n])}, "dst_addr").value(0)
        for n in (skewed_flows.HOSTS - 5, 20_000)
    )
    syn = "tcp_flags has SYN and not tcp_flags has ACK", "bitAnd(tcp_flags, 18) = 2"
    five = {"start": str(START_MS + 600_000), "end": str(START_MS + 900_000)}
    return {
        "Top source ASes": ({"by": "src_as"}, "src_as", "1"),
        "Top sources": ({"by": "src_addr"}, "src_addr", "1"),
        "Top source networks": ({"by": "src_addr/24"}, _NETWORK, "1"),
        "Top conversations": ({"by": "src_addr,dst_addr"}, "src_addr, dst_addr", "1"),
        "Interfaces, by packets": ({"by": "in_if", "measure": "packets"}, "in_if", "1"),
        "Who gets DNS and NTP replies": (
            {"by": "dst_addr", "where": "proto = udp and src_port in (53, 123)"},
            "dst_addr",
            "proto = 17 AND src_port IN (53, 123)",
        ),
        "SYN flows, by AS": (
            {"by": "src_as", "where": syn[0], "measure": "flows"},
            "src_as",
            syn[1],
        ),
        "Which ASes send to one server": (
            {"by": "src_as", "where": f"dst_addr = {victim}"},
            "src_as",
            f"dst_addr = toIPv6('{victim}')",
        ),
        "Top ASes of five minutes": (
            {"by": "src_as", **five},
            "src_as",
            f"end_ms >= {five['start']} AND end_ms < {five['end']}",
        ),
        "What one quiet host did": (
            {"by": "dst_addr", "where": f"src_addr = {quiet}"},
            "dst_addr",
            f"src_addr = toIPv6('{quiet}')",
        ),
    }


def timed(work: Callable[[], T], rounds: int = 1) -> tuple[float, T]:
    spent_s = []
    for _ in range(rounds):
        started_s = time.process_time()
        found = work()
        spent_s.append(time.process_time() - started_s)
    return statistics.median(spent_s), found


def load_clickhouse(session: Any, path: Path) -> None:
    columns = ", ".join(f"{name} {kind} CODEC(ZSTD(1))" for name, kind in _TYPES.items())
    session.query("SET max_threads = 1, max_insert_threads = 1, input_format_parallel_parsing = 0")
    session.query(
        "CREATE TABLE flows (end_ms UInt64 CODEC(Delta, ZSTD(1)), "
        f"duration_ms UInt32 CODEC(ZSTD(1)), {columns}) ENGINE = MergeTree ORDER BY end_ms"
    )
    structure = ", ".join(f"{name} {kind}" for name, kind in _TYPES.items())
    session.query(
        f"INSERT INTO flows SELECT end_ms, end_ms - start_ms, {', '.join(_TYPES)} "
        f"FROM file('{path}', 'CSVWithNames', 'start_ms UInt64, end_ms UInt64, {structure}')"
    )


def rows_of(session: Any, sql: str) -> list[list[Any]]:
    sql += " SETTINGS output_format_json_quote_64bit_integers = 0"
    return list(json.loads(session.query(sql, "JSONCompact").bytes())["data"])


@contextmanager
def explorer(path: Path) -> Iterator[tuple[float, Any, Any]]:
    plan, monitor = exploring.plan_for_files(loader.load(None), None, None, None, Question())
    state = WorkerState(plan)
    with Replay(state, plan.stream(None), [path], print, print) as replay:
        spent_s, _ = timed(partial(replay.run, lambda _: None))
        with state.shards[0].reading(monitor) as merger:
            yield spent_s, monitor, merger


def ask(monitor: Any, merger: Any, parameters: dict[str, str]) -> QueryResult:
    return Query(monitor, Question.read(parameters, 0)).run(lambda function: function(merger))


def compare(session: Any, ours: QueryResult, key: str, where: str, summed: str) -> str:
    parts = [key] if key == _NETWORK else key.split(", ")
    shown = ", ".join(_SHOWN.format(part) for part in parts)
    sql = f"SELECT {summed}, {shown} FROM flows WHERE {where} GROUP BY {key} ORDER BY 1 DESC"
    exact = {tuple(row[1:]): row[0] for row in rows_of(session, f"{sql} LIMIT 20000")}
    items = {tuple(str(v).partition("/")[0] for v in i.key.values()): i for i in ours.items}
    errors = [abs(i.estimate / exact[k] - 1) for k, i in items.items()]
    held = sum(i.lower <= exact[k] <= i.upper for k, i in items.items())
    found = f"{len(items.keys() & list(exact)[:10])} of {min(len(exact), 10)}"
    if not errors:
        return f"{found} | no row: at most {with_prefix(ours.total.upper, 'B')} | -"
    return f"{found} | {statistics.median(errors):.1%}, {max(errors):.1%} | {held} of {len(items)}"


def main() -> None:
    from chdb.session import Session

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--flows", type=int, default=10_000_000)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        path, session = Path(folder, "flows.csv"), Session(f"{folder}/clickhouse")
        skewed_flows.write_csv(path, skewed_flows.make(50_000, START_MS, HOUR))
        with explorer(path):  # Loads the kernels.
            asked = questions()
        skewed_flows.write_csv(path, skewed_flows.make(options.flows, START_MS, HOUR))
        theirs_s, _ = timed(partial(load_clickhouse, session, path))
        ((disk,),) = rows_of(session, "SELECT sum(bytes_on_disk) FROM system.parts WHERE active")
        with explorer(path) as (ours_s, monitor, merger):
            tiers = merger.history
            entries = [*tiers.choose(0, 2 * START_MS, 10**9).entries]
            minute = sum(len(tiers.load(entry)) for entry in entries) / len(entries)
            print(f"| {options.flows:,} flows | sketchwatch | ClickHouse |\n|---|---|---|")
            print(f"| CPU to ingest | {ours_s:.1f} s | {theirs_s:.1f} s |")
            print(f"| Disk | {with_prefix(62 * minute, 'B')} | {with_prefix(disk, 'B')} |")
            kept = (
                with_prefix(minute * (1440 + 720 + 400), "B"),
                with_prefix(disk * 400 * DAY / HOUR, "B"),
            )
            print("| Disk for 400 such days, projected | {} | {} |".format(*kept))
            print("\n| Question | Ours | Its | Top ten found | Median, worst error | Bounds held |")
            print("|---" * 6 + "|")
            for name, (parameters, key, where) in asked.items():
                measure = parameters.get("measure", "bytes")
                summed = "count()" if measure == "flows" else f"sum({measure})"
                sql = f"SELECT {summed}, {key} FROM flows WHERE {where} GROUP BY {key}"
                theirs_s, _ = timed(partial(rows_of, session, f"{sql} ORDER BY 1 DESC LIMIT 10"), 3)
                ours_s, answer = timed(partial(ask, monitor, merger, parameters), 3)
                times = f"{1000 * ours_s:.0f} ms | {1000 * theirs_s:.0f} ms"
                print(
                    f"| {name} | {times} | {compare(session, answer, key, where, summed)} |",
                    flush=True,
                )
        session.close()


if __name__ == "__main__":
    main()
