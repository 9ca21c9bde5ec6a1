"""Flow collectors' output, mapped to one set of fields."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, ClassVar

from consumers.core.config.stream import StreamConfig
from consumers.core.errors import ConfigError, InputError, printable, suggest
from consumers.core.format import Progress
from consumers.core.input import Messages
from consumers.core.units import MINUTE, SECOND
from consumers.events.formats import recognition
from consumers.events.formats.flow_decoder import FlowDecoder
from consumers.events.formats.recognition import CSV, JSON, PROTOBUF, Recognised
from consumers.events.formats.warnings import Warnings
from consumers.formats import dialects, files, opening, protocols, tables, values
from consumers.formats.batch import Batch
from consumers.formats.dialects import FIELDS, KINDS, Dialect
from consumers.formats.records import Decoder, RecordFormat
from consumers.formats.schema import COUNT


class Flows(RecordFormat):
    is_flows = True
    default_topic: ClassVar[str | None] = "flow-messages"
    default_grace_ms = 10 * SECOND
    spellings: ClassVar[dict[str, Dialect]]  # For each syntax that the collector writes.

    def __init__(self, stream: StreamConfig) -> None:
        super().__init__(stream)
        self._warnings = Warnings()
        if (stream.columns or stream.decimal) and CSV not in self.spellings:
            raise ConfigError(f'"columns" and "decimal" are for CSV, not for {stream.format}')
        times = dialects.PROTOBUF["time"]
        if stream.time and [*self.spellings] == [PROTOBUF] and stream.time not in times:
            hint = suggest(stream.time, times)
            raise ConfigError(f'no time field "{printable(stream.time)}" in protobuf. {hint}')

    def field_names(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys((*FIELDS, *dialects.MORE_FIELDS, *self.context.fields)))

    def check_field(self, name: str) -> None:
        self.context.check_field(name)
        if name not in self.field_names():
            where = "flow" if self.stream.format == "auto" else self.stream.format
            hint = suggest(_OUR_NAMES.get(name, name), self.field_names())
            raise ConfigError(f'no field "{printable(name)}" in {where} records. {hint}')

    def decoder(self, fields: Sequence[str]) -> Decoder:
        return self.context.decoder(
            fields,
            lambda own: FlowDecoder(self.stream, self.spellings, own, self._advise, self._saw),
        )

    def second_decoder(self, fields: Sequence[str]) -> Decoder:
        return self.context.decoder(
            fields,
            lambda own: FlowDecoder(
                self.stream, self.spellings, own, self._advise, lambda *_: None
            ),
        )

    def read_file(self, path: Path, progress: Progress) -> Iterator[Messages]:
        head, blocks = opening.peek(opening.read_blocks(path, progress))
        if recognition.is_protobuf_file(head):
            self._accept(path, Recognised("goflow2-protobuf", PROTOBUF))
            yield from files.cut_protobuf(path, blocks)
            return
        if other := recognition.other_file(head):
            raise InputError(f"{printable(path)}: this is {other}")
        head, text = opening.peek(opening.as_utf8(path, blocks, self.stream.encoding))
        if self.stream.columns:
            yield from tables.cut_rows(path, text, tables.given_heading(self.stream.columns, head))
            return
        found = recognition.of_text(head)
        if found:
            self._accept(path, found)
        elif head.strip(b" \t\r\n[]") and (b"{" not in head or JSON not in self.spellings):
            raise InputError(
                f"{printable(path)}: no flows at its start, in JSON, CSV or protobuf. For other "
                'events, write a config with format = "json" or "csv"'
            )
        if found and found.syntax == CSV:
            heading = tables.find_heading(head, recognition.flow_columns)
            yield from tables.cut_rows(path, text, heading) if heading else ()
        else:
            yield from files.cut_json(path, text)

    def show(self, field: str, value: Any) -> Any:
        if field == "proto" and value is not None:
            return protocols.NAMES.get(value, str(value))
        return super().show(field, value)

    def parse(self, field: str, value: Any) -> Any:
        if field in self.context.fields:
            return self.context.parse(field, value)
        try:
            parsed = values.READERS[KINDS.get(field, COUNT)](value)
        except ValueError as error:
            raise ValueError(f"{printable(repr(value), 60)} {error}") from None
        if field == "proto" and parsed == protocols.UNKNOWN and value != "unknown":
            hint = suggest(str(value), ("tcp", "udp", "icmp", "ipv6-icmp", "gre", "esp", "sctp"))
            raise ValueError(f"{printable(repr(value), 60)} is no protocol's name. {hint}")
        return parsed

    def warnings(self) -> list[str]:
        return self._warnings.warnings()

    def _saw(self, messages: Messages, batch: Batch) -> None:
        self._warnings.note(batch)

    def _reads(self, found: Recognised) -> bool:
        return found.format == self.stream.format

    def _accept(self, path: Path, found: Recognised) -> None:
        # One odd record at the top must not cost a whole file of JSON.
        is_unclear = found.format == "json" and JSON in self.spellings
        if not (self._reads(found) or is_unclear):
            raise InputError(f"{printable(path)}: not {self.stream.format}: {found.advice}")

    def _advise(self, message: bytes) -> str | None:
        found = recognition.of_message(message)
        if found is None:
            other = recognition.other_file(message)
            return other and f"this is {other}"
        return None if self._reads(found) else f"not a flow that can be read: {found.advice}"


class Goflow2(Flows):
    spellings: ClassVar[dict[str, Dialect]] = {JSON: dialects.GOFLOW2}


class Goflow2Protobuf(Flows):
    spellings: ClassVar[dict[str, Dialect]] = {PROTOBUF: dialects.PROTOBUF}


class Pmacct(Flows):
    default_topic = "pmacct.acct"
    default_grace_ms = 90 * SECOND  # It flushes once a minute.
    spellings: ClassVar[dict[str, Dialect]] = {JSON: dialects.PMACCT, CSV: dialects.PMACCT_CSV}


class Nfdump(Flows):
    default_topic = None
    default_grace_ms = 5 * MINUTE  # One nfcapd file, within which there is no order.
    spellings: ClassVar[dict[str, Dialect]] = {JSON: dialects.NFDUMP, CSV: dialects.NFDUMP_CSV}


class AnyFlows(Flows):
    """Reads every dialect, message by message. What it recognises decides only the grace."""

    spellings: ClassVar[dict[str, Dialect]] = {
        JSON: dialects.union(*dialects.JSON_DIALECTS.values()),
        PROTOBUF: dialects.PROTOBUF,
        CSV: dialects.union(*dialects.CSV_DIALECTS.values()),
    }

    def __init__(self, stream: StreamConfig) -> None:
        super().__init__(stream)
        self._recognised: Recognised | None = None

    @property
    def usual_grace_ms(self) -> int:
        slower = {"pmacct": Pmacct, "nfdump": Nfdump, "auto": Nfdump}
        return slower.get(
            self._recognised.format if self._recognised else "", Flows
        ).default_grace_ms

    @property
    def is_recognised(self) -> bool:
        return self._recognised is not None

    def _saw(self, messages: Messages, batch: Batch) -> None:
        super()._saw(messages, batch)
        if self._recognised is None and len(batch):
            self._adopt(recognition.of_message(messages.header + messages.value(batch.message[0])))

    def _reads(self, found: Recognised) -> bool:
        return found.format != "json"

    def _accept(self, path: Path, found: Recognised) -> None:
        self._adopt(found)

    def _adopt(self, found: Recognised | None) -> None:
        if found and self._reads(found) and found != self._recognised:
            self._recognised = found
            self.on_recognised(str(found))


_OUR_NAMES = {
    name: field
    for dialect in AnyFlows.spellings.values()
    for field in KINDS
    for name in dialect[field]
}
