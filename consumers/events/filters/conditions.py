"""Tests on whole columns, which filters and `where` tables are both compiled to.

A record that lacks a field fails every test on it, and so passes that test's negation.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from consumers.core.prefixes import Prefix
from consumers.events.address_map import AddressMap
from consumers.events.columns import last_up_to
from consumers.formats import lists
from consumers.formats.batch import Batch
from sketches.extension import FLOAT, INTEGER, MISSING, TEXT, Array, Column, kernel, u64

Condition = Callable[[Batch], Array]  # It returns an array of its own, which the caller may change.
_FEW = 12  # Up to so many values, comparing with each is faster than hashing.
_LEAST, _MOST = -(2**127), 2**127 - 1


def all_of(conditions: Sequence[Condition]) -> Condition:
    return _joined(conditions, np.logical_and)


def any_of(conditions: Sequence[Condition]) -> Condition:
    return _joined(conditions, np.logical_or)


def negated(condition: Condition) -> Condition:
    return lambda batch: ~condition(batch)


def exists(field: str) -> Condition:
    return lambda batch: batch.columns[field].tags != MISSING


def among(field: str, cells: Sequence[Any], prefixes: Sequence[Prefix] = ()) -> Condition:
    """The field is one of these values, or an address in one of these prefixes."""
    conditions: list[Condition] = []
    if 0 < len(cells) <= _FEW:
        few = _parts(Column.of(cells))
        conditions.append(lambda batch: _among_few(_parts(batch.columns[field]), few))
    elif cells:
        wanted = np.sort(Column.of(cells).hashes)
        conditions.append(lambda batch: _among(batch.columns[field].hashes, wanted))
    if prefixes:
        inside = AddressMap.of_prefixes(dict.fromkeys(prefixes, 1))
        conditions.append(lambda batch: inside.find(batch.columns[field]) != 0)
    return any_of(conditions)


def has_bits(field: str, bits: int) -> Condition:
    def test(batch: Batch) -> Array:
        column = batch.columns[field]
        passed: Array = (column.tags == INTEGER) & (column.low & np.uint64(bits) == bits)
        return passed

    return test


def has_member(field: str, member: int) -> Condition:
    return lambda batch: lists.have(batch.columns[field], member)


def between(field: str, least: float, most: float, *, strictly: bool = False) -> Condition:
    """Whole numbers are compared exactly, at any size. Text such as "2.50" counts as a number."""
    low, high = max(least, _LEAST - 1), min(most, _MOST + 1)
    low, high = min(low, _MOST + 1), max(high, _LEAST - 1)
    first = max(math.floor(low) + 1 if strictly else math.ceil(low), _LEAST)
    last = min(math.ceil(high) - 1 if strictly else math.floor(high), _MOST)
    below = np.less if strictly else np.less_equal

    def test(batch: Batch) -> Array:
        column = batch.columns[field]
        whole = column.tags == INTEGER
        passed: Array = whole & _integers_between(column, first, last)
        if not whole.all():
            for tag in (FLOAT, TEXT):
                if (rows := column.tags == tag).any():
                    numbers = column.low.view(np.float64) if tag == FLOAT else batch.numbers(field)
                    passed |= rows & below(float(low), numbers) & below(numbers, float(high))
        return passed

    return test


def _integers_between(column: Column, first: int, last: int) -> Array | bool:
    if first > last:
        return False
    high, low = column.high.view(np.int64), column.low
    if not high.any():
        first, last = max(first, 0), min(last, 2**64 - 1)
        return first <= last and (low >= first) & (low <= last)
    (first_high, first_low), (last_high, last_low) = divmod(first, 2**64), divmod(last, 2**64)
    from_first = (high > first_high) | (high == first_high) & (low >= first_low)
    inside: Array = from_first & ((high < last_high) | (high == last_high) & (low <= last_low))
    return inside


def _joined(conditions: Sequence[Condition], join: np.ufunc) -> Condition:
    if len(conditions) == 1:
        return conditions[0]

    def test(batch: Batch) -> Array:
        passed = np.full(len(batch), join.identity, bool)
        for condition in conditions:
            join(passed, condition(batch), out=passed)
        return passed

    return test


def _parts(column: Column) -> tuple[Array, Array, Array, Array]:
    return column.tags, column.high, column.low, column.data


@kernel
def _among_few(cells: Any, wanted: Any) -> Array:
    (tags, high, low, data), passed = cells, np.zeros(len(cells[0]), np.bool_)
    for n in range(len(wanted[0])):
        tag, own_high, own_low = wanted[0][n], wanted[1][n], wanted[2][n]
        if tag != TEXT:
            for row in range(len(tags)):
                passed[row] |= (tags[row] == tag) & (high[row] == own_high) & (low[row] == own_low)
            continue
        for row in range(len(tags)):
            if (tags[row] == TEXT) & (low[row] == own_low):
                differs = 0
                for step in range(own_low):
                    differs |= data[high[row] + u64(step)] ^ wanted[3][own_high + u64(step)]
                passed[row] |= differs == 0
    return passed


@kernel
def _among(hashes: Array, wanted: Array) -> Array:
    """`wanted` is sorted."""
    passed = np.empty(len(hashes), np.bool_)
    for row in range(len(hashes)):
        passed[row] = wanted[last_up_to(wanted, hashes[row])] == hashes[row]
    return passed
