"""The rows of two ranges side by side, with each common value of each field as a small number."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from consumers.core.messages.results import Interval
from consumers.core.units import SECOND
from consumers.events import durations
from consumers.events.columns import Field
from consumers.events.explorer.groups import GroupIndex
from consumers.events.explorer.monitor import ExplorerMonitor
from consumers.events.explorer.rows import missing
from consumers.events.explorer.scan import Scan
from consumers.events.explorer.sums import CONFIDENCE, DOUBT
from consumers.events.format import Role
from consumers.events.windows.partials import Span
from sketches.extension import ADDRESS, Array, Column, networks, priorities

_ROWS = 40_000  # Of each range. A tenth of the traffic is then known to within 2%.
_PREFIXES = (24, 64), (22, 48), (20, 40), (16, 32), (12, 24), (8, 16)


class Dimension(NamedTuple):
    field: Field
    role: Role


class Side(NamedTuple):
    """One range. Amounts are for each second."""

    amounts: Array  # What each row stands for.
    own: Array  # What it weighs itself.
    starts: Array  # When it began and how long it flowed, as shares of the range.
    lengths: Array
    sizes: Array  # The whole record's weight, which does not depend on the range.
    seconds: float
    threshold: float  # No row that was left out weighs more.
    columns: Mapping[str, Column]


def side_of(scan: Scan, span: Span, names: Sequence[str]) -> Side:
    """The scan's rows, thinned once more so that the search takes the same time on any range."""
    length_ms, matches = span[1] - span[0], scan.matches
    starts = [own.began_ms + own.offsets_ms.astype(np.int64) for own in matches]
    shares = [
        durations.overlaps(start, own.lengths_ms, *span)
        for start, own in zip(starts, matches, strict=True)
    ]
    amounts = [own.adjusted * share for own, share in zip(matches, shares, strict=True)]
    least = _least_kept(np.concatenate([np.empty(0), *amounts]))
    rng = np.random.default_rng(0)
    kept = [np.flatnonzero(own > least * rng.random(len(own))) for own in amounts]
    numbers, columns = [np.empty((5, 0))], {name: [missing(0)] for name in names}
    for place, batch in scan.again(place for place, rows in enumerate(kept) if len(rows)):
        own, rows = matches[place], kept[place]
        weights = np.maximum(amounts[place], least), own.weights * shares[place]
        times = (starts[place] - span[0]) / length_ms, own.lengths_ms / length_ms
        numbers.append(np.stack([part[rows] for part in (*weights, *times, own.weights)]))
        for name, parts in columns.items():
            parts.append(batch.columns[name].gather(batch.columns[name], rows))
    found, per_second = np.concatenate(numbers, axis=1), SECOND / length_ms
    threshold = max([least, *(own.threshold for own in matches)]) * per_second
    joined = {name: Column.concatenate(parts) for name, parts in columns.items()}
    rates = found[:2] * per_second
    return Side(rates[0], rates[1], found[2], found[3], found[4], 1 / per_second, threshold, joined)


def _least_kept(amounts: Array) -> float:
    """The amount from which a row is sure to stay, so that about `_ROWS` do."""
    least = 0.0
    for _ in range(8 if np.count_nonzero(amounts) > _ROWS else 0):
        is_sure = amounts > least if least else np.zeros(len(amounts), bool)
        least = float(amounts[~is_sure].sum()) / max(_ROWS - int(is_sure.sum()), 1)
    return least


def roles_of(monitor: ExplorerMonitor) -> dict[str, Role]:
    """The stored fields that a cause can name."""
    infos = {name: monitor.source.describe(name) for name in monitor.lengths}
    roles: dict[str, Role] = {name: info.role if info else "party" for name, info in infos.items()}
    return {n: role for n, role in roles.items() if role != "none" and n not in monitor.weights}


class Compared:
    """The earlier range's rows come first. A term is one value of one dimension."""

    def __init__(self, before: Side, after: Side, monitor: ExplorerMonitor, least: float) -> None:
        """A value with less than `least` in both ranges together gets no term of its own."""
        self._sides = before, after
        self.amounts, self.own, self.starts, self.lengths = map(np.append, before[:4], after[:4])
        self.is_after = np.arange(len(self.amounts)) >= len(before.amounts)
        self.sizes = np.append(before.sizes, after.sizes)
        self.seconds = np.where(self.is_after, after.seconds, before.seconds)
        self.length_ratio = after.seconds / before.seconds
        self.doubts = np.append(_doubts(before, after), _doubts(after, before))
        self.dimensions: list[Dimension] = []
        self.columns = {
            name: Column.concatenate([side.columns[name] for side in self._sides])
            for name in before.columns
            if name in after.columns
        }
        self.values: list[Any] = []  # Of each term.
        owners, codes, is_common = [], [], []
        roles = {name: role for name, role in roles_of(monitor).items() if name in self.columns}
        for name, role in roles.items():
            levels = _levels(self.columns[name], monitor.lengths[name])
            for lengths in levels[:1] if role == "path" else levels:
                column = networks(self.columns[name], *lengths) if lengths else self.columns[name]
                index = GroupIndex()
                groups = index.add(column.hashes, self.amounts)
                common = np.flatnonzero(index.sums >= least)
                if not len(common):
                    continue
                terms = np.full(index.count, len(self.values), np.int32)  # For all the rare ones.
                terms[common] += 1 + np.arange(len(common))
                firsts = np.maximum.accumulate(groups).searchsorted(common)
                self.values += [None, *map(column.value, firsts.tolist())]
                is_common += [False, *[True] * len(common)]
                owners += [len(self.dimensions)] * (len(common) + 1)
                codes.append(terms[groups])
                self.dimensions.append(Dimension(Field(name, lengths), role))
        self.owners, self.is_common = np.array(owners, np.intp), np.array(is_common, bool)
        self.by_dimension = np.array(codes, np.int32).reshape(len(codes), len(self.amounts))

    @cached_property
    def by_row(self) -> Array:
        """[row, dimension]: each row's terms."""
        return np.ascontiguousarray(self.by_dimension.T)

    @cached_property
    def changes(self) -> Array:
        return np.where(self.is_after, self.amounts, -self.amounts)

    def dimension(self, term: int) -> Dimension:
        return self.dimensions[int(self.owners[term])]

    def mask(self, terms: Sequence[int]) -> Array:
        found = np.ones(len(self.amounts), bool)
        for term in terms:
            found &= self.by_dimension[self.owners[term]] == term
        return found

    def sums(self, amounts: Array, mask: Array) -> Array:
        """For each term, over some of the rows."""
        terms = self.by_row[mask]
        weights = np.repeat(amounts[mask], terms.shape[1])
        return np.bincount(terms.ravel(), weights, len(self.values)).astype(float)

    def rates(self, mask: Array) -> tuple[Interval, Interval]:
        """Before and after."""
        before, after = (
            self._rate(mask & (self.is_after == bool(at)), side.threshold)
            for at, side in enumerate(self._sides)
        )
        return before, after

    def _rate(self, mask: Array, threshold: float) -> Interval:
        amounts, own = self.amounts[mask], self.own[mask]
        doubtful = amounts[amounts > own]
        sums = np.array([[doubtful.sum()], [doubtful @ doubtful], [threshold]])
        least, most = priorities.sum_bounds(sums[0], sums[1], sums[2], DOUBT)
        estimate, certain = amounts.sum(), amounts.sum() - doubtful.sum()
        edges = min(max(certain + least[0], own.sum()), estimate), max(certain + most[0], estimate)
        lower, upper = edges if threshold else (estimate, estimate)
        return Interval(_rounded(estimate), _rounded(lower), _rounded(upper), CONFIDENCE)


def _doubts(side: Side, other: Side) -> Array:
    """By how much each row's variance grows if the other range is the shorter.

    A short range may lack some traffic by luck, and its own rows then say nothing of that luck. So
    each row of the longer one counts as it would there, where one record is more of the rate.
    """
    ratio = max(side.seconds / other.seconds, 1)
    found: Array = np.clip(np.maximum(side.own * ratio, other.threshold) / side.amounts, 1, ratio)
    return found


def _rounded(rate: float) -> float:
    return float(f"{rate:.9g}")


def _levels(
    column: Column, stored: tuple[int | None, int | None] | None
) -> list[tuple[int | None, int | None] | None]:
    """A field as it is stored and, if it has addresses, each shorter prefix."""
    if not (column.tags == ADDRESS).any():
        return [stored]
    ipv4, ipv6 = (128 if bits is None else bits for bits in stored or (None, None))
    return [stored, *((a, min(b, ipv6)) for a, b in _PREFIXES if a < ipv4)]
