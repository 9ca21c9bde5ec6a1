"""Samples of shingle hashes, and what two of them say about their documents.

A sample is sorted, and holds the top 32 bits of a document's `size` smallest hashes and of all
its hashes below `floor`. One with fewer than `size` values is therefore the whole document.
"""

import math
from typing import NamedTuple

import numpy as np

from sketches._native import Array, i64, kernel
from sketches.base import Estimate

RANGE = 2**32
CONFIDENCE = 0.95
_Z = 1.96


class Overlap(NamedTuple):
    """Counts in a uniform sample of two documents' shingles."""

    first: int
    second: int
    both: int
    union: int  # Resemblance has a sample of its own, whose size does not depend on the overlap.
    union_both: int
    exact: bool

    def resemblance(self) -> Estimate:
        return _share(self.union_both, self.union, self.exact)

    def containment(self, shingles: int) -> Estimate:
        """The share in common of the document that has this many: `first` or `second`."""
        return _share(self.both, shingles, self.exact)


def floor_for(modulus: int) -> int:
    return RANGE // modulus if modulus else 0


def _share(hits: int, trials: int, exact: bool) -> Estimate:
    """Wilson's interval, with the correction for continuity."""
    share = hits / trials if trials else 0.0
    if exact:
        return Estimate(share, share, share, 1.0)
    if not trials:
        return Estimate(0.0, 0.0, 1.0, CONFIDENCE)
    lower = _wilson(hits - 0.5, trials, -_Z) if hits else 0.0
    upper = _wilson(hits + 0.5, trials, _Z) if hits < trials else 1.0
    return Estimate(share, lower, upper, CONFIDENCE)


def _wilson(hits: float, trials: int, z: float) -> float:
    return (hits + z * z / 2 + z * math.sqrt(hits * (1 - hits / trials) + z * z / 4)) / (
        trials + z * z
    )


@kernel
def sample_of(hashes: Array, size: int, floor: int) -> Array:
    """The sample of sorted 64-bit hashes."""
    sample, count = np.empty(len(hashes), np.uint32), 0
    for whole in hashes:
        value = i64(whole >> np.uint64(32))
        if count >= size and value >= floor:
            break
        if not count or sample[count - 1] != value:
            sample[count] = value
            count += 1
    return sample[:count].copy()


@kernel
def count_overlap(
    first: Array, second: Array, size: int, floor: int
) -> tuple[int, int, int, int, int, bool]:
    """The fields of an Overlap."""
    # Below this limit both samples are complete.
    limit = RANGE
    for sample in (first, second):
        if len(sample) >= size:
            limit = min(limit, max(floor, i64(sample[size - 1]) if size else 0))
    i = j = in_first = in_second = both = union = union_both = 0
    while i < len(first) or j < len(second):
        a = i64(first[i]) if i < len(first) else RANGE
        b = i64(second[j]) if j < len(second) else RANGE
        value = min(a, b)
        if value > limit:
            break
        i += a == value
        j += b == value
        if value < limit:
            in_first, in_second, both = i, j, both + (a == b)
        if union < size or value < floor or limit == RANGE:
            union, union_both = union + 1, union_both + (a == b)
    return in_first, in_second, both, union, union_both, limit == RANGE
