"""Any JSON or CSV events, read by field name."""

import csv
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

from consumers.config.stream import StreamConfig
from consumers.errors import ConfigError
from consumers.formats import reference
from consumers.formats.base import Decoder, Progress, RecordFormat
from consumers.formats.files import read_lines
from consumers.formats.messages import Messages
from consumers.formats.reference import Record


class JsonEvents(RecordFormat):
    def __init__(self, stream: StreamConfig) -> None:
        super().__init__(stream)
        if stream.time is None:
            raise ConfigError(f'{stream.format} events need "time", the name of their time field')

    def read_file(self, path: Path, progress: Progress) -> Iterator[Messages]:
        return read_lines(path, progress)

    def decoder(self, fields: Sequence[str]) -> Decoder:
        def extract(record: Record) -> tuple[int, list[Any]]:
            time = reference.parse_time(
                _reach(record, self.stream.time or ""), self.stream.timezone
            )
            return time, [reference.as_cell(_reach(record, name)) for name in fields]

        return lambda messages: reference.decode(
            messages, fields, lambda value: self._split(messages.header + value), extract
        )

    def _split(self, message: bytes) -> Iterable[Record]:
        return reference.json_records(message)


class CsvEvents(JsonEvents):
    def read_file(self, path: Path, progress: Progress) -> Iterator[Messages]:
        return read_lines(path, progress, has_header=not self.stream.columns)

    def payload(self, messages: Messages, index: int) -> bytes:
        return messages.header + messages.value(index)

    def _split(self, message: bytes) -> Iterable[Record]:
        for row in csv.DictReader(message.decode().splitlines(), self.stream.columns or None):
            yield {name: int(text) if str(text).isdecimal() else text for name, text in row.items()}


def _reach(value: Any, path: str) -> Any:
    for name in path.split("."):
        value = value.get(name) if isinstance(value, dict) else None
    return value
