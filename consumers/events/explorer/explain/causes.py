"""Takes the best filter that is more than chance, sets its rows aside, and looks again."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from consumers.events.durations import overlaps
from consumers.events.explorer.explain.compared import Compared
from consumers.events.explorer.explain.search import Candidate, candidates
from sketches.extension import Array

MOST_CAUSES = 6
_TRIED = 8  # Of the best filters, before it is taken that none is more than chance.
# Deviations. A few hundred filters are large enough to be named, and they share 1% of doubt.
_SURE = 4.5
_SURE_OF_MOVE = 2.5  # For the other side of a move, of which there is only one.
_SLICES, _STEADY = 6, 8  # A change is steady at so many deviations of the slices of its ranges.
_BRIEF = 0.5  # Of the other range. In a shorter one, any flow that happens to span it looks steady.
_OUTSTANDING = 8  # Times the largest other record, for a record to be more than luck.
_REPEATED, _NARROW = 3, 0.05  # Or so many of the very largest, in a filter with so few of all.
# The luck of the largest records can hide a change, so these many count as no larger than the next.
_CAPPED, _CAPPED_SHARE = 32, 0.02
_ALIKE = 0.5  # A wider filter that changes so much as strongly replaces an earlier cause.
_OVERLAP = 0.2  # Of a cause's change, for its filter to leave an earlier cause out.
_MOVED = 0.25  # Of the larger side of a move, for the smaller.
_UNLIKE = 0.35  # By so much, one value's share of the two sides may differ.


@dataclass(eq=False)
class Found:
    terms: tuple[int, ...]
    without: list["Found"]  # Earlier causes that its filter must leave out.
    parts: list["Found"]  # And those that it takes the place of.
    mask: Array  # The rows of that filter.
    change: float
    move: "Found | None" = None  # The first that was found of the sides of its move.


class CauseFinder:
    def __init__(
        self, compared: Compared, least: float, is_allowed: Array, *, with_all: bool
    ) -> None:
        """Without `with_all`, a change of everything is split up like any other."""
        self._compared, self._least = compared, least
        self._is_allowed, self._with_all = is_allowed, with_all
        self._is_left = np.ones(len(compared.amounts), bool)
        self.causes: list[Found] = []
        self.growth = 1.0  # Of the rest, if that changed in proportion.

    def run(self, check_time: Callable[[], None]) -> None:
        """Changes of many records come first, and then those of a few large ones."""
        # A cap on rates would cut more from the shorter range, and so make a change of its own.
        sizes = np.sort(self._compared.sizes)
        many = int(len(sizes) * _CAPPED_SHARE)
        caps = [sizes[-count - 1] for count in (min(_CAPPED, many), many)] if len(sizes) else []
        for cap in (*dict.fromkeys(caps), None) if caps else ():
            while len(self.causes) < MOST_CAUSES and self._take_next(cap):
                check_time()

    def _take_next(self, cap: float | None) -> bool:
        compared, scaled = self._compared, self._scaled()
        amounts = scaled if cap is None else scaled * np.minimum(cap / compared.sizes, 1)
        amounts = amounts * (scaled.sum() / amounts.sum())
        variances = self._variances(scaled, 0) if cap is None else amounts**2 * compared.doubts
        signed = np.where(compared.is_after, amounts, -amounts)
        changes = signed * self._is_left
        table = np.column_stack((changes, amounts, variances * self._is_left))
        with_all = self._with_all and self.growth == 1
        best = candidates(compared, table, self._least, self._is_allowed, with_all=with_all)
        for each in best[:_TRIED]:
            found = self._as_found(each)
            rows = found.mask & self._is_left
            change, deviation = changes[rows].sum(), variances[rows].sum() ** 0.5
            sizes = np.where(compared.is_after, scaled, -scaled)[rows], compared.changes[found.mask]
            if min(np.sign(change) * own.sum() for own in sizes) < self._least:
                continue
            other = next((one for one in self.causes if self._is_move(one, found, signed)), None)
            is_expected = other and not other.move and abs(found.change / other.change) >= _ALIKE
            if abs(change) < (_SURE_OF_MOVE if is_expected else _SURE) * deviation:
                continue
            if cap is not None or self._is_more_than_luck(rows, scaled, change):
                self._take(found, other)
                return True
        return False

    def _scaled(self) -> Array:
        """The earlier range as it would be, had it grown like the rest."""
        found: Array = self._compared.amounts * np.where(self._compared.is_after, 1, self.growth)
        return found

    def _variances(self, amounts: Array, cap: float) -> Array:
        """From sampling, and from records coming at random, each counting for at most `cap`."""
        compared = self._compared
        kept = compared.own / compared.amounts
        own = np.minimum(amounts * kept, cap / compared.seconds)
        found: Array = (amounts**2 * (1 - kept) + own**2 / kept) * compared.doubts
        return found

    def _is_more_than_luck(self, rows: Array, amounts: Array, change: float) -> bool:
        """A change of a few records counts if they are far larger than any others, or steady."""
        compared = self._compared
        own = rows & (compared.is_after == (change > 0))
        weights = compared.own * compared.seconds
        largest = weights[~own & self._is_left].max(initial=0) or np.inf
        # A longer range has that many more chances of large records, so it needs more of them.
        ratio = compared.length_ratio ** (1 if change > 0 else -1)
        chances = max(ratio, 1)
        variances = self._variances(amounts, _OUTSTANDING * chances * largest)
        if abs(change) >= _SURE * variances[rows].sum() ** 0.5:
            return True
        repeated = _REPEATED / np.log2(1 + 1 / chances)
        if np.count_nonzero(weights[own] > largest) >= repeated and rows.mean() <= _NARROW:
            return bool(abs(change) >= amounts[own].sum() / 2)
        return ratio >= _BRIEF and abs(change) >= _STEADY * self._unsteadiness(rows, amounts)

    def _unsteadiness(self, rows: Array, amounts: Array) -> float:
        """The deviation of the change, going by how much each range varies within itself."""
        compared, variance = self._compared, 0.0
        for own in (rows & compared.is_after, rows & ~compared.is_after):
            times = compared.starts[own] * _SLICES, compared.lengths[own] * _SLICES
            wholes = amounts[own] / np.maximum(overlaps(*times, 0, _SLICES), 1e-300)
            rates = [_SLICES * wholes @ overlaps(*times, at, at + 1) for at in range(_SLICES)]
            # The longer range varies more over a time as short as the other.
            ratio = compared.seconds[own].max(initial=0) / compared.seconds.min()
            variance += float(np.var(rates, ddof=1) * ratio) / _SLICES
        return float(variance**0.5)

    def _as_found(self, best: Candidate) -> Found:
        """Its filter takes in earlier causes that are parts of it, and leaves out the others."""
        compared, mask = self._compared, self._compared.mask(best.terms)
        rows = mask & self._is_left
        change, found = compared.changes[rows].sum(), Found(best.terms, [], [], mask, 0)
        strength = change / (compared.amounts[rows].sum() or 1)
        for each in (each for each in self.causes if each.terms):
            theirs = compared.mask(each.terms)
            is_inside = best.terms and not each.move and not (each.mask & ~mask).any()
            if is_inside and strength / each.change * compared.amounts[each.mask].sum() >= _ALIKE:
                found.parts.append(each)
            elif abs(compared.changes[found.mask & theirs].sum()) > _OVERLAP * abs(change):
                found.without.append(each)
                found.mask = found.mask & ~theirs
        found.change = float(compared.changes[found.mask].sum())
        return found

    def _take(self, found: Found, other: Found | None) -> None:
        """`other` is a side of the same move."""
        compared, rows = self._compared, self._is_left
        if other:
            found.move = other.move = other.move or other
        if found.terms or found.move:
            self.causes = [*(each for each in self.causes if each not in found.parts), found]
            self._is_left &= ~found.mask
            return
        before, after = (compared.amounts[rows & (compared.is_after == at)].sum() for at in (0, 1))
        self.growth, self._with_all = float(after / before) if before else np.inf, False
        if not 0 < self.growth < np.inf:
            self._is_left[:] = False
            self.growth = min(self.growth, 1e300)

    def _is_move(self, one: Found, other: Found, changes: Array) -> bool:
        """A fall and a rise that differ in their path, and in nothing that says whose they are."""
        compared = self._compared
        sizes = {each: float(changes[each.mask].sum()) for each in (one, other)}
        small, large = sorted(sizes, key=lambda each: abs(sizes[each]))
        has_path = any(compared.dimension(t).role == "path" for t in (*one.terms, *other.terms))
        is_alike = small.move or large.move or abs(sizes[small]) >= _MOVED * abs(sizes[large])
        if max(one.change * other.change, sizes[one] * sizes[other]) >= 0 or not (
            has_path and is_alike
        ):
            return False
        is_party = np.array([each.role == "party" for each in compared.dimensions])[compared.owners]
        part, whole = (
            compared.sums(changes, each.mask)[is_party] / sizes[each] for each in (small, large)
        )
        # The smaller side may be any part of the larger, but has what all of that has in common.
        is_within = part <= whole * abs(sizes[large] / sizes[small]) + _UNLIKE
        return bool(np.all(is_within & ((whole < 1 - _UNLIKE) | (part >= whole - _UNLIKE))))
