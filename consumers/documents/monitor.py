"""kind = "duplicates": an alert for each page that repeats, is part of, or contains another."""

from typing import TYPE_CHECKING, Annotated, Literal, NamedTuple

import msgspec
from msgspec import Meta
from prometheus_client import Counter

from consumers.documents.format import Documents
from consumers.documents.merger import DuplicatesMerger
from consumers.documents.pairs import RELATIONS
from consumers.documents.postings import MAX_CANDIDATES
from consumers.documents.reader import DocumentReader
from consumers.errors import printable
from consumers.metrics import Metrics
from consumers.monitors.base import Cost, Monitor, MonitorConfig
from consumers.stages.merger import Json, Merger, MergerContext
from consumers.units import DAY, SECOND, Duration
from sketches.documents import Shingler
from sketches.documents._samples import floor_for

if TYPE_CHECKING:
    from rich.console import RenderableType

Threshold = Annotated[float, Meta(ge=0.1, le=1)]
_BUFFER_BYTES = 48 << 20  # RocksDB's buffers and cache, unwritten postings and cached pages.
_PHRASES = {"resembles": "resembles", "contained_in": "is contained in", "contains": "contains"}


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


class Counters(NamedTuple):
    indexed: Counter
    capped: Counter
    found: dict[str, Counter]


class DuplicatesMonitor(Monitor):
    config_type = DuplicatesConfig
    format_type = Documents
    reader_type = DocumentReader
    adjustable = ("resemblance", "containment", "retention", "max_matches", "memory_mb")
    sharded = True

    config: DuplicatesConfig

    def __init__(self, config: DuplicatesConfig, source: Documents) -> None:
        super().__init__(config, source)
        self.shingler, self.floor = Shingler(config.shingle_words), floor_for(config.modulus)
        self.retention_ms = int(config.retention)

    def merger(self, context: MergerContext, saved: bytes | None) -> Merger:
        return DuplicatesMerger(self, context, saved)

    def counters(self, metrics: Metrics) -> Counters:
        """Asking for them starts each series at 0."""
        indexed = metrics.counter("documents_indexed", "Documents added to the index.", "monitor")
        capped = metrics.counter(
            "documents_capped", "Documents with more matches than max_matches.", "monitor"
        )
        found = metrics.counter("duplicates", "Pairs of duplicates found.", "monitor", "relation")
        return Counters(
            indexed.labels(self.name),
            capped.labels(self.name),
            {relation: found.labels(self.name, relation) for relation in RELATIONS},
        )

    def alert_key(self, alert: Json) -> str:
        # Ids may hold any character, so only quoting keeps the keys of two pairs apart.
        return f"{self.name}/{msgspec.json.encode([alert['id'], alert['match']]).decode()}"

    def cost(self) -> Cost:
        guarantee = (
            "resemblance within 0.1 at 95% confidence; exact for pages of under 128 shingles"
        )
        return Cost((self.config.memory_mb << 20) + _BUFFER_BYTES, "merge partition", guarantee)

    def render(self, message: Json) -> "RenderableType":
        from rich.text import Text

        text = Text.assemble(
            (self.name, "bold"),
            "  ",
            (printable(message["id"]), "cyan"),
            f" {_PHRASES[message['relation']]} ",
            (printable(message["match"]), "cyan"),
            "\n",
        )
        for name in ("resemblance", "containment"):
            lower, upper = message[f"{name}_lower"], message[f"{name}_upper"]
            bounds = "exact" if lower == upper else f"{lower:.2f} to {upper:.2f}"
            text.append(f"  {name} {message[name]:.2f} ({bounds})")
        for url in filter(None, (message["url"], message["match_url"])):
            text.append(f"\n  {printable(url)}", "dim")
        return text
