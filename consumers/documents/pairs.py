"""Whether two documents are duplicates. The answer does not depend on which arrived first."""

import numpy as np

from consumers.core.messages.duplicates import DuplicateAlert, Relation
from consumers.documents.config import DuplicatesConfig
from consumers.documents.index import Version
from consumers.documents.pages import SAMPLE_SIZE, PageFingerprint
from consumers.documents.postings import LARGER, SMALLER
from sketches.documents.extension import Overlap, count_overlap

# The fewest sampled shingles for containment. Fewer may be a common phrase, and give too rough an
# estimate.
MIN_FRAGMENT = 16


def role_of(old: PageFingerprint, new: PageFingerprint) -> int:
    """Whether `old` is the LARGER or the SMALLER; both, if their text is the same."""
    theirs, mine = (old.shingles, old.digest), (new.shingles, new.digest)
    return LARGER * (theirs >= mine) | SMALLER * (theirs <= mine)


def overlap_if_alike(
    config: DuplicatesConfig, a: PageFingerprint, b: PageFingerprint
) -> Overlap | None:
    first, second = np.frombuffer(a.sample, "<u4"), np.frombuffer(b.sample, "<u4")
    overlap = Overlap(*count_overlap(first, second, SAMPLE_SIZE, config.floor))
    smaller = min(overlap.first, overlap.second)
    is_fragment = smaller >= MIN_FRAGMENT and overlap.both / smaller >= config.containment
    return overlap if is_fragment or _resembles(config, overlap) else None


def are_within_retention(a: Version, b: Version, retention_ms: int) -> bool:
    if a.latest.dated != b.latest.dated:  # Their times are not on the same clock.
        return True
    gap_ms = max(a.since.time_ms - b.latest.time_ms, b.since.time_ms - a.latest.time_ms)
    return gap_ms <= retention_ms


def precedence(document: PageFingerprint, version: Version) -> tuple[int, tuple[int, ...], str]:
    """Sorts earlier documents first. Dated ones sort alike in a file and in any topic."""
    since = version.since
    return since.time_ms, () if since.dated else since.place, document.id


def describe(
    config: DuplicatesConfig, later: PageFingerprint, earlier: PageFingerprint, overlap: Overlap
) -> DuplicateAlert:
    relation: Relation
    if _resembles(config, overlap):
        relation = "resembles"
    else:
        relation = "contained_in" if later.shingles <= earlier.shingles else "contains"
    resemblance = overlap.resemblance()
    containment = overlap.containment(min(overlap.first, overlap.second))
    return DuplicateAlert(
        monitor=config.name,
        id=later.id,
        match=earlier.id,
        url=later.url,
        match_url=earlier.url,
        relation=relation,
        resemblance=round(resemblance.estimate, 4),
        resemblance_lower=round(resemblance.lower, 4),
        resemblance_upper=round(resemblance.upper, 4),
        containment=round(containment.estimate, 4),
        containment_lower=round(containment.lower, 4),
        containment_upper=round(containment.upper, 4),
        confidence=resemblance.confidence,
    )


def _resembles(config: DuplicatesConfig, overlap: Overlap) -> bool:
    return overlap.union > 0 and overlap.union_both / overlap.union >= config.resemblance
