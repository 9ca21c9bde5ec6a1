"""The arithmetic of priority sampling: which rows stay, and how far a sum over them may be off."""

import math
from typing import Any, NamedTuple

import numpy as np

from sketches._cells import GOLDEN, INTEGER
from sketches._fields import salt_of as salt_of
from sketches._fields import uniform
from sketches._keys import Keys, KeysLike
from sketches._native import Array, helper, kernel, mix, u64

_BLOCK = 512
_NEWTON_STEPS = 12


class Selection(NamedTuple):
    """The rows of a batch that may enter a sample, and what the sample must know of the rest."""

    rows: Array
    ids: Array
    weights: Array  # [weight, row]
    thresholds: Array  # For each weight, no row that was left out has a higher priority.
    totals: Array
    offered: int


def as_ids(ids: KeysLike) -> Array:
    """Integers of 64 bits stand for themselves, which keeps them small when stored."""
    if type(ids) is np.ndarray and ids.ndim == 1 and ids.dtype.kind in "iu":
        return ids.astype(np.uint64)
    keys = Keys.of(ids)
    if keys.complete is not None:
        raise ValueError(f"id {int(keys.complete.argmin())} is missing")
    if keys.width != 1:
        return keys.hashes
    column = keys.columns[0]
    short = (column.tags == INTEGER) & (column.high + np.uint64(1) <= 1)
    return np.where(short, column.low, keys.hashes)


def of(ids: Array, weights: Array, salt: Any) -> Array:
    """Each row's priority by each weight, as [weight, row]."""
    return weights / _random_numbers(ids, salt)


def thin(
    ids: Array, weights: Array, thresholds: Array, size: int, salt: Any
) -> tuple[Array, Array]:
    """The rows that are among the first `size` by any weight, and each weight's next priority.

    Rows that tie with a threshold all go, so the outcome does not depend on their order.
    """
    priorities, thresholds = of(ids, weights, salt), thresholds.copy()
    for at, own in enumerate(priorities):
        thresholds[at] = threshold(own, thresholds[at], size)
    return np.flatnonzero((priorities > thresholds[:, None]).any(axis=0)), thresholds


def threshold(priorities: Array, least: float, size: int) -> float:
    """The priority after the `size` highest, or `least` if that is higher."""
    above = priorities[priorities > least]
    return float(np.partition(above, -size - 1)[-size - 1]) if len(above) > size else least


def chances(weights: Array, thresholds: Array) -> Array:
    """The probability with which each row was kept, given the random numbers of all others."""
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        return np.minimum(np.fmax.reduce(weights / thresholds[:, None], axis=0), 1.0)


def least_mean(counts: Array, delta: float) -> Array:
    """Chernoff's lower bound on the mean of a sum of terms in [0, 1], from the sum seen."""
    return _roots(counts, np.full(len(counts), math.log(2 / delta)), False)


def greatest_mean(counts: Array, delta: float) -> Array:
    return _roots(counts, np.full(len(counts), math.log(2 / delta)), True)


def sum_bounds(
    sums: Array, squares: Array, thresholds: Array, delta: float, among: float | None = None
) -> tuple[Array, Array]:
    """Bounds on subsets of several samples, whose thresholds are at most `thresholds`.

    `sums` and `squares` are of the adjusted weights of the rows that were kept by chance. The
    bounds are Chernoff's, in units of those rows' own typical weight. The upper one allows for a
    few more rows of the largest threshold, which may have been missed by chance.

    With `among`, they hold together for groups that weigh so much in all, and so for a top list:
    each group gets its share of `delta`, and its first row proves nothing.
    """

    def bound(seen: Array, unit: Array, weight: Array, upper: bool) -> Array:
        shares = np.ones(unit.shape) if among is None else np.maximum(weight, unit) / (among or 1)
        levels = np.log(2 / delta / np.clip(shares, 1e-30, 1))
        counts = np.divide(seen, unit, out=np.zeros(unit.shape), where=unit > 0)
        return unit * _roots(counts.ravel(), levels.ravel(), upper).reshape(unit.shape)

    unseen = math.log(2 / delta) * thresholds
    high_unit = (squares + unseen * thresholds) / np.maximum(sums + unseen, 1e-300)
    unit = squares / np.maximum(sums, 1e-300)
    least = np.zeros(sums.shape)
    for _ in range(1 if among is None else 3):  # Each bound justifies a larger share.
        least = bound(sums if among is None else np.maximum(sums - unit, 0), unit, least, False)
    return least, bound(sums, high_unit, sums, True)


@kernel
def _roots(counts: Array, levels: Array, upper: bool) -> Array:
    """Solves m - c + c ln(c / m) = level. Newton's steps stay on the safe side of the root."""
    means = np.empty(len(counts))
    for at in range(len(counts)):
        count, level = counts[at], levels[at]
        if count < 1e-9:
            means[at] = level + 1e-7 if upper else 0.0
            continue
        ratio = level / count
        reach = math.sqrt(2 * ratio) + ratio
        log = math.log1p(reach) if upper else -reach
        for _ in range(_NEWTON_STEPS):
            log -= (math.expm1(log) - log - ratio) / math.expm1(log)
        means[at] = count * math.exp(log)
    return means


@helper
def _random_number(identity: Any, salt: Any) -> Any:
    return uniform(mix(mix(identity * u64(GOLDEN) + salt) ^ salt))


@kernel
def _random_numbers(ids: Array, salt: Any) -> Array:
    numbers = np.empty(len(ids))
    for row in range(len(ids)):
        numbers[row] = _random_number(ids[row], salt)
    return numbers


@kernel
def candidates(ids: Array, weights: Array, thresholds: Array, salt: Any) -> Array:
    """The rows that may pass a threshold: a hash for each, and a comparison for each weight."""
    rows, count = np.empty(len(ids) + 1, np.int64), 0
    numbers, passing = np.empty(_BLOCK), np.empty(_BLOCK, np.bool_)
    for start in range(0, len(ids), _BLOCK):
        block = ids[start : start + _BLOCK]
        for row in range(len(block)):
            numbers[row], passing[row] = _random_number(block[row], salt), False
        for at in range(len(thresholds)):
            # A little low, so that no row is lost to multiplying where `thin` divides.
            own, threshold = weights[at, start : start + _BLOCK], thresholds[at] * (1 - 1e-12)
            for row in range(len(block)):
                passing[row] |= own[row] > threshold * numbers[row]
        for row in range(len(block)):
            rows[count] = start + row
            count += passing[row]
    return rows[:count]
