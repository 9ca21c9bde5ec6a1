"""Any JSON or CSV events, read by field name."""

import json
from abc import abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, Protocol

from consumers.core.config.stream import StreamConfig
from consumers.core.errors import ConfigError, InputError, printable
from consumers.core.format import Progress
from consumers.core.input import Messages, Reject
from consumers.events.format import Decoder, RecordFormat
from consumers.events.misreadings import TimeWarnings
from consumers.formats import files, opening, syntaxes, tables, values
from consumers.formats.batch import Batch
from consumers.formats.decoding import CellDecoder, Cells, Syntax
from consumers.formats.normal_form import composed
from consumers.formats.opening import Blocks
from consumers.formats.schema import ANY, TIME, Slot
from consumers.formats.times import Times

_LOOKED_AT = 200  # Messages, for the names of their fields.


class Recogniser(Protocol):
    """Says what input is, where that is something other than the stream expects."""

    def other_file(self, head: bytes) -> str | None: ...

    def other_syntax(self, message: bytes, expected: str) -> str | None: ...


class EventDecoder:
    def __init__(
        self, cells: CellDecoder, times: Times, fields: Sequence[str], warnings: TimeWarnings
    ) -> None:
        self.cells, self._times, self._fields, self._warnings = cells, times, fields, warnings

    def __call__(self, messages: Messages) -> tuple[Batch, list[Reject]]:
        return self.assemble(messages, self.cells(messages))

    def assemble(self, messages: Messages, cells: Cells) -> tuple[Batch, list[Reject]]:
        time_ms = self._times.in_utc(cells.columns[0], messages, cells.origin)
        columns = dict(zip(self._fields, map(composed, cells.columns[1:]), strict=True))
        batch, rejects = self._times.batch(columns, time_ms, messages, cells)
        self._warnings.note(batch)
        return batch, rejects


class Events(RecordFormat):
    def __init__(self, stream: StreamConfig, recogniser: Recogniser) -> None:
        super().__init__(stream)
        self._recogniser = recogniser
        if not (stream.time or stream.default_time):
            raise ConfigError(
                f'{stream.format} events need "time", the name of their time field, or else '
                '"default_time"'
            )
        if stream.default_sampling_rate or stream.override_sampling_rate:
            raise ConfigError(f"sampling rates are for flow formats, not for {stream.format}")
        if stream.fields or stream.schema or stream.schema_registry or stream.flush:
            keys = '"fields", "schema", "schema_registry" and "flush"'
            raise ConfigError(f'{keys} are for flows; set format = "flows"')
        self._time = (stream.time,) if stream.time else ()
        self._warnings = TimeWarnings()

    def decoder(self, fields: Sequence[str]) -> Decoder:
        return self.context.decoder(fields, lambda own: self._decoder(own, self._warnings))

    def second_decoder(self, fields: Sequence[str]) -> Decoder:
        return self.context.decoder(fields, lambda own: self._decoder(own, TimeWarnings()))

    def _decoder(self, fields: Sequence[str], warnings: TimeWarnings) -> Decoder:
        slots = [
            Slot(TIME, self._time, self.stream.time_format),
            *(Slot(ANY, (field,)) for field in fields),
        ]
        cells = CellDecoder(self._syntax(slots), self._advise)
        return EventDecoder(cells, Times(self.stream, self.stream.time), fields, warnings)

    def warnings(self) -> list[str]:
        return self._warnings.warnings()

    def parse(self, field: str, value: Any) -> Any:
        if not isinstance(value, str | int | float):
            raise ValueError(f"{printable(repr(value), 60)} is not text, a number or a boolean")
        try:
            return values.anything(value)
        except ValueError as error:
            raise ValueError(f"{printable(repr(value), 60)} {error}") from None

    @abstractmethod
    def _syntax(self, slots: Sequence[Slot]) -> Syntax: ...

    def _text(self, path: Path, progress: Progress) -> tuple[bytes, Blocks]:
        head, blocks = opening.peek(opening.read_large_blocks(path, progress))
        if other := self._recogniser.other_file(head):
            raise InputError(f"{printable(path)}: this is {other}")
        return opening.peek(opening.as_utf8(path, blocks, self.stream.encoding))

    def _advise(self, message: bytes) -> str | None:
        return self._recogniser.other_syntax(message, self.stream.format)


class JsonEvents(Events):
    def __init__(self, stream: StreamConfig, recogniser: Recogniser) -> None:
        super().__init__(stream, recogniser)
        if stream.columns or stream.decimal:
            raise ConfigError('"columns" and "decimal" are for CSV, not for JSON')

    def read_file(self, path: Path, progress: Progress) -> Iterator[Messages]:
        head, text = self._text(path, progress)
        if b"{" not in head and tables.find_heading(head, lambda h: len(h.places(self._time))):
            advice = 'it looks like CSV; set the stream\'s format = "csv"'
            raise InputError(f"{printable(path)}: not JSON: {advice}")
        yield from files.cut_json(path, text)

    def _syntax(self, slots: Sequence[Slot]) -> Syntax:
        return syntaxes.Json(slots)

    def fields_in(self, messages: Messages) -> list[str]:
        names: dict[str, None] = {}
        for index in range(0, len(messages), len(messages) // _LOOKED_AT + 1):
            with suppress(ValueError, RecursionError):
                names |= dict.fromkeys(_scalar_paths(json.loads(messages.value(index))))
        return [name for name in names if name and name not in self._time]


class CsvEvents(Events):
    def __init__(self, stream: StreamConfig, recogniser: Recogniser) -> None:
        super().__init__(stream, recogniser)
        self._needed: list[str] = []  # What monitors read, by which a file's header is found.
        for name in self._time:
            self.check_field(name)

    def check_field(self, name: str) -> None:
        self._needed.append(name)
        if self.stream.columns:
            try:
                tables.CsvHeader(self.stream.columns, ",").places([name], [name])
            except ValueError as error:
                raise ConfigError(str(error).replace("the header", '"columns"')) from None

    def read_file(self, path: Path, progress: Progress) -> Iterator[Messages]:
        head, text = self._text(path, progress)
        if self.stream.columns:
            yield from tables.cut_rows(path, text, tables.given_heading(self.stream.columns, head))
            return
        needed = set(map(tables.fold, self._needed))
        heading = tables.find_heading(
            head, lambda h: 2 * len(needed.intersection(h.folded)) + min(len(h.names), 2)
        )
        if heading is None:
            if any(bytes(block).strip() for block in text):
                raise InputError(f"{printable(path)}: no header near the top of the file")
            return
        try:
            heading.header.places(self._needed, self._needed)
        except ValueError as error:
            problem = str(error)
            if needed.isdisjoint(heading.header.folded):
                problem += '. If the file has no header, name the stream\'s "columns"'
                problem = self._advise(head[:65536]) or problem
            raise InputError(f"{printable(path)}:{heading.number}: {problem}") from None
        yield from tables.cut_rows(path, text, heading)

    def parse(self, field: str, value: Any) -> Any:
        text = str(value).lower() if isinstance(value, bool) else value
        return super().parse(field, values.Cell(text) if isinstance(text, str) else text)

    def fields_in(self, messages: Messages) -> list[str]:
        header = tables.parse_header(messages.header)
        times = set(map(tables.fold, self._time))
        pairs = zip(header.names, header.folded, strict=True)
        return [n for n, own in pairs if own and own not in times and header.folded.count(own) == 1]

    def equal_cells(self, value: Any) -> list[Any]:
        return [value, *values.other_spellings(value)] if isinstance(value, float) else [value]

    def _syntax(self, slots: Sequence[Slot]) -> Syntax:
        names = [name for slot in slots for name in slot.names]
        return syntaxes.Csv(slots, self.stream, names)


def _scalar_paths(value: Any, path: str = "") -> Iterator[str]:
    if isinstance(value, dict):
        for name, inner in value.items():
            yield from _scalar_paths(inner, f"{path}.{name}" if path else name)
    elif not isinstance(value, list):
        yield path
