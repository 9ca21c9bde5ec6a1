"""What holds for every stream sketch: merges, bytes, batches and refusals."""

import math
import struct
import zlib
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import sketches
from sketches import CorruptSketchError, IncompatibleSketchError
from tests.support.streams import SIGNED, SMALL, UNWEIGHTED, answer, exact, fed

FIXTURES = Path(__file__).parents[1] / "fixtures/sketches"
STORED = [(f"key-{n % 7}" if n % 3 else n, 1 + n * n % 50) for n in range(90)] + [("big", 2500)]
TOSSING = {"morris_counter", "reservoir"}
ORDERED = {"heavy_hitters", "heavy_prefixes", "majority"}
WEIGHTED = sorted(SMALL.keys() - UNWEIGHTED)

every_kind = pytest.mark.parametrize("kind", SMALL)
few = settings(max_examples=20)
records = st.lists(
    st.tuples(st.integers(-3, 40) | st.sampled_from(["", "a", "é", b"a", 0.5]), st.integers(0, 99)),
    max_size=50,
)


def joined(first, *others):
    merged = first.copy()
    for other in others:
        merged.merge(other)
    return merged


@every_kind
@few
@given(records, st.integers(0, 50), st.integers(0, 50))
def test_batches_and_trips_through_bytes_change_nothing(kind, log, cut, other_cut):
    first, second = sorted((cut, other_cut))
    sketch = fed(kind, log[:first])
    sketch = fed(kind, log[first:second], type(sketch).from_bytes(sketch.to_bytes()))
    whole = fed(kind, log)
    assert fed(kind, log[second:], sketch).to_bytes() == whole.to_bytes()
    assert answer(type(whole).from_bytes(whole.to_bytes())) == answer(whole)


@every_kind
@few
@given(records, records)
def test_merging_commutes_and_leaves_the_other_alone(kind, left, right):
    first, second = fed(kind, left), fed(kind, right, SMALL[kind](int(kind in TOSSING)))
    before, merged = second.to_bytes(), joined(first, second)
    assert answer(merged) == answer(joined(second, first))
    assert answer(joined(first, SMALL[kind]())) == answer(first)
    assert answer(joined(SMALL[kind](), second)) == answer(second)
    fed(kind, STORED, merged)
    assert second.to_bytes() == before


@pytest.mark.parametrize("kind", sorted(SMALL.keys() - TOSSING - ORDERED))
@few
@given(records, records, records)
def test_any_tree_of_merges_equals_one_pass(kind, a, b, c):
    x, y, z = (fed(kind, part) for part in (a, b, c))
    whole = fed(kind, c + a + b).to_bytes()
    assert joined(x, y, z).to_bytes() == joined(x, joined(y, z)).to_bytes() == whole


@given(st.lists(records, min_size=1, max_size=5), st.randoms(use_true_random=False))
def test_bounds_survive_any_tree_of_merges(parts, random):
    log = [record for part in parts for record in part]
    truth = exact(np.array([key for key, _ in log], object), [weight for _, weight in log])
    for kind in ("heavy_hitters", "majority"):
        made = [fed(kind, part) for part in parts]
        while len(made) > 1:
            other = made.pop(random.randrange(len(made)))
            random.choice(made).merge(other)
        for key, weight in truth.items():
            if kind == "heavy_hitters":
                _, _, lower, upper = made[0].estimate(key)
                assert lower <= weight <= upper <= lower + truth.total() / 5
            elif (found := made[0].candidate()) and found.key == key:
                assert found.lower <= weight <= found.upper
            else:
                assert weight <= truth.total() / 2


@every_kind
def test_merging_with_itself_is_merging_with_a_copy(kind):
    sketch = fed(kind, STORED)
    expected = joined(sketch, sketch).to_bytes()
    sketch.merge(sketch)
    assert sketch.to_bytes() == expected


@every_kind
def test_empty(kind):
    sketch = fed(kind, [])
    assert sketch.to_bytes() == SMALL[kind]().to_bytes()
    found = answer(joined(sketch, type(sketch).from_bytes(sketch.to_bytes())))
    assert not found or found[:3] == (0, 0, 0)


@every_kind
def test_unlike_sketches_refuse_to_merge(kind):
    sketch = fed(kind, STORED)
    before, unlike = sketch.to_bytes(), [SMALL[other]() for other in SMALL if other != kind]
    if kind != "majority":
        unlike.append(type(sketch)())
    if kind not in TOSSING | ORDERED:
        unlike.append(SMALL[kind](1))
    for other in unlike:
        with pytest.raises(IncompatibleSketchError, match=type(sketch).__name__):
            sketch.merge(other)
    assert sketch.to_bytes() == before


@every_kind
def test_damage_is_refused(kind):
    sketch, rng = fed(kind, STORED), np.random.default_rng(0)
    data, other = sketch.to_bytes(), SMALL["f2" if kind != "f2" else "majority"]().to_bytes()
    damaged = [b"", data + b"\0", other, *(data[:size] for size in (3, 9, len(data) - 1))]
    for at in rng.integers(len(data), size=50).tolist():
        damaged.append(data[:at] + bytes([data[at] ^ 1 << at % 8]) + data[at + 1 :])
    for bad in damaged:
        with pytest.raises(CorruptSketchError, match="cannot read"):
            type(sketch).from_bytes(bad)


def checksummed(body):
    return bytes(body) + struct.pack("<I", zlib.crc32(body))


@every_kind
def test_nonsense_under_a_good_checksum_raises_nothing_else(kind):
    sketch = fed(kind, STORED)
    body = bytearray(sketch.to_bytes()[:-4])
    for at in range(min(len(body), 200)):
        with suppress(CorruptSketchError):
            type(sketch).from_bytes(checksummed(body[:at] + b"\xff" + body[at + 1 :]))
    body[5 + body[4]] = 200
    with pytest.raises(CorruptSketchError, match="format version 200"):
        type(sketch).from_bytes(checksummed(body))


@every_kind
def test_stored_bytes_are_still_read_and_still_mean_the_same(kind):
    fresh = fed(kind, STORED)
    stored = type(fresh).from_bytes((FIXTURES / f"{kind}.v1").read_bytes())
    assert answer(stored) == answer(fresh)
    # New keys must land where the old ones did.
    assert answer(fed(kind, STORED, stored)) == answer(fed(kind, STORED, fresh))


@pytest.mark.parametrize("kind", WEIGHTED)
@pytest.mark.parametrize(
    ("weight", "error", "cause"),
    [
        (math.inf, OverflowError, "beyond"),
        (2**53 + 1, OverflowError, "beyond"),
        (10**30, OverflowError, "beyond"),
        (10**400, OverflowError, "too large"),
        ("3", TypeError, "numbers"),
        (-1, ValueError, "weight 1 is negative"),
    ],
    ids=lambda value: str(value)[:12],
)
def test_a_bad_weight_is_an_error_and_changes_nothing(kind, weight, error, cause):
    sketch = fed(kind, STORED)
    before = sketch.to_bytes()
    if weight == -1 and kind in SIGNED:
        assert fed(kind, [(1, weight)], sketch).total == sum(w for _, w in STORED) - 1
        return
    with pytest.raises(error, match=cause):
        fed(kind, [(1, 1), (2, weight)], sketch)
    assert sketch.to_bytes() == before


@pytest.mark.parametrize("kind", sorted(SMALL.keys() - {"majority"}))
@pytest.mark.parametrize("epsilon", [0, 1, -0.1, math.nan, 1e-9, 1e-300])
def test_a_bad_epsilon_is_named(kind, epsilon):
    with pytest.raises(ValueError, match=r"epsilon|draws"):
        type(SMALL[kind]())(epsilon=epsilon)


def test_sums_beyond_exact_doubles_widen_the_bounds():
    keys, weights = ["a"] * 1002, [2**53, 2**53] + [1] * 1000
    talkers, vote = sketches.HeavyHitters(), sketches.Majority()
    moment, counts = sketches.F2(), sketches.CountSketch()
    for sketch in (talkers, vote, moment, counts):
        sketch.update(keys, weights)
    for item in (talkers.top()[0], vote.candidate()):
        assert item.lower <= 2**54 + 1000 <= item.upper
    assert moment.estimate().lower <= (2**54 + 1000) ** 2 <= moment.estimate().upper
    for sketch in (moment, counts):
        sketch.update(["a", "a"], [-(2**53)] * 2)
    assert moment.estimate().lower <= 1000**2 <= moment.estimate().upper
    assert counts.estimate("a").lower <= 1000 <= counts.estimate("a").upper


def test_a_morris_counter_refuses_to_overflow():
    counter = sketches.MorrisCounter(base=1.01, seed=0)
    counter.add(2**61)
    with pytest.raises(OverflowError, match=r"2\*\*62"):
        counter.add(2**62)
    with pytest.raises(ValueError, match="negative"):
        counter.add(-1)
