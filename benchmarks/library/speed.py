"""Batch updates beside the `datasketches` package: python -m benchmarks.library.speed

That package has no batch update for these sketches. Its fastest form is `map` over lists that
were built beforehand, which runs no Python bytecode for each key. Ours take arrays, and their time
includes hashing the keys and checking the weights. Both see the same integer keys.
"""

import argparse
import statistics
import time
from collections import deque
from collections.abc import Callable
from typing import Any, NamedTuple

import datasketches
import numpy as np

from sketches import F2, CountSketch, ExaLogLog, HeavyHitters
from sketches.extension import Array

TARGET = 5


class Contest(NamedTuple):
    name: str
    ours: Callable[[], Any]
    theirs: dict[str, Callable[[], Any]]  # The fastest of these counts.
    weighted: bool


def count_min_like(sketch: Any) -> Any:
    return datasketches.count_min_sketch(*sketch._table.shape)


CONTESTS = [
    Contest(
        "distinct count",
        ExaLogLog,
        {
            "HLL8": lambda: datasketches.hll_sketch(14, datasketches.HLL_8, True),
            "CPC": lambda: datasketches.cpc_sketch(13),
        },
        False,
    ),
    Contest(
        "frequent items",
        HeavyHitters,
        # 2**12 slots promise an error of 0.085% of the total, the nearest to our 0.1%.
        {"frequent items": lambda: datasketches.frequent_items_sketch(12)},
        True,
    ),
    Contest("CountSketch", CountSketch, {"count-min": lambda: count_min_like(CountSketch())}, True),
    Contest("F2", F2, {"count-min": lambda: count_min_like(F2())}, True),
]


def streams(size: int) -> dict[str, Array]:
    rng = np.random.default_rng(1)
    return {"Zipf 1.1": rng.zipf(1.1, size), "uniform": rng.integers(0, 2**32, size)}


def time_ours(sketch: Any, columns: list[Array], batch: int) -> float:
    started = time.process_time()
    for start in range(0, len(columns[0]), batch):
        sketch.update(*(column[start : start + batch] for column in columns))
    return time.process_time() - started


def time_theirs(sketch: Any, columns: list[list[Any]]) -> float:
    started = time.process_time()
    deque(map(sketch.update, *columns), maxlen=0)
    return time.process_time() - started


def race(contest: Contest, columns: list[Array], batch: int, runs: int) -> tuple[float, float, str]:
    """The median CPU-seconds of ours and of their fastest, over interleaved runs; and its name."""
    lists = [column.tolist() for column in columns]
    if "count-min" in contest.theirs:
        lists[1] = list(map(float, lists[1]))  # Otherwise the peer is timed converting them.
    time_ours(contest.ours(), [column[:batch] for column in columns], batch)
    ours: list[float] = []
    theirs: dict[str, list[float]] = {name: [] for name in contest.theirs}
    for _ in range(runs):
        ours.append(time_ours(contest.ours(), columns, batch))
        for name, make in contest.theirs.items():
            theirs[name].append(time_theirs(make(), lists))
    return statistics.median(ours), *min((statistics.median(t), n) for n, t in theirs.items())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, default=5_000_000, help="keys in each stream")
    parser.add_argument("--batch", type=int, default=20_000, help="keys in each of our updates")
    parser.add_argument("--runs", type=int, default=5)
    options = parser.parse_args()
    weights = np.random.default_rng(2).integers(40, 1500, options.size)
    print(f"Millions of keys per CPU-second; batches of {options.batch:,}; target {TARGET}x\n")
    print("| Sketch | Keys | Ours | datasketches | Ratio |\n|---|---|---|---|---|")
    for contest in CONTESTS:
        for name, keys in streams(options.size).items():
            columns = [keys, weights] if contest.weighted else [keys]
            ours, theirs, peer = race(contest, columns, options.batch, options.runs)
            millions, ratio = options.size / 1e6, theirs / ours
            print(
                f"| {contest.name} | {name} | {millions / ours:.0f} "
                f"| {millions / theirs:.1f} ({peer}) "
                f"| {ratio:.1f}x{'' if ratio >= TARGET else ' MISS'} |"
            )


if __name__ == "__main__":
    main()
