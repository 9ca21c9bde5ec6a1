"""The ingest side: each document becomes a fingerprint, which goes to every shard."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, cast

from consumers.documents.format import Documents
from consumers.documents.pages import ANCHORS, KEY_LIMIT, SAMPLE_SIZE, Print, Stamp, to_pages
from consumers.documents.records import Document
from consumers.errors import printable
from consumers.formats.messages import Messages, Reject
from consumers.stages.reader import Checkpoint, Reader, ReaderContext
from consumers.units import SECOND
from sketches._native import Array, i64, kernel, mix, u64
from sketches.documents._samples import sample_of

if TYPE_CHECKING:
    from consumers.documents.monitor import DuplicatesMonitor

MAX_SHINGLES = 1_000_000
_HEARTBEAT_MS = 30 * SECOND
_BATCH_CHARACTERS = 1 << 20
# A file's undated documents follow its dated ones, as they would if it were sent to a topic now.
_UNDATED_MS = 2**62

_Batch = list[tuple[int, Document, Stamp]]


class DocumentReader(Reader):
    def __init__(self, context: ReaderContext, saved: Checkpoint, now_ms: int) -> None:
        super().__init__(context, saved, now_ms)
        self._records = cast(Documents, context.stream.format).records
        self._monitors = cast("list[DuplicatesMonitor]", context.stream.monitors)
        self._decoded = context.metrics.records.labels(context.stream.name)
        self._beat_ms = 0
        for monitor in self._monitors:
            monitor.counters(context.metrics)

    def read(self, messages: Messages, now_ms: int) -> None:
        outbox, rejects = self.context.outbox, dict[int, str]()
        for batch in self._batches(messages, now_ms, rejects):
            for monitor in self._monitors:
                for page in to_pages(_prints(monitor, batch, rejects)):
                    for shard in range(outbox.shards):
                        outbox.send(monitor, page, shard)
            self._decoded.inc(sum(index not in rejects for index, _, _ in batch))
        for index in sorted(rejects):
            outbox.reject(self.context.partition, messages, Reject(index, rejects[index]))
        self.position = int(messages.offsets[-1]) + 1

    def announce(self, partitions: int, now_ms: int) -> None:
        """Tell the time, so that the index of a quiet topic expires too."""
        if self.context.partition == 0 and abs(now_ms - self._beat_ms) >= _HEARTBEAT_MS:
            self._beat_ms = now_ms
            for monitor in self._monitors:
                for shard in range(self.context.outbox.shards):
                    self.context.outbox.send(monitor, b"", shard)

    def _batches(
        self, messages: Messages, now_ms: int, rejects: dict[int, str]
    ) -> Iterator[_Batch]:
        data, partition = messages.data.data, self.context.partition
        latest_ms = now_ms + self.context.stream.config.max_future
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
                stamp = Stamp(document.time_ms, place, True)
            else:
                stamp = Stamp(_UNDATED_MS if is_file else sent_ms, place, False)
            batch.append((index, document, stamp))
            size += len(document.text)
            if size >= _BATCH_CHARACTERS:
                yield batch
                batch, size = [], 0
        yield batch


def _prints(
    monitor: "DuplicatesMonitor", batch: _Batch, rejects: dict[int, str]
) -> Iterator[Print]:
    shingled = monitor.shingler.hashes_of_each(document.text for _, document, _ in batch)
    for (index, document, stamp), hashes in zip(batch, shingled, strict=True):
        if len(hashes) > MAX_SHINGLES:
            name = printable(document.id)
            rejects[index] = f'document "{name}": it has more than {MAX_SHINGLES:,} shingles'
            continue
        digest, count = _digest_and_key_count(hashes)
        sample = sample_of(hashes, SAMPLE_SIZE, monitor.floor).astype("<u4", copy=False).tobytes()
        keys = hashes[:count].astype("<u8", copy=False).tobytes()
        yield Print(document.id, document.url, stamp, len(hashes), digest, sample, keys)


@kernel
def _digest_and_key_count(hashes: Array) -> tuple[int, int]:
    total, count = u64(0), 0
    for value in hashes:
        total += value
        count += value < u64(KEY_LIMIT)
    return i64(mix(total) >> u64(1)), min(max(count, ANCHORS), len(hashes))
