"""How often each stated interval holds the exact answer: python -m benchmarks.library.intervals

Every trial has its own seed, and merges two overlapping or adjacent parts. The inputs are the hard
ones for each sketch: many equal weights, counts near a sketch's capacity, and cancelling updates.
"""

import argparse
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np

import sketches

DELTA = 0.05
# An estimate, its bounds and the truth. For a claim without a number: 0 or 1, and 1.
Trial = Callable[[int], tuple[float, float, float, float]]


class IntervalOutcome(NamedTuple):
    covered: float
    bias: float
    error: float  # The root mean square, relative to the truth.


def measure(trial: Trial, trials: int) -> IntervalOutcome:
    estimate, lower, upper, truth = np.array([trial(seed) for seed in range(trials)], float).T
    errors = estimate / truth - 1
    covered = np.mean((lower <= truth) & (truth <= upper))
    return IntervalOutcome(float(covered), float(errors.mean()), float(np.sqrt(np.mean(errors**2))))


def merged(make: Callable[[], Any], *columns: Any) -> Any:
    first, second, half = make(), make(), len(columns[0]) // 2
    first.update(*(column[:half] for column in columns))
    second.update(*(column[half:] for column in columns))
    first.merge(second)
    return first


def distinct(kind: Any, epsilon: float, count: int, seed: int) -> Any:
    keys = np.arange(count * 5 // 4) % count
    return *merged(lambda: kind(epsilon, DELTA, seed=seed), keys).estimate()[:3], count


def overlap(verb: str, shared: int, seed: int) -> Any:
    now, before = (sketches.KMinValues(0.1, DELTA, seed=seed) for _ in range(2))
    now.update(np.arange(3000))
    before.update(np.arange(3000 - shared, 8000))
    return *getattr(now, verb)(before)[:3], shared if verb == "intersection" else 3000 - shared


def cancelling(count: int) -> tuple[Any, Any]:
    """Keys that each end with a weight of 3."""
    return np.tile(np.arange(count), 2), np.repeat([1003, -1000], count)


def f2(seed: int) -> Any:
    sketch = merged(lambda: sketches.F2(0.2, DELTA, seed=seed), *cancelling(1000))
    return *sketch.estimate()[:3], 9000


def count_sketch(seed: int) -> Any:
    # With just under 1/ε² equal keys, any collision is an error of more than ε‖f‖₂.
    sketch = merged(lambda: sketches.CountSketch(0.1, DELTA, seed=seed), *cancelling(80))
    return *sketch.estimate(0)[1:], 3


def norm(seed: int) -> Any:
    sketch = merged(lambda: sketches.CountSketch(0.1, DELTA, seed=seed), *cancelling(900))
    return *sketch.norm()[:3], 90


def l2_listing(heavy: int, light_weight: int, seed: int) -> Any:
    """Keys of the longest kind, exactly at the threshold; light ones make up the norm."""
    rng, light = np.random.default_rng(seed), (16 - heavy) * 64 // light_weight**2
    weights = np.repeat([8, light_weight], [heavy, light]) * rng.choice([-1, 1], heavy + light)
    keys = rng.integers(2**56, 2**63, heavy + light)
    make = partial(sketches.L2HeavyHitters, 0.25, DELTA, key_bytes=9, seed=seed)
    found = keys[0] in [item.key for item in merged(make, keys, weights).top(heavy)]
    return found, found, found, 1


def morris(count: int, seed: int) -> Any:
    first, second = (sketches.MorrisCounter(0.3, DELTA, seed=2 * seed + n) for n in range(2))
    first.add(count // 3)
    second.add(count - count // 3)
    first.merge(second)
    return *first.estimate()[:3], count


def spread(keys: int, partners: int, seed: int) -> Any:
    """The first in the list, among equals: the luckiest key."""
    pairs = np.arange(keys * partners)
    sketch = merged(lambda: sketches.Spread(0.1, DELTA, seed=seed), pairs % keys, pairs // keys)
    return *sketch.top(1)[0][1:], partners


def reservoir(seed: int) -> Any:
    seeds, items = iter((2 * seed, 2 * seed + 1)), np.arange(100)
    make = lambda: sketches.Reservoir(epsilon=0.2, delta=DELTA, seed=next(seeds))  # noqa: E731
    share = np.mean(np.array(merged(make, items, items).sample()) < 70)
    return share, share - 0.2, share + 0.2, items[:70].sum() / items.sum()


def cases() -> Iterator[tuple[str, Trial]]:
    for count in (3, 10, 30, 100, 1000, 20_000):
        yield f"ExaLogLog, {count:,} keys", partial(distinct, sketches.ExaLogLog, 0.02, count)
    for count in (5, 50, 5000):
        yield (
            f"ExaLogLog of 64 bytes, {count:,} keys",
            partial(distinct, sketches.ExaLogLog, 0.2, count),
        )
    for count in (400, 600, 5000):
        yield (
            f"KMinValues of 387, {count:,} keys",
            partial(distinct, sketches.KMinValues, 0.1, count),
        )
    yield "KMinValues, small intersection", partial(overlap, "intersection", 60)
    yield "KMinValues, difference", partial(overlap, "difference", 1000)
    for count in (3, 1000):
        yield f"MinimumHash, {count:,} keys", partial(distinct, sketches.MinimumHash, 0.4, count)
    for count in (20, 100_000):
        yield f"MorrisCounter, {count:,} events", partial(morris, count)
    yield "F2", f2
    yield "CountSketch, a key", count_sketch
    yield "CountSketch, the norm", norm
    yield "L2HeavyHitters lists one of 16 equal keys", partial(l2_listing, 16, 1)
    yield "L2HeavyHitters lists one key in noise", partial(l2_listing, 1, 1)
    yield "L2HeavyHitters lists one key among half-weight keys", partial(l2_listing, 1, 4)
    yield "Spread, the first of 300 equal keys", partial(spread, 300, 20)
    yield "Spread, just over capacity", partial(spread, 40, 10)
    yield "Reservoir, a subset's share", reservoir


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=2000)
    trials = parser.parse_args().trials
    print(f"{trials:,} trials each; the stated confidence is {1 - DELTA:.0%}\n")
    print("| Case | Covered | Bias | RMS error |\n|---|---|---|---|")
    for name, trial in cases():
        covered, bias, error = measure(trial, trials)
        figures = "| |" if "lists" in name else f"| {bias:+.2%} | {error:.2%}"
        print(f"| {name} | {covered:.1%} {figures} |", flush=True)


if __name__ == "__main__":
    main()
