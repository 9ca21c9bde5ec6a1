"""Streams of integer keys with their exact answers, and every stream sketch behind one face."""

from collections import Counter
from functools import cache
from ipaddress import IPv4Address, IPv6Address

import numpy as np

import sketches

SIZE = 20_000
ORDERS = ("zipf", "uniform", "all-distinct", "sequential", "heavy-first", "heavy-last", "cyclic")


@cache
def stream(order):
    """Keys and weights. The last three orders are the worst for sketches that evict."""
    rng = np.random.default_rng(ORDERS.index(order))
    weights = rng.integers(1, 1500, SIZE)
    if order == "uniform":
        return rng.integers(0, 3000, SIZE), weights
    if order == "all-distinct":
        return rng.integers(-(2**63), 2**63, SIZE), weights
    if order == "sequential":
        return np.arange(SIZE), np.ones(SIZE, int)
    if order == "cyclic":  # One key more than HeavyHitters(0.01) has room for.
        return np.arange(SIZE) % 201, np.ones(SIZE, int)
    keys = rng.zipf(1.2, SIZE)
    return {"zipf": keys, "heavy-first": np.sort(keys), "heavy-last": -np.sort(-keys)}[
        order
    ], weights


def exact(keys, weights):
    sums = Counter()
    for key, weight in zip(np.asarray(keys).tolist(), np.asarray(weights).tolist(), strict=True):
        sums[key] += weight
    return sums


def build(make, parts, *columns):
    """One sketch of consecutive parts, each sent through bytes, merged in a random tree."""
    made = []
    for rows in np.array_split(np.arange(len(columns[0])), parts):
        sketch = make()
        sketch.update(*(column[rows] for column in columns))
        made.append(type(sketch).from_bytes(sketch.to_bytes()))
    rng = np.random.default_rng(parts)
    while len(made) > 1:
        other = made.pop(rng.integers(len(made)))
        made[rng.integers(len(made))].merge(other)
    return made[0]


# Small, so that short streams overflow them. The argument is a seed, for the kinds that take one.
SMALL = {
    "count_sketch": lambda seed=0: sketches.CountSketch(0.4, seed=seed),
    "exaloglog": lambda seed=0: sketches.ExaLogLog(0.2, seed=seed),
    "f2": lambda seed=0: sketches.F2(0.5, seed=seed),
    "heavy_hitters": lambda seed=0: sketches.HeavyHitters(0.25),
    "heavy_prefixes": lambda seed=0: sketches.HeavyPrefixes(0.1, ipv4=[24, 32], ipv6=[48]),
    "k_min_values": lambda seed=0: sketches.KMinValues(0.5, seed=seed),
    "l2_heavy_hitters": lambda seed=0: sketches.L2HeavyHitters(0.6, key_bytes=9, seed=seed),
    "majority": lambda seed=0: sketches.Majority(),
    "minimum_hash": lambda seed=0: sketches.MinimumHash(0.5, seed=seed),
    "morris_counter": lambda seed=0: sketches.MorrisCounter(0.5, seed=seed),
    "reservoir": lambda seed=0: sketches.Reservoir(5, seed=seed),
    "spread": lambda seed=0: sketches.Spread(0.5, seed=seed),
}
UNWEIGHTED = {"exaloglog", "k_min_values", "minimum_hash", "morris_counter", "spread"}
SIGNED = {"count_sketch", "f2", "l2_heavy_hitters"}


def fed(kind, records, sketch=None):
    """The sketch after (key, weight) records. A weight stands in for a partner."""
    sketch = sketch or SMALL[kind]()
    keys, weights = [key for key, _ in records], [weight for _, weight in records]
    if kind == "heavy_prefixes":
        keys = [_as_address(key) for key in keys]
    sketch.update(*((keys,) if kind in UNWEIGHTED - {"spread"} else (keys, weights)))
    return sketch


def answer(sketch):
    if isinstance(sketch, sketches.HeavyPrefixes):
        return sketch.top(share=0.2)
    verbs = ("top", "candidate", "sample", "norm", "estimate")
    return getattr(sketch, next(verb for verb in verbs if hasattr(sketch, verb)))()


def _as_address(key):
    number = sum(str(key).encode()) * 97
    return IPv4Address(number) if number % 3 else IPv6Address(number << 76)
