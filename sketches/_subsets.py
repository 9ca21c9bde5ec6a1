"""What a priority sample can say about subsets and groups of the records that it was offered."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from sketches import _priorities
from sketches._keys import Keys
from sketches._native import Array
from sketches.base import Estimate, Item, check_count, plain

# A boolean for each kept record, or a function of one record.
Subset = Array | Sequence[bool] | Callable[[Any], bool] | None


class Estimates(NamedTuple):
    """Arrays with an element for each group."""

    estimate: Array
    lower: Array
    upper: Array
    rows: Array  # How many kept records the estimate rests on.


class Subsets(ABC):
    """`weight` names one of the sample's weights, and is the first by default."""

    _size: int
    _delta: float
    _names: tuple[str, ...]
    _thresholds: Array
    _totals: Array

    @abstractmethod
    def _settle(self) -> tuple[Array, Array, Keys]:
        """The ids, weights and records that are kept, in the order of their ids."""

    @property
    def records(self) -> Keys:
        """The kept records as columns. Masks and groups follow this order, that of the ids."""
        return self._settle()[2]

    @property
    def ids(self) -> Array:
        return self._settle()[0].copy()

    def sample(self) -> list[Any]:
        """The kept records as Python values."""
        records = self.records
        return [records.value(row) for row in range(len(records))]

    def weights(self, weight: str | None = None) -> Array:
        """Each kept record's own weight."""
        return self._settle()[1][self._place(weight)].copy()

    def threshold(self, weight: str | None = None) -> float:
        """Every record this heavy was kept. At 0, sums of this weight are exact."""
        self._settle()
        return float(self._thresholds[self._place(weight)])

    def estimate(self, subset: Subset = None, weight: str | None = None) -> Estimate:
        """The sum of a weight over the records, kept or not, that `subset` stands for."""
        if subset is None:
            total = plain(self._totals[self._place(weight)])
            return Estimate(total, total, total, 1.0)
        found = self.estimates(self._mask(subset).astype(np.int64) - 1, 1, weight)
        value, lower, upper = (plain(part[0]) for part in found[:3])
        return Estimate(value, lower, upper, 1 - self._delta if self.threshold(weight) else 1.0)

    def estimates(
        self, groups: Array, count: int, weight: str | None = None, *, together: bool = False
    ) -> Estimates:
        """Sums for groups 0 to `count` - 1. `groups` has each kept record's group, or -1 for none.

        Each interval fails with chance `delta`. With `together` that is the chance that any does,
        which is what groups need that were picked for looking large.
        """
        weights, place, groups = self._settle()[1], self._place(weight), np.asarray(groups)
        own, threshold = weights[place], self._thresholds[place]
        if groups.shape != own.shape or (len(own) and groups.dtype.kind not in "iu"):
            raise ValueError(f"groups must be {len(own)} integers, one for each kept record")
        if len(own) and not -1 <= groups.min() <= groups.max() < count:
            raise ValueError(f"groups must be from -1 to {count - 1}")
        bins = groups.astype(np.int64) + 1

        def sums(values: Array | None) -> Array:
            return np.bincount(bins, values, count + 1)[1:]

        seen, rows = sums(own).astype(np.float64), sums(None)
        if not threshold:
            return Estimates(seen, seen.copy(), seen.copy(), rows)
        chances = _priorities.chances(weights, self._thresholds)
        certain = sums(own * (chances == 1))
        # Each of the other rows stands for at most one threshold.
        steps = sums(own / chances * (chances < 1)) / threshold
        estimate = certain + steps * threshold
        # The number of unsampled groups is unknown, so delta is divided among groups by weight. The
        # total weight is about `size` thresholds. As a result, a group's first row adds nothing to
        # its lower bound beyond its own weight.
        delta = self._delta / self._size if together else self._delta
        least = _priorities.least_mean(np.maximum(steps - together, 0), delta)
        most = _priorities.greatest_mean(steps, delta)
        dropped = self._totals[place] * (1 + 1e-12) - own.sum()
        upper = np.minimum(certain + most * threshold, seen + dropped)
        lower = np.minimum(np.maximum(certain + least * threshold, seen), estimate)
        return Estimates(estimate, lower, np.maximum(upper, estimate), rows)

    def top(
        self,
        count: int | None = 10,
        *,
        fields: Sequence[int] | None = None,
        subset: Subset = None,
        weight: str | None = None,
    ) -> list[Item]:
        """The heaviest values of the fields at these places, with bounds that hold together."""
        check_count(count)
        keys, rows = self.records, np.flatnonzero(self._mask(subset))
        if fields is not None and len(keys):
            if not fields or not all(0 <= place < keys.width for place in fields):
                raise ValueError(f"fields must be places from 0 to {keys.width - 1}")
            keys = Keys([keys.columns[place] for place in fields])
        groups = np.full(len(keys), -1)
        _, firsts, groups[rows] = np.unique(keys.hashes[rows], True, True)
        found = self.estimates(groups, len(firsts), weight, together=True)
        return [
            Item(keys.value(rows[firsts[group]]), *(plain(part[group]) for part in found[:3]))
            for group in np.argsort(-found.estimate, kind="stable")[:count]
        ]

    def _place(self, weight: str | None) -> int:
        if weight is not None and weight not in self._names:
            raise ValueError(f"no weight {weight!r}; choose from {', '.join(self._names)}")
        return 0 if weight is None else self._names.index(weight)

    def _mask(self, subset: Subset) -> Array:
        count = len(self.records)
        if subset is None:
            return np.ones(count, bool)
        if callable(subset):
            return np.fromiter(map(subset, self.sample()), bool, count)
        mask = np.asarray(subset)
        if mask.shape != (count,) or (count and mask.dtype != bool):
            raise ValueError(f"a subset must be {count} booleans, one for each kept record")
        return mask.astype(bool)
