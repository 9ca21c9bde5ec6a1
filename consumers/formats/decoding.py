"""Messages to cells: a scanner takes what it is sure of, and a library decoder takes the rest."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from consumers.core.input import Messages, Reject
from consumers.formats import reference
from consumers.formats.limits import MAX_RECORD_BYTES, MAX_REJECTS_PER_MESSAGE, TOO_LARGE
from consumers.formats.schema import MARKER, ScanOutput, Slot
from sketches.extension import Array, Column

Scanner = Callable[[Messages, ScanOutput], tuple[int, int]]


class Syntax(ABC):
    """One way to write records down, and the slots to fill from it."""

    def __init__(self, slots: Sequence[Slot]) -> None:
        self.slots = slots

    @abstractmethod
    def scanner(self, messages: Messages) -> Scanner | None:
        """A scanner that suits these messages. The choice changes only the speed."""

    @abstractmethod
    def records(self, message: bytes, header: bytes) -> reference.Found: ...

    def for_message(self, message: bytes, header: bytes) -> "Syntax":
        return self


class Cells(NamedTuple):
    columns: list[Column]  # One for each slot that gives a value. They are the caller's to change.
    origin: Array
    rejects: list[Reject]


class CellDecoder:
    def __init__(self, syntax: Syntax, advise: Callable[[bytes], str | None]) -> None:
        """`advise` says what an unreadable message seems to be, if it is of another format."""
        self._syntax, self._advise = syntax, advise
        self._width = sum(slot.kind < MARKER for slot in syntax.slots)
        self._may_scan = not any(slot.time_format for slot in syntax.slots)
        self._rows_per_message = 1

    def __call__(self, messages: Messages) -> Cells:
        cells, unsure = self.scan(messages)
        return _merge(cells, self.by_library(messages, unsure.tolist())) if len(unsure) else cells

    def scan(self, messages: Messages) -> tuple[Cells, Array]:
        """The cells of the messages that the scanner is sure of, and the other messages."""
        scanner = self._syntax.scanner(messages) if self._may_scan else None
        if scanner is None:
            return self.by_library(messages, ()), np.arange(len(messages))
        while True:
            capacity = len(messages) * self._rows_per_message + 1
            table = ScanOutput.empty(self._width, capacity, len(messages))
            rows, unsure = scanner(messages, table)
            if rows >= 0:
                break
            self._rows_per_message *= 2
        if rows * 4 < capacity:
            self._rows_per_message = (self._rows_per_message + 1) // 2
        tags, high, low, data = table.tags, table.high, table.low, messages.data
        columns = [
            Column(tags[at, :rows], high[at, :rows], low[at, :rows], data)
            for at in range(self._width)
        ]
        return Cells(columns, table.origin[:rows], []), table.unsure[:unsure]

    def by_library(self, messages: Messages, indexes: Sequence[int]) -> Cells:
        rows: list[list[Any]] = []
        origin, rejects = [], []
        for index in indexes:
            found, reasons = self._read(messages.value(index), messages.header)
            rows += found
            origin += [index] * len(found)
            rejects += [Reject(index, reason) for reason in reasons]
        columns = [Column.of(row[at] for row in rows) for at in range(self._width)]
        return Cells(columns, np.array(origin, np.int64), rejects)

    def _read(self, message: bytes, header: bytes) -> tuple[list[list[Any]], list[str]]:
        if len(message) > MAX_RECORD_BYTES:
            return [], [TOO_LARGE]
        if not message:
            return [], []
        syntax = self._syntax.for_message(message, header)
        rows, reasons, foreign = [], [], False
        records = syntax.records(message, header)
        for record in records:
            try:
                if isinstance(record, str):
                    raise reference.WrongFormatError(record)
                if (row := reference.read_row(record, syntax.slots)) is not None:
                    rows.append(row)
            except ValueError as error:
                reasons.append(str(error))
                foreign |= isinstance(error, reference.WrongFormatError)
            if len(reasons) == MAX_REJECTS_PER_MESSAGE and list(islice(records, 1)):
                reasons.append(f"the rest of a message with {len(reasons):,} unreadable records")
                break
        if foreign and not rows and not header and (advice := self._advise(message)):
            return [], [advice]
        return rows, reasons


def _merge(scanned: Cells, rest: Cells) -> Cells:
    if not len(rest.origin):
        return scanned._replace(rejects=rest.rejects)
    if not len(scanned.origin):
        return rest
    places = np.searchsorted(scanned.origin, rest.origin)
    rows = np.insert(np.arange(len(scanned.origin)), places, ~np.arange(len(rest.origin)))
    columns = [a.gather(b, rows) for a, b in zip(scanned.columns, rest.columns, strict=True)]
    return Cells(columns, np.insert(scanned.origin, places, rest.origin), rest.rejects)
