"""Each guarantee against the exact answer, on every order of keys, whole and in 16 parts."""

import math
from collections import Counter
from ipaddress import IPv4Address, IPv6Address
from itertools import count

import numpy as np
import pytest
from scipy import stats

import sketches
from tests.support.streams import ORDERS, SIZE, build, exact, stream

pytestmark = [pytest.mark.parametrize("order", ORDERS), pytest.mark.parametrize("parts", [1, 16])]
# With this chance of failure, a miss anywhere in the file is a fault and not bad luck.
DELTA = 1e-4


def with_deletions(order):
    """The stream, then half of it taken back, between decoys that come and go."""
    keys, weights = stream(order)
    decoys, huge = np.arange(3000) + 10**12, np.full(3000, 10**9)
    return (
        np.concatenate([decoys, keys, keys[::2], decoys]),
        np.concatenate([huge, weights, -weights[::2], -huge]),
    )


def test_misra_gries(order, parts):
    keys, weights = stream(order)
    sketch = build(lambda: sketches.HeavyHitters(0.01), parts, keys, weights)
    truth, bound = exact(keys, weights), weights.sum() / 101
    listed = {item.key: item for item in sketch.top(None)}
    assert sketch.total == weights.sum() and sketch.max_error <= bound
    assert len(listed) <= 200 and listed.keys() <= truth.keys()
    for key, weight in truth.items():
        _, estimate, lower, upper = listed.get(key) or (key, 0, 0, sketch.max_error)
        assert weight - bound <= lower <= weight <= upper <= lower + bound
        assert lower <= estimate <= upper


def test_changes(order, parts):
    (keys, weights), earlier = stream(order), stream("zipf")
    now = build(lambda: sketches.HeavyHitters(0.01), parts, keys[::2], weights[::2])
    before = build(lambda: sketches.HeavyHitters(0.01), parts, *earlier)
    truth = exact(keys[::2], weights[::2])
    truth.subtract(exact(*earlier))
    listed, bound = now.changes(before, None), (now.total + before.total) / 101
    for key, estimate, lower, upper in listed:
        assert lower <= truth[key] <= upper <= lower + bound and lower <= estimate <= upper
    large = {key for key, change in truth.items() if abs(change) > bound}
    assert large and large <= {item.key for item in listed}
    assert now.changes(before, None, sign=-1) == [item for item in listed if item.estimate < 0]


@pytest.mark.parametrize("place", ["first", "last", "shuffled", "none"])
def test_majority(order, parts, place):
    keys, weights = stream(order)
    if place != "none":  # A key that wins by 1.
        keys = np.concatenate([np.full(SIZE + 1, -7), keys])
        weights = np.concatenate([weights, [1], weights])
        rows = np.arange(len(keys))[:: -1 if place == "last" else 1]
        rows = np.random.default_rng(0).permutation(rows) if place == "shuffled" else rows
        keys, weights = keys[rows], weights[rows]
    vote, truth = build(sketches.Majority, parts, keys, weights), exact(keys, weights)
    candidate = vote.candidate()
    assert not vote.confirmed if place == "none" else candidate.key == -7
    assert candidate is None or candidate.lower <= truth[candidate.key] <= candidate.upper


@pytest.mark.parametrize("kind", [sketches.ExaLogLog, sketches.KMinValues, sketches.MinimumHash])
def test_distinct_count(order, parts, kind):
    keys, epsilon = stream(order)[0], 0.2 if kind is sketches.MinimumHash else 0.1
    found = build(lambda: kind(epsilon, DELTA), parts, keys).estimate()
    truth = len(set(keys.tolist()))
    assert found.lower <= truth <= found.upper
    assert abs(found.estimate / truth - 1) <= epsilon
    assert found.upper - found.lower <= 2.3 * epsilon * found.estimate + 2


def test_one_minimum_is_within_a_factor_of_six(order, parts):
    keys = stream(order)[0]
    minima = build(lambda: sketches.MinimumHash(0.2), parts, keys)._minima.ravel()
    scaled = minima * len(set(keys.tolist()))
    assert np.mean((scaled > 1 / 6) & (scaled < 6)) > 2 / 3
    assert stats.kstest(scaled, "expon").pvalue > DELTA


def test_set_operations(order, parts):
    keys = stream(order)[0]
    halves = keys[: SIZE * 2 // 3], keys[SIZE // 2 :]
    first, second = (build(lambda: sketches.KMinValues(0.1, DELTA), parts, half) for half in halves)
    mine, theirs = (set(half.tolist()) for half in halves)
    answers = [
        (first.intersection(second), mine & theirs),
        (first.difference(second), mine - theirs),
    ]
    first.merge(second)
    for found, truth in [*answers, (first.estimate(), mine | theirs)]:
        assert found.lower <= len(truth) <= found.upper
        assert abs(found.estimate - len(truth)) <= 0.1 * len(mine | theirs)


def test_morris(order, parts):
    seeds = count(100 * ORDERS.index(order))
    make = lambda: sketches.MorrisCounter(0.1, 0.01, seed=next(seeds))  # noqa: E731
    found = build(make, parts, stream(order)[0]).estimate()
    assert found.lower <= SIZE <= found.upper and abs(found.estimate / SIZE - 1) <= 0.1


@pytest.mark.parametrize("power", [0, 1, 2])
def test_reservoir(order, parts, power):
    (keys, weights), seeds = stream(order), count(100 * ORDERS.index(order))
    weights = weights * (1 + np.arange(SIZE) // 2000)  # So that the parts differ in weight.
    items = np.column_stack([keys, np.arange(SIZE)])
    make = lambda: sketches.Reservoir(1500, squared=power == 2, seed=next(seeds))  # noqa: E731
    drawn = np.array(build(make, parts, *((items, weights) if power else (items,))).sample())
    assert (drawn[:, 0] == keys[drawn[:, 1]]).all()
    classes = np.arange(SIZE) // 5000 * 2 + (stream(order)[1] > 1000)
    expected = np.bincount(classes, weights.astype(float) ** power, 8)
    seen = np.bincount(classes[drawn[:, 1]], minlength=8)[expected > 0]
    assert stats.chisquare(seen, 1500 * expected[expected > 0] / expected.sum()).pvalue > DELTA


def test_f2(order, parts):
    keys, weights = with_deletions(order)
    found = build(lambda: sketches.F2(0.1, DELTA), parts, keys, weights).estimate()
    truth = sum(weight**2 for weight in exact(keys, weights).values())
    assert found.lower <= truth <= found.upper and abs(found.estimate / truth - 1) <= 0.1


def test_count_sketch(order, parts):
    keys, weights = with_deletions(order)
    sketch = build(lambda: sketches.CountSketch(0.05, DELTA), parts, keys, weights)
    truth = exact(keys, weights)
    norm, asked = math.hypot(*truth.values()), list(truth)[2900:3400]
    assert sketch.norm().lower <= norm <= sketch.norm().upper
    for key, estimate, lower, upper in sketch.estimates(asked):
        assert lower <= truth[key] <= upper and abs(estimate - truth[key]) <= 0.05 * norm


def test_l2_heavy_hitters(order, parts):
    keys, weights = with_deletions(order)
    # Two more keys, just over the threshold, in crumbs that are far lighter than the decoys.
    crumb = math.ceil(0.21 * math.hypot(*exact(keys, weights).values()) / 16)
    at = np.repeat(np.linspace(0, len(keys), 16).astype(int), 2)
    keys, weights = np.insert(keys, at, [-1, -2] * 16), np.insert(weights, at, [crumb, -crumb] * 16)
    sketch = build(lambda: sketches.L2HeavyHitters(0.2, 0.01, key_bytes=17), parts, keys, weights)
    truth = exact(keys, weights)
    norm, listed = math.hypot(*truth.values()), sketch.top(25)
    heavy = {key for key, weight in truth.items() if abs(weight) >= 0.2 * norm}
    assert {-1, -2} <= heavy <= {item.key for item in listed}
    for key, estimate, lower, upper in listed:
        assert truth[key] and lower <= truth[key] <= upper
        assert abs(estimate - truth[key]) <= 0.1 * norm


def test_spread(order, parts):
    keys, partners = stream(order)
    keys, partners = np.append(keys, np.full(2000, -7)), np.append(partners, np.arange(2000))
    sketch = build(lambda: sketches.Spread(0.05, 0.01), parts, keys, partners)
    truth = Counter(key for key, _ in set(zip(keys.tolist(), partners.tolist(), strict=True)))
    listed = sketch.top(None)
    assert listed[0].key == -7
    for key, estimate, lower, upper in listed:
        assert lower <= truth[key] <= upper and abs(estimate - truth[key]) <= 0.05 * truth.total()
    unlisted = truth.keys() - {item.key for item in listed}
    assert all(truth[key] <= sketch.max_error for key in unlisted)


def test_prefixes(order, parts):
    keys, weights = (column[:6000] for column in stream(order))
    hosts = np.array(
        [
            IPv6Address(0x2001 << 112 | key % 2**20 << 60)
            if key % 5 == 0
            else IPv4Address(key % 2**26)
            for key in keys.tolist()
        ]
    )
    sketch = build(lambda: sketches.HeavyPrefixes(0.005), parts, hosts, weights)
    listed = {item.key: item for item in sketch.top(None, share=0.03)}
    places = {(network.version, network.prefixlen, int(network[0])): network for network in listed}
    own = Counter()  # A host's weight counts in each network up to the first that is listed.
    for host, weight in zip(hosts, weights.tolist(), strict=True):
        for length in (32, 24, 16, 8) if host.version == 4 else (128, 64, 48, 32):
            spare = host.max_prefixlen - length
            place = host.version, length, int(host) >> spare << spare
            own[place] += weight
            if place in places:
                break
    assert listed
    assert {place for place, weight in own.items() if weight >= 0.03 * weights.sum()} <= {*places}
    for place, network in places.items():
        assert listed[network].lower <= own[place] <= listed[network].upper
