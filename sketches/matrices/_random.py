"""Random choices as hashes of a seed and an index."""

import numpy as np

from sketches._cells import GOLDEN
from sketches._native import Array, kernel, mix, u64

# Each use of a seed has its own stream.
COLUMNS, ROWS, PROBES, KEEP, CHECK, BUCKETS = range(6)
_STEP = np.uint64(GOLDEN)


def bits(seed: int, stream: int, indices: Array) -> Array:
    """64 random bits for each index."""
    return _hash(np.uint64(seed), np.uint64(stream), indices.astype(np.uint64))


def uniform(seed: int, stream: int, indices: Array) -> Array:
    return (bits(seed, stream, indices) >> np.uint64(11)) * 2.0**-53


def signs(seed: int, indices: Array, count: int) -> Array:
    """A row of `count` values ±1, at most 64, for each index."""
    shifted = bits(seed, PROBES, indices)[:, None] >> np.arange(count, dtype=np.uint64)
    return (shifted & np.uint64(1)) * 2.0 - 1.0


def race(seed: int, stream: int, indices: Array, weights: Array, times: Array) -> Array:
    """For each draw, the position in `indices` that beats its time, or -1. Lowers `times`.

    In every draw, each index takes an exponential time at the rate of its weight. The quickest is
    drawn with probability weight / total, whatever the order of the entrants.
    """
    return _race(bits(seed, stream, indices), np.ascontiguousarray(weights, np.float64), times)


def draw(seed: int, stream: int, weights: Array, samples: int) -> tuple[Array, Array]:
    """The distinct indices among `samples` draws, and how often each came."""
    winners = race(seed, stream, np.arange(len(weights)), weights, np.full(samples, np.inf))
    return np.unique(winners[winners >= 0], return_counts=True)


@kernel
def _hash(seed: np.uint64, stream: np.uint64, indices: Array) -> Array:
    key = mix(mix(seed + _STEP) + stream * _STEP)
    hashes = np.empty_like(indices)
    for at in range(len(indices)):
        hashes[at] = mix(mix(indices[at] * _STEP + key) ^ key)
    return hashes


@kernel
def _race(hashes: Array, weights: Array, times: Array) -> Array:
    winners = np.empty(len(times), np.int64)
    winners[:] = -1
    for at in range(len(hashes)):
        state, weight = hashes[at], weights[at]
        if weight > 0:
            for slot in range(len(times)):
                state += _STEP
                chance = (np.int64(mix(state) >> u64(11)) + 0.5) * 2.0**-53
                # -log(1 - x) >= x, which spares the logarithm for nearly every loser.
                if chance < times[slot] * weight:
                    time = -np.log1p(-chance) / weight
                    if time < times[slot]:
                        times[slot], winners[slot] = time, at
    return winners
