"""Reads records as ingest does, but hands them on in any order, so that none is late."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from consumers.core.cores import ThreadPool
from consumers.core.input import Messages, Reject
from consumers.core.metrics import Metrics
from consumers.core.units import now_ms
from consumers.events.format import RecordFormat
from consumers.events.observer import Observers
from consumers.events.windows.clock import Timing, dated_ahead, future_rejects
from consumers.events.windows.decoding import Decoded, Decoding
from consumers.formats.batch import Batch

Run = tuple[int, Messages]  # Of a partition or a file.


class RecordScanner:
    def __init__(
        self,
        source: RecordFormat,
        fields: Sequence[str],
        needed: Sequence[str],
        metrics: Metrics,
        on_batch: Callable[[Batch], list[Reject]],
    ) -> None:
        """A warning names each of the `needed` fields that no record has."""
        self._source, self._on_batch = source, on_batch
        observers = metrics.collector(Observers)
        self._observer = observers.of(source, lambda: source.observer(needed, metrics))
        self._decoding = Decoding(source, fields, self._observer.extra_fields(fields))
        self.records = self.skipped = 0

    def read(
        self,
        runs: Iterator[Run],
        pool: ThreadPool,
        on_reject: Callable[[int, int, str], None],
        *,
        may_stall: bool = False,
    ) -> Iterator[tuple[int, Batch]]:
        """Yields each batch once it is counted. `on_reject` gets a partition, offset and reason."""

        def decode(run: Run) -> Decoded:
            return self._decoding(run[1], run[0])

        for (partition, messages), decoded in pool.read_ahead(runs, decode, may_stall=may_stall):
            batch, rejects = decoded
            self.records += len(batch)
            if len(batch) or len(rejects) < len(messages):
                self._observer.note(messages, batch, now_ms())
            ahead_ms = dated_ahead(batch, messages, int(self._source.stream.max_future), now_ms())
            if ahead_ms.any():
                rejects += future_rejects(batch, Timing(ahead_ms, ahead_ms))
                batch = batch.take(np.flatnonzero(ahead_ms == 0))
            rejects += self._on_batch(batch) if len(batch) else []
            self.skipped += len(rejects)
            for reject in sorted(rejects):
                on_reject(partition, int(messages.offsets[reject.message]), reject.reason)
            yield partition, batch
