"""The ingest side: each document becomes a fingerprint, which goes to every shard."""

import logging
from collections.abc import Iterator
from typing import Any, cast

from consumers.core.errors import printable
from consumers.core.input import Messages, Reject
from consumers.core.logs import Throttle
from consumers.core.metrics import Metrics
from consumers.core.reader import Checkpoint, Reader, ReaderContext
from consumers.core.units import SECOND
from consumers.documents.config import DuplicatesConfig
from consumers.documents.counters import Counters
from consumers.documents.format import Documents
from consumers.documents.pages import (
    ANCHORS,
    KEY_LIMIT,
    SAMPLE_SIZE,
    PageFingerprint,
    RecordTime,
    to_pages,
)
from consumers.documents.records import Document
from sketches.documents import Shingler
from sketches.documents.extension import sample_of
from sketches.extension import Array, i64, kernel, mix, u64

log = logging.getLogger(__name__)

MAX_SHINGLES = 1_000_000
MIN_WORDS = 20  # HTML that yields fewer is a notice, a script's empty shell or a leftover footer.
_HEARTBEAT_MS = 30 * SECOND
_BATCH_CHARACTERS = 1 << 20
# A file's undated documents follow its dated ones, as they would if it were sent to a topic now.
_UNDATED_MS = 2**62

_Batch = list[tuple[int, Document, RecordTime]]


class DocumentReader(Reader):
    def __init__(self, context: ReaderContext, saved: Checkpoint, now_ms: int) -> None:
        super().__init__(context, saved, now_ms)
        self._records = cast(Documents, context.format).records
        self._monitors = cast("list[Any]", context.monitors)
        self._fingerprinters = [
            _Fingerprinter(cast(DuplicatesConfig, monitor.config), context.metrics)
            for monitor in self._monitors
        ]
        self._decoded = context.metrics.records.labels(context.stream.name)
        self._beat_ms = 0

    def read(self, messages: Messages, now_ms: int) -> None:
        outbox, rejects = self.context.outbox, dict[int, str]()
        for batch in self._batches(messages, now_ms, rejects):
            for monitor, fingerprinter in zip(self._monitors, self._fingerprinters, strict=True):
                for page in to_pages(fingerprinter.fingerprints(batch, rejects)):
                    for shard in range(outbox.shards):
                        outbox.send(monitor, page, shard)
            self._decoded.inc(sum(index not in rejects for index, _, _ in batch))
        for index in sorted(rejects):
            outbox.reject(self.context.partition, messages, Reject(index, rejects[index]))
        self.position = int(messages.offsets[-1]) + 1

    def announce(self, partitions: int, now_ms: int) -> None:
        """Send heartbeats, so that the index of a quiet topic expires too."""
        if self.context.partition == 0 and abs(now_ms - self._beat_ms) >= _HEARTBEAT_MS:
            self._beat_ms = now_ms
            for monitor in self._monitors:
                for shard in range(self.context.outbox.shards):
                    self.context.outbox.send(monitor, b"", shard)

    def finish(self, now_ms: int) -> None:
        for fingerprinter in self._fingerprinters:
            fingerprinter.report_total()

    def _batches(
        self, messages: Messages, now_ms: int, rejects: dict[int, str]
    ) -> Iterator[_Batch]:
        data, partition = messages.data.data, self.context.partition
        latest_ms = now_ms + self.context.stream.max_future
        is_file = messages.is_file
        columns = messages.starts, messages.ends, messages.offsets, messages.timestamps_ms
        rows = zip(*(column.tolist() for column in columns), strict=True)
        batch: _Batch = []
        size = 0
        for index, (start, end, offset, sent_ms) in enumerate(rows):
            if start == end:
                continue
            try:
                document = self._records.decode(data[start:end])
            except ValueError as error:
                rejects[index] = str(error)
                continue
            # Files are read one after another, and producers deal records over partitions.
            place = (0, partition, offset) if is_file else (sent_ms, offset, partition)
            # A date in the future would keep every later version of its page out of the index.
            if document.time_ms is not None and document.time_ms <= latest_ms:
                stamp = RecordTime(document.time_ms, place, True)
            else:
                stamp = RecordTime(_UNDATED_MS if is_file else sent_ms, place, False)
            batch.append((index, document, stamp))
            size += len(document.text)
            if size >= _BATCH_CHARACTERS:
                yield batch
                batch, size = [], 0
        yield batch


class _Fingerprinter:
    def __init__(self, config: DuplicatesConfig, metrics: Metrics) -> None:
        self._config, self._shingler = config, Shingler(config.shingle_words)
        self._counters, self._warnings = Counters(metrics, config.name), Throttle(log)
        # At least 2, since any text that is shorter than a shingle has 1.
        self._min_shingles = max(MIN_WORDS - config.shingle_words + 1, 2)
        self._empty = 0

    def fingerprints(self, batch: _Batch, rejects: dict[int, str]) -> Iterator[PageFingerprint]:
        shingled = self._shingler.hashes_of_each(document.text for _, document, _ in batch)
        floor = self._config.floor
        for (index, document, stamp), hashes in zip(batch, shingled, strict=True):
            if len(hashes) > MAX_SHINGLES:
                name = printable(document.id)
                rejects[index] = f'document "{name}": it has more than {MAX_SHINGLES:,} shingles'
                continue
            if len(hashes) < (self._min_shingles if document.is_extracted else 1):
                self._report_empty(document)
                hashes = hashes[:0]  # It is still sent, since it replaces the version before it.
            digest, count = _digest_and_key_count(hashes)
            sample = sample_of(hashes, SAMPLE_SIZE, floor).astype("<u4", copy=False).tobytes()
            keys = hashes[:count].astype("<u8", copy=False).tobytes()
            yield PageFingerprint(
                document.id, document.url, stamp, len(hashes), digest, sample, keys
            )

    def report_total(self) -> None:
        if self._empty > 1:
            log.warning("%s: %d pages in all had almost no text", self._config.name, self._empty)

    def _report_empty(self, document: Document) -> None:
        self._empty += 1
        self._counters.empty.inc()
        message = '%s: page "%s" has almost no text, so it matches nothing'
        self._warnings.warn("empty", message, self._config.name, printable(document.id))


@kernel
def _digest_and_key_count(hashes: Array) -> tuple[int, int]:
    total, count = u64(0), 0
    for value in hashes:
        total += value
        count += value < u64(KEY_LIMIT)
    return i64(mix(total) >> u64(1)), min(max(count, ANCHORS), len(hashes))
