"""A filter's verdict on stored rows that lack part of what their records had."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from consumers.events.filters.tree import And, Node, Not, Or, Test
from sketches.extension import Array


class Unknowns(NamedTuple):
    """Masks of rows, by field."""

    unstored: Mapping[str, Array]  # The record may have had any value, or none.
    cut: Mapping[str, Array]  # Only the start of its list is kept.


class RowVerdict(NamedTuple):
    """Masks of the rows that pass, whatever is unknown of them, and of those that could."""

    surely: Array
    possibly: Array


def verdict(node: Node, rows: int, of_test: Callable[[Test], RowVerdict]) -> RowVerdict:
    if isinstance(node, Not):
        surely, possibly = verdict(node.term, rows, of_test)
        return RowVerdict(~possibly, ~surely)
    if not isinstance(node, And | Or):
        return of_test(node)
    join: np.ufunc = np.logical_and if isinstance(node, And) else np.logical_or
    both = np.full((2, rows), join.identity, bool)
    for term in node.terms:
        join(both, verdict(term, rows, of_test), out=both)
    return RowVerdict(*both)
