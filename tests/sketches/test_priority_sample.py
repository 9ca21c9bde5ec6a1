"""A priority sample is unbiased, keeps its intervals, and does not depend on how it was built."""

import math
import struct
import zlib
from contextlib import suppress
from ipaddress import ip_address
from pathlib import Path

import numpy as np
import pytest

from sketches import CorruptSketchError, IncompatibleSketchError, PrioritySample

NAMES = ("bytes", "packets", "flows")
FIXTURE = Path(__file__).parents[1] / "fixtures/sketches/priority_sample.v1"
COUNT = 4000


def traffic(shape):
    rng = np.random.default_rng(5)
    packets = np.ceil(rng.pareto(1.1, COUNT)) if shape == "skewed" else np.ones(COUNT)
    sizes = rng.integers(0, 1500, COUNT) if shape == "skewed" else 100
    return {"bytes": packets * sizes, "packets": packets, "flows": np.ones(COUNT)}


def sampled(weights, rows=None, size=64, seed=0):
    rows = np.arange(COUNT) if rows is None else rows
    sample = PrioritySample(size, NAMES, seed=seed)
    sample.update(rows, {name: column[rows] for name, column in weights.items()}, ids=rows)
    return sample


def stored():
    sample = PrioritySample(8, ("bytes", "share"), first_id=2**64 - 20)
    rows = [(ip_address(n << n), f"é{n}" if n % 3 else None, n / 4 - 3) for n in range(60)]
    sample.update(rows, {"bytes": [n**3 for n in range(60)], "share": [0.25, 1.5] * 30})
    return sample


@pytest.mark.parametrize("shape", ["skewed", "flat"])
def test_sums_are_unbiased_and_intervals_cover(shape):
    weights, trials = traffic(shape), 1000
    # Subsets of 3, 40, 400 and all other records.
    groups = np.searchsorted([3, 43, 443], np.arange(COUNT), "right")
    samples = [sampled(weights, seed=seed) for seed in range(trials)]
    for name in NAMES:
        truth = np.bincount(groups, weights[name])
        found = np.array([s.estimates(groups[s.ids], 4, name)[:3] for s in samples])
        estimates, lower, upper = found.transpose(1, 0, 2)
        assert (abs(estimates.mean(0) - truth) < 4 * estimates.std(0) / math.sqrt(trials)).all()
        assert (((lower <= truth) & (truth <= upper)).mean(0) >= 0.95).all()
        bound = 1 / np.sqrt(truth / truth.sum() * 63)
        assert (np.sqrt(((estimates / truth - 1) ** 2).mean(0)) <= 1.25 * bound).all()
        assert np.median(upper[:, 2] - lower[:, 2]) < 7 * bound[2] * truth[2]


@pytest.mark.parametrize("keys", [20, 500, COUNT])
@pytest.mark.parametrize("shape", ["skewed", "flat"])
def test_the_bounds_of_a_top_list_hold_together(shape, keys):
    sizes, records = traffic(shape)["bytes"], np.arange(COUNT) % keys
    truth, held = np.bincount(records, sizes), 0
    for seed in range(200):
        sample = PrioritySample(128, seed=seed, first_id=0)
        sample.update(records, sizes)
        held += all(item.lower <= truth[item.key] <= item.upper for item in sample.top())
    assert held >= 190


def test_an_interval_solves_chernoffs_equation():
    sample = sampled(traffic("flat"))
    step = sample.threshold("flows")
    for count in (1, 5, 30):
        found = sample.estimate(np.arange(64) < count, "flows")
        assert found.estimate == pytest.approx(count * step)
        for mean in (found.upper / step, found.lower / step)[: 1 + (count > 1)]:
            assert mean - count + count * math.log(count / mean) == pytest.approx(math.log(40))


def test_order_batches_merges_and_thinning_change_nothing():
    weights, rng = traffic("skewed"), np.random.default_rng(0)
    whole = sampled(weights).to_bytes()
    parts = np.split(rng.permutation(COUNT), np.sort(rng.integers(COUNT, size=60)))
    made = [PrioritySample.from_bytes(sampled(weights, rows).to_bytes()) for rows in parts]
    while len(made) > 1:
        other = made.pop(rng.integers(len(made)))
        made[rng.integers(len(made))].merge(other)
    assert made[0].to_bytes() == whole
    assert sampled(weights, size=500).thinned(64).to_bytes() == whole

    stepwise, decoded = PrioritySample(64, NAMES), 0
    for rows in parts:
        selection = stepwise.select(rows, {name: weights[name][rows] for name in NAMES})
        stepwise.add(selection, rows[selection.rows])
        decoded += len(selection.rows)
    assert stepwise.to_bytes() == whole
    assert decoded < COUNT / 4


def test_records_without_ids_are_numbered_across_batches_and_bytes():
    once, twice = PrioritySample(8, first_id=3), PrioritySample(8, first_id=3)
    once.update(range(100))
    twice.update(range(40))
    twice = PrioritySample.from_bytes(twice.to_bytes())
    twice.update(range(40, 100))
    assert once.to_bytes() == twice.to_bytes()
    here, there = PrioritySample(), PrioritySample()
    here.update({"a": 500, "b": 20})
    there.update(["a"])
    here.merge(there)
    assert len(set(here.ids)) == 3 and here.top(1) == [("a", 501, 501, 501)]


def test_ids_of_any_type():
    def kept(ids):
        sample = PrioritySample(8)
        sample.update(range(100), ids=ids)
        return sample.sample()

    assert kept(range(-50, 50)) == kept(np.arange(-50, 50, dtype=np.int8))
    assert len(kept([f"r{n}" for n in range(100)])) == len(kept([(0, n) for n in range(100)])) == 8


def test_it_is_exact_until_a_row_is_dropped_and_then_never_sure_of_a_zero():
    sample = PrioritySample(4, first_id=0)
    assert sample.estimate([]) == (0, 0, 0, 1) and sample.top(fields=[0]) == []
    assert PrioritySample.from_bytes(sample.to_bytes()).sample() == []
    sample.update([("a", None), ("b", 1), ("a", 2), ("c", 3), ("z", 0)], [5, 6, 7, 8, 0])
    assert sample.estimate(lambda row: row[0] == "a") == (12, 12, 12, 1)
    assert sample.estimate(lambda row: row[0] == "q") == (0, 0, 0, 1)
    sample.update([("q", 4)], [0.001])
    estimate, lower, upper, confidence = sample.estimate(lambda row: row[0] == "q")
    assert (estimate, lower, confidence) == (0, 0, 0.95) and upper >= 0.001
    assert (sample.offered, sample.totals) == (6, {"weight": 26.001})


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda s: s.update([1], [1]), "must map each of bytes, share"),
        (lambda s: s.update([1], {"bytes": [9**9], "share": None}), "1 fields cannot join"),
        (lambda s: s.update([(1, 2, 3)], {"bytes": [-1], "share": None}), "negative"),
        (lambda s: s.update([(1, 2, 3)], ids=[1, 2]), "2 ids for 1 records"),
        (lambda s: s.select([1, None]), "id 1 is missing"),
        (lambda s: s.estimate([True]), "one for each kept record"),
        (lambda s: s.estimate(weight="bits"), "choose from bytes, share"),
        (lambda s: s.top(fields=[3]), "from 0 to 2"),
        (lambda s: s.thinned(9), "cannot grow"),
    ],
)
def test_a_mistake_is_named_and_changes_nothing(call, cause):
    sample = stored()
    with pytest.raises(ValueError, match=cause):
        call(sample)
    assert sample.to_bytes() == stored().to_bytes()


def test_unlike_samples_do_not_merge():
    for other in (PrioritySample(9), PrioritySample(seed=1), PrioritySample(weights=["bytes"])):
        with pytest.raises(IncompatibleSketchError):
            PrioritySample().merge(other)


def test_stored_bytes_keep_their_meaning():
    old, new = PrioritySample.from_bytes(FIXTURE.read_bytes()), stored()
    for sample in (old, new):
        sample.update([(1, 2, 3)] * 9, {"bytes": [10**5] * 9, "share": None})
    assert old.sample() == new.sample() and old.top() == new.top()


def test_nonsense_under_a_good_checksum_raises_nothing_else():
    body = stored().to_bytes()[:-4]
    for at in range(len(body)):
        for byte in (b"\0", b"\xff"):
            bad = body[:at] + byte + body[at + 1 :]
            with suppress(CorruptSketchError):
                PrioritySample.from_bytes(bad + struct.pack("<I", zlib.crc32(bad))).sample()
