"""Messages to flows, each message read as that of the producer which wrote it."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

import numpy as np

from consumers.core.config.stream import StreamConfig
from consumers.core.input import Messages, Reject
from consumers.flows.collectors import producers
from consumers.flows.collectors.layout import ProducerLayout
from consumers.flows.collectors.producers import CSV, Producer
from consumers.formats import envelopes, syntaxes
from consumers.formats.batch import Batch
from consumers.formats.decoding import Cells
from consumers.formats.transcoding import Transcoder
from sketches.extension import Array, Column

_SCANS = 4  # The most scanners to try on one run of messages. The library decodes what is left.


class FlowSource(Protocol):
    stream: StreamConfig
    transcoder: Transcoder | None

    def producer_of(self, message: bytes, header: bytes) -> Producer | str:
        """The producer that wrote the message, or the reason why it is refused."""

    def advise(self, message: bytes) -> str | None: ...


class DecodedGroups(NamedTuple):
    groups: list[tuple[ProducerLayout, Cells]]  # No message is in two.
    refused: list[Reject]


class FlowCells:
    """The scanner of the last producer goes first. That changes the speed, but not the result."""

    def __init__(self, source: FlowSource, fields: Sequence[str]) -> None:
        self._source, self._fields = source, fields
        self._layouts: dict[Producer, ProducerLayout] = {}
        self._last: ProducerLayout | None = None

    def __call__(self, messages: Messages) -> DecodedGroups:
        layout = self._last
        # A table's scanner would take any header, so its producer must be checked each time.
        if layout is None or layout.producer.syntax == CSV or messages.header:
            layout = self._likely(messages)
        if layout:
            cells, left = layout.cells.scan(messages)
            groups, self._last = [(layout, cells)], layout
        else:
            groups, left = [], np.arange(len(messages))
        if not len(left):
            return DecodedGroups(groups, [])
        unsure = messages.take(left)
        rest = envelopes.unwrapped(unsure)
        tried = {layout} if rest is unsure else set()
        while len(left) and len(groups) < _SCANS and (layout := self._likely(rest)):
            if layout in tried:
                break
            cells, again = layout.cells.scan(rest)
            if len(cells.origin) > sum(len(other.origin) for _, other in groups):
                self._last = layout
            groups.append((layout, _reindexed(cells, left)))
            rest, left, tried = rest.take(again), left[again], tried | {layout}
        found = self.by_library(messages, left.tolist())
        return DecodedGroups(groups + found.groups, found.refused)

    def by_library(self, messages: Messages, indexes: Sequence[int]) -> DecodedGroups:
        places = np.array(indexes, np.int64)
        rest = envelopes.unwrapped(messages.take(places))
        rows: dict[ProducerLayout, list[int]] = {}
        refused = []
        for row in np.flatnonzero(rest.ends > rest.starts).tolist():
            layout = self.layout_of(rest.value(row), rest.header)
            if isinstance(layout, str):
                refused.append(Reject(indexes[row], layout))
            else:
                rows.setdefault(layout, []).append(row)
        groups = [
            (each, _reindexed(each.cells.by_library(rest, rows[each]), places)) for each in rows
        ]
        return DecodedGroups(groups, refused)

    def layout_of(self, message: bytes, header: bytes) -> ProducerLayout | str:
        producer = self._source.producer_of(message, header)
        return producer if isinstance(producer, str) else self.layout(producer)

    def layout(self, producer: Producer) -> ProducerLayout:
        if producer not in self._layouts:
            source = self._source
            self._layouts[producer] = ProducerLayout(
                source.stream, producer, self._fields, source.advise
            )
        return self._layouts[producer]

    def _likely(self, messages: Messages) -> ProducerLayout | None:
        layout = self.layout_of(syntaxes.sample(messages), messages.header)
        return None if isinstance(layout, str) else layout


class FlowDecoder:
    def __init__(
        self,
        source: FlowSource,
        fields: Sequence[str],
        on_batch: Callable[[Producer, Batch], None] | None = None,
    ) -> None:
        """`on_batch` is called with each batch and the producer of its first flow."""
        self._fields, self._on_batch = fields, on_batch
        self.cells = FlowCells(source, fields)
        self._transcode = source.transcoder and source.transcoder(self._names(source))

    def __call__(self, messages: Messages) -> tuple[Batch, list[Reject]]:
        if self._transcode is None:
            return self.assemble(messages, self.cells(messages))
        messages, unreadable = self._transcode(messages)
        batch, rejects = self.assemble(messages, self.cells(messages))
        return batch, rejects + unreadable

    def assemble(self, messages: Messages, found: DecodedGroups) -> tuple[Batch, list[Reject]]:
        if len(found.groups) == 1 and not found.refused:  # The usual case, kept short.
            layout, cells = found.groups[0]
            merged, rejects = layout.assemble(messages, cells)
            if self._on_batch and len(merged.message):
                self._on_batch(layout.producer, merged)
            return merged, rejects
        batches, rejects = [], list(found.refused)
        for layout, cells in found.groups:
            batch, more = layout.assemble(messages, cells)
            rejects += more
            if batch:
                batches.append((layout.producer, batch))
        if not batches:
            none = np.zeros(0, np.int64)
            return Batch({field: Column.of(()) for field in self._fields}, none, none), rejects
        producer, merged = batches[0]
        for other, batch in batches[1:]:
            producer = other if batch.message[0] < merged.message[0] else producer
            merged = _merged(merged, batch)
        if self._on_batch:
            self._on_batch(producer, merged)
        return merged, rejects

    def absent(self, messages: Messages) -> set[str]:
        """The fields that none of these messages' flows has, if there are any flows."""
        messages = envelopes.unwrapped(
            self._transcode(messages)[0] if self._transcode else messages
        )
        present: list[set[str]] = []
        for message in map(messages.value, range(len(messages))):
            layout = self.cells.layout_of(message, messages.header)
            if message and not isinstance(layout, str):
                present += layout.present(message, messages.header)
        return set(self._fields).difference(*present) if present else set()

    def _names(self, source: FlowSource) -> set[str]:
        """The names that may be read, whoever the producer turns out to be."""
        unknown = source.producer_of(b"{}", b"")
        candidates = [*producers.IN_JSON, *([] if isinstance(unknown, str) else [unknown])]
        return {name for each in candidates for name in self.cells.layout(each).names()}


def _reindexed(cells: Cells, places: Array) -> Cells:
    """Map message indexes within a subset back to the whole run. `places` lists the subset."""
    rejects = [Reject(int(places[index]), reason) for index, reason in cells.rejects]
    return Cells(cells.columns, places[cells.origin], rejects)


def _merged(first: Batch, second: Batch) -> Batch:
    places = np.searchsorted(first.message, second.message)
    rows = np.insert(np.arange(len(first)), places, ~np.arange(len(second)))
    columns = {
        name: first.columns[name].gather(second.columns[name], rows) for name in first.columns
    }
    time_ms = np.insert(first.time_ms, places, second.time_ms)
    return Batch(columns, time_ms, np.insert(first.message, places, second.message))
