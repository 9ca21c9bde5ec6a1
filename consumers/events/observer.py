"""A look at each batch that ingest reads, for warnings and metrics. No result depends on it."""

import logging
from collections.abc import Callable, Iterator, Sequence
from typing import Protocol, Self

import numpy as np
from prometheus_client.core import GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from consumers.core.config.stream import StreamConfig
from consumers.core.errors import printable
from consumers.core.input import Messages
from consumers.core.statuses import IngestStatus
from consumers.core.units import SECOND
from consumers.events.context import Context
from consumers.formats.batch import Batch

log = logging.getLogger(__name__)

_REPORT_MS = 5 * SECOND
_MOST_LOGGED = 1000
_SAMPLE = 16
_PARSE_EVERY = 32  # Batches.


class ObservedFormat(Protocol):
    stream: StreamConfig

    @property
    def context(self) -> Context: ...

    def absent_fields(self, messages: Messages, fields: Sequence[str]) -> set[str]: ...


class Observer:
    """Notices a field that the config names and no record has, which would fail in silence.

    All the readers of a stream share one. Ingest writes to it, and any thread may read it.
    """

    def __init__(self, source: ObservedFormat, needed: Sequence[str]) -> None:
        self.source = source
        self._unseen = list(dict.fromkeys(needed))
        self._batches = self._reported_ms = 0
        self._unseen_by_filter: list[str] | None = None
        self._logged: set[object] = set()

    def succeed(self, last: Self) -> None:
        """It takes the place of this observer, after a reload."""
        self._logged = last._logged

    def extra_fields(self, decoded: Sequence[str]) -> tuple[str, ...]:
        """What `note` needs beside the fields that monitors decode."""
        return ()

    def note(self, messages: Messages, batch: Batch, now_ms: int) -> None:
        """The batch is empty if the stream's own filter let no record through."""
        if len(batch):
            self._note_fields(messages, batch)
        elif (where := self.source.context.where) and self._unseen_by_filter is None:
            own = [name for name in where.fields if name not in self.source.context.fields]
            sample = messages.take(slice(None, None, len(messages) // _SAMPLE + 1))
            self._unseen_by_filter = list(self.source.absent_fields(sample, own))

    def missing_fields(self) -> list[str]:
        """A warning for each."""
        unseen = sorted(self._unseen if self._batches else self._unseen_by_filter or ())
        return [f'no record has a value for "{printable(field)}"' for field in unseen]

    def warnings(self, now_ms: int) -> list[tuple[object, str]]:
        """Each with a key that stays the same while its text changes."""
        return [(text, text) for text in self.missing_fields()]

    def report(self, now_ms: int) -> IngestStatus | None:
        """Every few seconds: log what is newly wrong, and give a status for the merge stage."""
        if abs(now_ms - self._reported_ms) < _REPORT_MS:
            return None
        self._reported_ms = now_ms
        status = self._status(now_ms)
        for key, text in self.warnings(now_ms):
            if key not in self._logged and len(self._logged) < _MOST_LOGGED:
                self._logged.add(key)
                log.warning("%s: %s", self.source.stream.name, text)
        return status

    def _status(self, now_ms: int) -> IngestStatus | None:
        return None

    def _note_fields(self, messages: Messages, batch: Batch) -> None:
        unseen, zeros = [], []
        for field in self._unseen:
            column = batch.columns[field]
            if not column.tags.any():
                unseen.append(field)
            elif not (column.low.any() or column.high.any()):
                zeros.append(field)
        # An absent number may be decoded as 0. Only the slow parser can tell the two apart.
        if zeros and self._batches % _PARSE_EVERY == 0:
            sample = np.unique(batch.message[:: len(batch) // _SAMPLE + 1])
            absent = self.source.absent_fields(messages.take(sample), zeros)
            zeros = [field for field in zeros if field in absent]
        self._unseen = unseen + zeros
        self._batches += 1


class Observers(Collector):
    """A worker's observer of each stream."""

    def __init__(self) -> None:
        self.by_stream: dict[str, Observer] = {}

    def of(self, source: ObservedFormat, make: Callable[[], Observer]) -> Observer:
        observer = last = self.by_stream.get(source.stream.name)
        if observer is None or observer.source is not source:
            observer = self.by_stream[source.stream.name] = make()
            if last and type(last) is type(observer):
                observer.succeed(last)
        return observer

    def collect(self) -> Iterator[Metric]:
        missing = GaugeMetricFamily(
            "sketchwatch_missing_fields", "Configured fields that no record has.", labels=["stream"]
        )
        for stream, observer in list(self.by_stream.items()):
            missing.add_metric([stream], len(observer.missing_fields()))
        yield missing
