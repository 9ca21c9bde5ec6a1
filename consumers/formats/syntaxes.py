"""JSON and CSV, each as a scanner paired with its library decoder."""

from collections.abc import Sequence
from functools import cached_property, lru_cache

from consumers.core.config.stream import StreamConfig
from consumers.core.input import Messages
from consumers.formats import reference, tables
from consumers.formats.decoding import Scanner, Syntax
from consumers.formats.scan.csv import CsvScanner
from consumers.formats.scan.json import JsonScanner
from consumers.formats.schema import Slot
from consumers.formats.tables import CsvHeader


class Json(Syntax):
    @cached_property
    def _scanner(self) -> Scanner:
        return JsonScanner(self.slots)

    def scanner(self, messages: Messages) -> Scanner:
        return self._scanner

    def records(self, message: bytes, header: bytes) -> reference.Found:
        return reference.json_records(message)


class Csv(Syntax):
    """The header is the file's, or else `columns`, or else each message's first line."""

    def __init__(
        self, slots: Sequence[Slot], stream: StreamConfig, required: Sequence[str] = ()
    ) -> None:
        super().__init__(slots)
        self._columns, self._decimal = stream.columns, stream.decimal
        names = dict.fromkeys(name for slot in slots for name in slot.names)
        self._places = lru_cache(8)(lambda header: header.places(names, required))
        self._scanners = lru_cache(8)(self._new_scanner)

    def scanner(self, messages: Messages) -> Scanner | None:
        header, prefix = self._header(sample(messages), messages.header)
        # Such a delimiter cannot be told from the first row alone.
        if self._columns and not messages.header and header.delimiter != ",":
            return None
        if self._decimal == ",":
            return None
        try:
            return self._scanners(header, prefix)
        except ValueError:
            return None

    def records(self, message: bytes, header: bytes) -> reference.Found:
        names, prefix = self._header(message, header)
        try:
            places = self._places(names)
        except ValueError as error:
            return iter([str(error)])
        return tables.csv_records(message[len(prefix) :], names, places, self._decimal)

    def _header(self, message: bytes, of_file: bytes) -> tuple[CsvHeader, bytes]:
        """The header, and the bytes that it takes at the start of the message."""
        if of_file:
            return tables.parse_header(of_file), b""
        if self._columns:
            return tables.header_for(self._columns, message), b""
        return tables.leading_header(message)

    def _new_scanner(self, header: CsvHeader, prefix: bytes) -> Scanner:
        if prefix and not prefix.endswith(b"\n"):
            raise ValueError("not a whole line")
        places, grouped = self._places(header), self._decimal == "."
        return CsvScanner(
            self.slots, places, header.names, header.delimiter, prefix, grouped, header.has_dashes
        )


def sample(messages: Messages) -> bytes:
    """A message that is likely to be like the rest."""
    if not len(messages):
        return b""
    middle = messages.value(len(messages) // 2)
    return middle or messages.value(int((messages.ends > messages.starts).argmax()))
