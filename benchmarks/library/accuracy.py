"""Error against memory, beside the `datasketches` package: python -m benchmarks.library.accuracy

Every sketch is merged from 16 parts, as in the service. Writes two plots into docs/images.
"""

import argparse
import math
from collections import deque
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import datasketches
import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter

from sketches import ExaLogLog, HeavyHitters, KMinValues
from sketches.extension import Array

PARTS = 16


class Point(NamedTuple):
    nbytes: float
    error: float


Series = dict[str, list[Point]]


def merge_ours(make: Callable[[], Any], *columns: Array) -> Any:
    whole = make()
    for part in range(PARTS):
        sketch = make()
        sketch.update(*(column[part::PARTS] for column in columns))
        whole.merge(sketch)
    return whole


def merge_theirs(make: Callable[[], Any], add: Callable[[Any], None], *columns: Array) -> None:
    for part in range(PARTS):
        sketch = make()
        deque(map(sketch.update, *(column[part::PARTS].tolist() for column in columns)), maxlen=0)
        add(sketch)


def our_count(kind: Any, epsilon: float, keys: Array) -> tuple[float, float]:
    sketch = merge_ours(partial(kind, epsilon), keys)
    size = sketch.nbytes if kind is ExaLogLog else len(sketch.to_bytes())
    return size, sketch.estimate().estimate


def hll_count(lg_k: int, keys: Array) -> tuple[float, float]:
    union = datasketches.hll_union(lg_k)
    merge_theirs(partial(datasketches.hll_sketch, lg_k), union.update, keys)
    result = union.get_result(datasketches.HLL_4)
    return result.get_compact_serialization_bytes(), result.get_estimate()


def cpc_count(lg_k: int, keys: Array) -> tuple[float, float]:
    union = datasketches.cpc_union(lg_k)
    merge_theirs(partial(datasketches.cpc_sketch, lg_k), union.update, keys)
    result = union.get_result()
    return len(result.serialize()), result.get_estimate()


def distinct_counts(count: int, trials: int) -> Series:
    counters: dict[str, list[Callable[[Array], tuple[float, float]]]] = {
        "ExaLogLog": [partial(our_count, ExaLogLog, e) for e in (0.09, 0.045, 0.02)],
        "KMinValues": [partial(our_count, KMinValues, e) for e in (0.2, 0.1, 0.05)],
        "DataSketches HLL4": [partial(hll_count, lg_k) for lg_k in (9, 11, 14)],
        "DataSketches CPC, compressed": [partial(cpc_count, lg_k) for lg_k in (9, 11, 13)],
    }

    def point(counter: Callable[[Array], tuple[float, float]]) -> Point:
        runs = [counter(np.arange(count) + trial * count) for trial in range(trials)]
        sizes, estimates = np.array(runs).T
        return Point(sizes.mean(), math.sqrt(np.mean((estimates / count - 1) ** 2)))

    return {name: list(map(point, sized)) for name, sized in counters.items()}


def frequent_items(count: int, trials: int) -> tuple[Series, Series]:
    """Over the 100 heaviest keys, as shares of the total: the worst error, the widest interval."""
    runs: dict[tuple[str, int], list[tuple[float, float, float]]] = {}
    for trial in range(trials):
        rng = np.random.default_rng(trial)
        keys, weights = rng.zipf(1.1, count), rng.integers(40, 1500, count)
        names, which = np.unique(keys, return_inverse=True)
        sums = np.bincount(which, weights)
        top = np.argsort(-sums)[:100]
        asked = names[top].tolist()
        for lg_k in (8, 10, 12, 14):
            ours = merge_ours(partial(HeavyHitters, 3.5 / 2**lg_k), keys, weights)
            theirs = datasketches.frequent_items_sketch(lg_k)
            merge_theirs(
                partial(datasketches.frequent_items_sketch, lg_k), theirs.merge, keys, weights
            )
            verbs = theirs.get_estimate, theirs.get_lower_bound, theirs.get_upper_bound
            # Their table has a key of 8 bytes, a count of 8 and a state of 2 in each slot.
            for name, size, answers in (
                ("HeavyHitters", ours.nbytes, [ours.estimate(key)[1:] for key in asked]),
                ("DataSketches", 18 << lg_k, [[verb(key) for verb in verbs] for key in asked]),
            ):
                estimate, lower, upper = np.array(answers).T / sums.sum()
                worst = np.abs(estimate - sums[top] / sums.sum()).max()
                runs.setdefault((name, lg_k), []).append((size, worst, (upper - lower).max()))
    errors: Series = {}
    widths: Series = {}
    for (name, _), figures in runs.items():
        size, worst, widest = np.mean(figures, axis=0)
        errors.setdefault(name, []).append(Point(size, worst))
        widths.setdefault(name, []).append(Point(size, widest))
    return errors, widths


def plot(path: Path, title: str, panels: dict[str, Series], floor: float | None = None) -> None:
    """With `floor`, the axis is linear below it, so that an error of 0 can be shown."""
    figure = Figure(figsize=(7 + 3 * (len(panels) - 1), 4.2), layout="constrained")
    figure.suptitle(title)
    row = figure.subplots(1, len(panels), squeeze=False)[0]
    for axes, (label, series) in zip(row, panels.items(), strict=True):
        for (name, points), marker in zip(series.items(), "osD^", strict=False):
            style = "--" if name.startswith("DataSketches") else "-"
            axes.plot(*zip(*points, strict=True), style, marker=marker, label=name)
        axes.set(xscale="log", xlabel="bytes", ylabel=label)
        if floor:
            axes.set_yscale("symlog", linthresh=floor)
            axes.set_ylim(-floor / 5, 0.05)
        else:
            axes.set(yscale="log", yticks=[0.005, 0.01, 0.02, 0.05, 0.1])
            axes.set_yticks([], minor=True)
        axes.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{100 * value:g}%"))
        axes.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:,.0f}"))
        axes.grid(alpha=0.3)
        axes.legend()
    figure.savefig(path, dpi=100)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, default=200_000, help="keys in each trial")
    parser.add_argument("--trials", type=int, default=1000, help="of distinct counts")
    parser.add_argument("--out", type=Path, default=Path(__file__).parents[2] / "docs/images")
    options = parser.parse_args()
    options.out.mkdir(parents=True, exist_ok=True)

    counts = distinct_counts(options.size, options.trials)
    title = f"Counting {options.size:,} distinct keys, merged from {PARTS} parts"
    plot(options.out / "accuracy-distinct.png", title, {"RMS relative error": counts})
    print("| Sketch | Bytes | RMS error | Bits × error² |\n|---|---|---|---|")
    for name, points in counts.items():
        for size, error in points:
            print(f"| {name} | {size:,.0f} | {error:.2%} | {8 * size * error**2:.2f} |")

    errors, widths = frequent_items(5 * options.size, max(options.trials // 100, 1))
    title = f"The 100 heaviest keys of {5 * options.size:,} Zipf records, merged from {PARTS} parts"
    panels = {"worst error / total": errors, "widest interval / total": widths}
    plot(options.out / "accuracy-frequent.png", title, panels, 1e-6)
    print("\n| Sketch | Bytes | Worst error | Widest interval |\n|---|---|---|---|")
    for name, points in errors.items():
        for (size, error), (_, width) in zip(points, widths[name], strict=True):
            print(f"| {name} | {size:,.0f} | {error:.4%} | {width:.4%} |")


if __name__ == "__main__":
    main()
