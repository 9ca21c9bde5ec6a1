"""Sketched least squares beside numpy.linalg.lstsq, on a problem with high-leverage rows.

Unset OPENBLAS_CORETYPE and OPENBLAS_L2_SIZE if they are set: they slow lstsq.
"""

import argparse
import time
from collections.abc import Callable
from functools import partial

import numpy as np

from benchmarks.matrices.cases import regression
from sketches.extension import Array
from sketches.matrices import LeastSquares, Solution


def sketched(a: Array, b: Array, epsilon: float, seed: int = 0) -> Solution:
    sketch = LeastSquares(a.shape[1], epsilon, seed=seed)
    sketch.update(a, b, row=0)
    return sketch.result()


def seconds(work: Callable[[], object]) -> tuple[float, float]:
    """The least CPU time and the least elapsed time of three runs."""
    runs = []
    for _ in range(3):
        time.sleep(0.3)  # BLAS threads spin for a while after their last call.
        cpu, wall = time.process_time(), time.perf_counter()
        work()
        runs.append((time.process_time() - cpu, time.perf_counter() - wall))
    return min(run[0] for run in runs), min(run[1] for run in runs)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=1_000_000)
    parser.add_argument("--epsilon", type=float, default=0.1)
    options = parser.parse_args()
    a, b = regression(options.rows, 50)
    best = np.sum((a @ np.linalg.lstsq(a, b)[0] - b) ** 2)
    fits = [sketched(a, b, options.epsilon, seed) for seed in range(10)]
    worst = max(np.sum((a @ fit.coefficients - b) ** 2) for fit in fits) / best
    print(f"{options.rows:,} × 50, five rows of leverage near 1")
    print(
        f"squared residual / optimum, worst of 10 seeds: {worst:.4f} (bound {fits[0].factor:.4f})"
    )
    exact = seconds(partial(np.linalg.lstsq, a, b))
    quick = seconds(partial(sketched, a, b, options.epsilon))
    for name, theirs, ours in zip(("CPU", "elapsed"), exact, quick, strict=True):
        print(
            f"{name:8} lstsq {theirs:.3f} s, sketch {ours:.3f} s: {theirs / ours:.1f} times faster"
        )
    if worst > fits[0].factor:
        raise SystemExit("the bound was missed")


if __name__ == "__main__":
    main()
