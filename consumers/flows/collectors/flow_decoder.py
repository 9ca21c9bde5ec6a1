"""Messages to flows, each message read as that of the producer which wrote it."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

import numpy as np

from consumers.core.config.stream import StreamConfig
from consumers.core.input import Messages, Reject
from consumers.flows.collectors import producers
from consumers.flows.collectors.layout import Layout
from consumers.flows.collectors.producers import CSV, Producer
from consumers.formats import envelopes, syntaxes
from consumers.formats.batch import Batch
from consumers.formats.decoding import Cells
from consumers.formats.transcoding import Transcoder
from sketches.extension import Array, Column

_SCANS = 4  # Of one run of messages. What is still left goes to the library.


class Source(Protocol):
    stream: StreamConfig
    transcoder: Transcoder | None

    def producer_of(self, message: bytes, header: bytes) -> Producer | str:
        """Whose record to read it as, or why it is refused."""

    def advise(self, message: bytes) -> str | None: ...


class Found(NamedTuple):
    groups: list[tuple[Layout, Cells]]  # No message is in two.
    refused: list[Reject]


class FlowCells:
    """The scanner of the last producer goes first. That changes the speed, but not the result."""

    def __init__(self, source: Source, fields: Sequence[str]) -> None:
        self._source, self._fields = source, fields
        self._layouts: dict[Producer, Layout] = {}
        self._last: Layout | None = None

    def __call__(self, messages: Messages) -> Found:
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
            return Found(groups, [])
        unsure = messages.take(left)
        rest = envelopes.opened(unsure)
        tried = {layout} if rest is unsure else set()
        while len(left) and len(groups) < _SCANS and (layout := self._likely(rest)):
            if layout in tried:
                break
            cells, again = layout.cells.scan(rest)
            if len(cells.origin) > sum(len(other.origin) for _, other in groups):
                self._last = layout
            groups.append((layout, _among(cells, left)))
            rest, left, tried = rest.take(again), left[again], tried | {layout}
        found = self.by_library(messages, left.tolist())
        return Found(groups + found.groups, found.refused)

    def by_library(self, messages: Messages, indexes: Sequence[int]) -> Found:
        places = np.array(indexes, np.int64)
        rest = envelopes.opened(messages.take(places))
        rows: dict[Layout, list[int]] = {}
        refused = []
        for row in np.flatnonzero(rest.ends > rest.starts).tolist():
            layout = self.layout_of(rest.value(row), rest.header)
            if isinstance(layout, str):
                refused.append(Reject(indexes[row], layout))
            else:
                rows.setdefault(layout, []).append(row)
        groups = [(each, _among(each.cells.by_library(rest, rows[each]), places)) for each in rows]
        return Found(groups, refused)

    def layout_of(self, message: bytes, header: bytes) -> Layout | str:
        producer = self._source.producer_of(message, header)
        return producer if isinstance(producer, str) else self.layout(producer)

    def layout(self, producer: Producer) -> Layout:
        if producer not in self._layouts:
            source = self._source
            self._layouts[producer] = Layout(source.stream, producer, self._fields, source.advise)
        return self._layouts[producer]

    def _likely(self, messages: Messages) -> Layout | None:
        layout = self.layout_of(syntaxes.sample(messages), messages.header)
        return None if isinstance(layout, str) else layout


class FlowDecoder:
    def __init__(
        self,
        source: Source,
        fields: Sequence[str],
        saw: Callable[[Producer, Batch], None] | None = None,
    ) -> None:
        """`saw` is told of each batch, and of who wrote its first flow."""
        self._fields, self._saw = fields, saw
        self.cells = FlowCells(source, fields)
        self._transcode = source.transcoder and source.transcoder(self._names(source))

    def __call__(self, messages: Messages) -> tuple[Batch, list[Reject]]:
        if self._transcode is None:
            return self.assemble(messages, self.cells(messages))
        messages, unreadable = self._transcode(messages)
        batch, rejects = self.assemble(messages, self.cells(messages))
        return batch, rejects + unreadable

    def assemble(self, messages: Messages, found: Found) -> tuple[Batch, list[Reject]]:
        if len(found.groups) == 1 and not found.refused:  # The usual case, kept short.
            layout, cells = found.groups[0]
            merged, rejects = layout.assemble(messages, cells)
            if self._saw and len(merged.message):
                self._saw(layout.producer, merged)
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
        if self._saw:
            self._saw(producer, merged)
        return merged, rejects

    def absent(self, messages: Messages) -> set[str]:
        """The fields that none of these messages' flows has, if there are any flows."""
        messages = envelopes.opened(self._transcode(messages)[0] if self._transcode else messages)
        present: list[set[str]] = []
        for message in map(messages.value, range(len(messages))):
            layout = self.cells.layout_of(message, messages.header)
            if message and not isinstance(layout, str):
                present += layout.present(message, messages.header)
        return set(self._fields).difference(*present) if present else set()

    def _names(self, source: Source) -> set[str]:
        """The names that may be read, whoever the producer turns out to be."""
        unknown = source.producer_of(b"{}", b"")
        candidates = [*producers.IN_JSON, *([] if isinstance(unknown, str) else [unknown])]
        return {name for each in candidates for name in self.cells.layout(each).names()}


def _among(cells: Cells, places: Array) -> Cells:
    """From the indexes of some messages to those among all."""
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
