"""The keys of a duplicates monitor."""

from typing import Annotated, Literal

from msgspec import Meta

from consumers.core.monitor import MonitorConfig
from consumers.core.units import DAY, SECOND, Duration
from consumers.documents.postings import MAX_CANDIDATES
from sketches.documents.extension import floor_for

Threshold = Annotated[float, Meta(ge=0.1, le=1)]


class DuplicatesConfig(MonitorConfig, frozen=True, kw_only=True):
    resemblance: Threshold = 0.8
    containment: Threshold = 0.9
    retention: Duration = Duration(30 * DAY)
    max_matches: Annotated[int, Meta(ge=1, le=MAX_CANDIDATES)] = 10
    shingle_words: Annotated[int, Meta(ge=2, le=32)] = 5
    modulus: Literal[1, 2, 4, 8, 16] = 2
    memory_mb: Annotated[int, Meta(ge=1, le=1 << 14)] = 64

    def __post_init__(self) -> None:
        if self.retention < SECOND:
            raise ValueError("retention must be at least 1s")

    @property
    def floor(self) -> int:
        """Every hash below this is in a page's sample."""
        return floor_for(self.modulus)
