"""Coverage, bias and variance over many seeds."""

import math
from collections import Counter

import numpy as np
import pytest
from scipy import stats

import sketches
from benchmarks.library import intervals

TRIALS = 1000
CASES = dict(intervals.cases())


@pytest.mark.parametrize("case", CASES)
def test_an_interval_covers_as_often_as_it_says(case):
    covered = intervals.measure(CASES[case], TRIALS).covered
    assert round(covered * TRIALS) >= stats.binom.ppf(0.002, TRIALS, 1 - intervals.DELTA)


def is_unbiased(estimates, truth):
    return abs(np.mean(estimates) - truth) < 3.5 * stats.sem(estimates)


def test_the_default_distinct_count_is_compact_and_unbiased_after_merges():
    keys, estimates = np.arange(100_000), []
    for seed in range(TRIALS):
        sketch = intervals.merged(lambda seed=seed: sketches.ExaLogLog(seed=seed), keys)
        estimates.append(sketch.estimate().estimate)
    assert 8 * sketch.nbytes * np.mean((np.array(estimates) / len(keys) - 1) ** 2) <= 4.0
    assert is_unbiased(estimates, len(keys))


def test_a_row_of_f2_is_unbiased_within_its_variance():
    rows = []
    for seed in range(TRIALS):
        sketch = sketches.F2(0.5, seed=seed)
        sketch.update(np.arange(300), np.arange(300) - 100)
        rows += np.square(sketch._table).sum(axis=1).tolist()
    truth = np.square(np.arange(300) - 100).sum()
    assert is_unbiased(rows, truth)
    assert np.var(rows) <= 1.1 * 2 * truth**2 / sketch._table.shape[1]


@pytest.mark.parametrize("parts", [1, 4])
@pytest.mark.parametrize("base", [1.02, 1.5])
def test_morris_is_unbiased_with_the_stated_variance(base, parts):
    estimates, count = [], 40_000
    for trial in range(2 * TRIALS):
        whole = sketches.MorrisCounter(base=base, seed=0)
        for part in range(parts):
            counter = sketches.MorrisCounter(base=base, seed=trial * parts + part)
            counter.add(count // parts)
            whole.merge(counter)
        estimates.append(whole.estimate().estimate)
    assert is_unbiased(estimates, count)
    assert np.var(estimates) == pytest.approx((base - 1) * count**2 / 2, rel=0.25)


def test_a_morris_level_takes_log_log_bits():
    counter = sketches.MorrisCounter(base=2, seed=0)
    counter.add(2**50)
    assert abs(counter.level - 50) < 5 and counter.estimate().upper == math.inf


@pytest.mark.parametrize("seeds", [(1, 2), (1, 1)])
def test_draws_are_independent_and_stay_fair_when_updates_follow_a_merge(seeds):
    first, second = (sketches.Reservoir(8000, seed=seed) for seed in seeds)
    first.update(["a", "never", "b"], [1, 0, 2])
    second.update(["c"], [3])
    first.merge(second)
    first.update(["d"], [4])
    drawn, chance = first.sample(), dict(zip("abcd", (0.1, 0.2, 0.3, 0.4), strict=True))
    pairs = Counter(zip(drawn[::2], drawn[1::2], strict=True))
    assert len(pairs) == 16
    expected = [4000 * chance[a] * chance[b] for a, b in pairs]
    assert stats.chisquare(list(pairs.values()), expected).pvalue > 0.001


def test_unseeded_reservoirs_toss_their_own_coins():
    first, second = sketches.Reservoir(50), sketches.Reservoir(50)
    for reservoir in (first, second):
        reservoir.update(range(1000))
    assert first.sample() != second.sample()
