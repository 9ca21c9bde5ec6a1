"""The filters of up to three terms that explain much of a change and little else.

A filter's score is the square of its change over all the traffic that it matches. Leaving out part
of the change lowers that, and so does taking in traffic that stayed as it was.
"""

from typing import NamedTuple

import numpy as np

from consumers.events.explorer.explain.compared import Compared
from sketches.extension import Array, kernel

_MOST_TERMS = 3
_TERM_COST = 0.95  # A longer filter must score so much better.
_ROLE_COSTS = {"party": 1.0, "path": 1.0, "trait": 0.8, "none": 0.0}
_DEVIATIONS = 2  # So much of a change may be noise, and does not score.
_WIDTH = 16  # So many filters by score, and as many by change, are each given a further term.
_FINALISTS = 48
_SECOND_COST = 0.9  # Two filters must score so much better than one that covers both.


class Candidate(NamedTuple):
    terms: tuple[int, ...]
    score: float
    change: float
    traffic: float
    variance: float
    cost: float = 1


def candidates(
    compared: Compared, amounts: Array, least: float, is_allowed: Array, *, with_all: bool
) -> list[Candidate]:
    """Best first. `amounts` is [row, (change, traffic, variance)].

    `is_allowed` says which terms may be used. `with_all` admits the filter of no terms.
    """
    costs = np.array([_TERM_COST * _ROLE_COSTS[d.role] for d in compared.dimensions])
    costs, rows = costs[compared.owners] * is_allowed, np.arange(len(amounts))
    names = [each.field.name for each in compared.dimensions]
    fields = np.array([names.index(name) for name in names], np.intp)[compared.owners]
    sums = amounts.sum(axis=0)
    everything = Candidate((), float(_scores(sums[None], least)[0]) * with_all, *sums.tolist())
    found, parents = [everything], [(everything, rows)]
    for _ in range(_MOST_TERMS):
        # Filters that match the same rows are one, and the first of them has the longest prefixes.
        children: dict[tuple[float, float], tuple[Candidate, Candidate, Array]] = {}
        for parent, rows in parents:
            sums = _sums_by_term(compared.by_row, rows, amounts, len(costs))
            own = parent.cost * costs * ~np.isin(fields, fields[list(parent.terms)])
            scores = own * _scores(sums, least)
            is_narrower = (sums[:, 1] < parent.traffic * (1 - 1e-9)) | (not parent.score)
            for term in np.flatnonzero(own * is_narrower * (abs(sums[:, 0]) >= least / 2)).tolist():
                change, traffic, variance = sums[term].tolist()
                terms = (*parent.terms, term)
                child = Candidate(terms, scores[term], change, traffic, variance, own[term])
                key = float(f"{change:.9g}"), float(f"{traffic:.9g}")
                if key not in children or child.cost > children[key][0].cost:
                    children[key] = child, parent, rows
        by_score = sorted(children.values(), key=lambda each: -each[0].score)
        found += [child for child, parent, _ in by_score if child.score > parent.score]
        # One that explains less than everything may still be the first of two causes.
        found += [c for c, parent, _ in by_score[:_WIDTH] if c.score <= parent.score > 0]
        by_change = sorted(by_score[_WIDTH:], key=lambda each: -abs(each[0].change))
        parents = [
            (child, rows[compared.by_dimension[compared.owners[term], rows] == term])
            for child, _, rows in (*by_score[:_WIDTH], *by_change[:_WIDTH])
            for term in child.terms[-1:]
        ]
    found = sorted((each for each in found if each.score > 0), key=lambda each: -each.score)
    return _with_best_second(compared, amounts[:, 0], found[:_FINALISTS], least)


def _with_best_second(
    compared: Compared, changes: Array, found: list[Candidate], least: float
) -> list[Candidate]:
    """Two causes share a wide filter, which may score more than either, but not more than both."""
    if len(found) < 2:
        return found
    masks = np.array([compared.mask(each.terms) for each in found], np.float32)
    shared = (masks * changes.astype(np.float32)) @ masks.T
    sums = np.tile(
        [(each.change, each.traffic, each.variance) for each in found], (len(found), 1, 1)
    )
    sums[..., 0] -= shared
    seconds = _scores(sums, least) * [each.cost for each in found]
    totals = [each.score for each in found] + _SECOND_COST * seconds.max(axis=1)
    return [found[at] for at in np.argsort(-totals, kind="stable")]


def _scores(sums: Array, least: float) -> Array:
    change, traffic, variance = np.moveaxis(sums, -1, 0)
    sure = np.maximum(abs(change) - _DEVIATIONS * np.sqrt(variance), 0) * (abs(change) >= least)
    found: Array = sure**2 / np.maximum(traffic, 1e-300)
    return found


@kernel
def _sums_by_term(terms: Array, rows: Array, amounts: Array, count: int) -> Array:
    sums = np.zeros((count, 3))
    for row in rows:
        change, traffic, variance = amounts[row, 0], amounts[row, 1], amounts[row, 2]
        for term in terms[row]:
            sums[term, 0] += change
            sums[term, 1] += traffic
            sums[term, 2] += variance
    return sums
