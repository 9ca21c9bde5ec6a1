"""kind = "duplicates": an alert for each page that repeats, is part of, or contains another."""

from consumers.core.merger import Merger, MergerContext
from consumers.core.monitor import Cost, Monitor
from consumers.documents.config import DuplicatesConfig
from consumers.documents.format import Documents
from consumers.documents.merger import DuplicatesMerger
from consumers.documents.reader import DocumentReader

_BUFFER_BYTES = 48 << 20  # RocksDB's buffers and cache, unwritten postings and cached pages.


class DuplicatesMonitor(Monitor):
    config_type = DuplicatesConfig
    format_type = Documents
    reader_type = DocumentReader
    adjustable = ("resemblance", "containment", "retention", "max_matches", "memory_mb")
    sharded = True
    question = "near-duplicates in {stream}"

    config: DuplicatesConfig

    def merger(self, context: MergerContext, saved: bytes | None) -> Merger:
        return DuplicatesMerger(self.config, context, saved)

    def cost(self) -> Cost:
        guarantee = (
            "resemblance within 0.1 at 95% confidence; exact for pages of under 128 shingles"
        )
        return Cost((self.config.memory_mb << 20) + _BUFFER_BYTES, "merge partition", guarantee)
