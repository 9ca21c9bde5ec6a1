"""Measures each matrix sketch's error against its size, and draws it beside the bound."""

import argparse
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.ticker import NullFormatter

from benchmarks.matrices.cases import low_rank, regression, skewed, two_cliques
from sketches.extension import Array
from sketches.matrices import CurSketch, GraphSparsifier, LeastSquares, ProductSketch

_SAMPLES = np.array([5, 10, 20, 40, 80, 160])
_BOUND = {"color": "black", "linestyle": "--", "label": "bound"}


def cases() -> dict[str, Array]:
    return {"skewed": skewed(), "rank 10 plus noise": low_rank(), "identity": np.eye(150)}


def line(axes: Any, label: str, sizes: Any, errors: Any) -> None:
    axes.loglog(sizes, errors, marker="o", markersize=4, label=label)
    print(
        f"  {label}: " + ", ".join(f"{s:,.0f}: {e:.3g}" for s, e in zip(sizes, errors, strict=True))
    )


def product(axes: Any, trials: int) -> None:
    def error(a: Array, samples: int, seed: int) -> float:
        sketch = ProductSketch(len(a), samples=samples, seed=seed)
        sketch.update(a, column=0)
        found = sketch.result()
        return float(np.linalg.norm(a @ a.T - found.C @ found.R) / np.sum(a**2))

    for name, a in cases().items():
        squares = [[error(a, s, seed) ** 2 for seed in range(trials)] for s in _SAMPLES]
        line(axes, name, _SAMPLES, np.sqrt(np.mean(squares, axis=1)))
    a, rng, means = skewed(), np.random.default_rng(0), []
    for s in _SAMPLES:
        drawn = (a[:, rng.integers(0, 400, s)] for _ in range(50 * trials))
        means.append(np.mean([np.sum((a @ a.T - c @ c.T * 400 / s) ** 2) for c in drawn]))
    line(axes, "skewed, sampled uniformly", _SAMPLES, np.sqrt(means) / np.sum(a**2))
    axes.loglog(_SAMPLES, _SAMPLES**-0.5, **_BOUND)
    axes.set(xlabel="samples", ylabel="‖AAᵀ − CR‖F / ‖A‖F², root mean square")


def cur(axes: Any, trials: int) -> None:
    def error(a: Array, samples: int, seed: int) -> float:
        found = CurSketch(a.shape, samples, samples, seed=seed).fit(a).result()
        return float(np.linalg.norm(a - found.C @ found.U @ found.R, 2) / found.norm)

    for name, a in cases().items():
        squares = [[error(a, s, seed) ** 2 for seed in range(trials)] for s in _SAMPLES]
        line(axes, name, _SAMPLES, np.sqrt(np.mean(squares, axis=1)))
    axes.loglog(_SAMPLES, [CurSketch.factor(s, s) ** 0.5 for s in _SAMPLES], **_BOUND)
    axes.set(xlabel="columns and rows drawn", ylabel="‖A − CUR‖₂ / ‖A‖F, root mean square")


def least_squares(axes: Any, trials: int) -> None:
    a, b = regression(50_000, 8)
    best, epsilons = np.linalg.lstsq(a, b)[1][0], np.array([0.6, 0.3, 0.1, 0.03, 0.01])
    heights, excesses = [LeastSquares._height(8, epsilon, 0.1) for epsilon in epsilons], []
    for epsilon in epsilons:
        for seed in range(trials):
            sketch = LeastSquares(8, epsilon, seed=seed)
            sketch.update(a, b, row=0)
            excesses.append(np.sum((a @ sketch.result().coefficients - b) ** 2) / best - 1)
    tails = np.quantile(np.reshape(excesses, (-1, trials)), 0.9, axis=1)
    line(axes, "50,000 × 8, high-leverage rows", heights, tails)
    axes.loglog(heights, 2 * epsilons / (1 - epsilons), **_BOUND)
    axes.set(xlabel="rows of the sketch", ylabel="squared residual / optimum − 1, 90th percentile")


def sparsifier(axes: Any, trials: int) -> None:
    epsilons, found = [0.8, 0.6, 0.45, 0.3, 0.2], []
    for epsilon in epsilons:
        for seed in range(trials):
            sketch = GraphSparsifier(epsilon, seed=seed)
            sketch.update(*two_cliques(250))
            graph = sketch.result()
            found.append((len(graph.edges), max(1 - graph.lowest, graph.highest - 1)))
    edges, stretches = np.reshape(found, (-1, trials, 2)).T
    line(axes, "two 250-cliques", edges.mean(axis=0), np.quantile(stretches, 0.9, axis=0))
    axes.loglog(edges.mean(axis=0), epsilons, **_BOUND)
    axes.set(xlabel="edges kept, of 62,251", ylabel="largest |‖Bv‖ / ‖Av‖ − 1|, 90th percentile")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=20)
    parser.add_argument("--plot", type=Path, default=Path("docs/images/matrices-error.png"))
    options = parser.parse_args()
    figure, grid = plt.subplots(2, 2, figsize=(10, 8), layout="constrained")
    for axes, measure in zip(grid.flat, (product, cur, least_squares, sparsifier), strict=True):
        print(measure.__name__)
        measure(axes, options.trials)
        sizes = axes.lines[0].get_xdata()
        axes.set_xticks(sizes, [f"{size:,.0f}" for size in sizes])
        axes.xaxis.set_minor_formatter(NullFormatter())
        axes.set_title(measure.__name__)
        axes.grid(alpha=0.3)
        axes.legend(fontsize=8)
    figure.savefig(options.plot, dpi=90)


if __name__ == "__main__":
    main()
