"""The formats of flows: which producers a stream accepts, and how its files are cut."""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property, lru_cache, partial
from pathlib import Path
from typing import Any, ClassVar

from consumers.core.config.settings import Settings
from consumers.core.config.stream import StreamConfig
from consumers.core.errors import ConfigError, InputError, printable, suggest
from consumers.core.format import Progress
from consumers.core.input import Messages
from consumers.core.metrics import Metrics
from consumers.core.units import MINUTE, SECOND
from consumers.events.format import Decoder, FieldInfo, RecordFormat
from consumers.events.misreadings import TimeWarnings
from consumers.events.rates import RateOptions
from consumers.flows import field_info
from consumers.flows.collectors import bgp, dialects, producers, recognition
from consumers.flows.collectors import fields as flow_fields
from consumers.flows.collectors.flow_decoder import FlowDecoder
from consumers.flows.collectors.producers import CSV, JSON, PROTOBUF, Producer
from consumers.flows.collectors.schemas import open_schema
from consumers.flows.inventory.context import FlowContext
from consumers.flows.inventory.inventory import Inventory
from consumers.flows.rates import cells
from consumers.flows.rates.keeper import TrueRates
from consumers.flows.routers.collector import RouterViews
from consumers.flows.routers.view import RouterView
from consumers.formats import avro, files, opening, tables
from consumers.formats.batch import Batch
from consumers.formats.limits import MAX_RECORD_BYTES, TOO_LARGE
from consumers.formats.opening import Blocks

_AFTER_FLUSH_MS = 30 * SECOND
_ADDRESS_KEY_BYTES, _NUMBER_KEY_BYTES = 17, 9


class Flows(RecordFormat):
    """The flows of one collector."""

    record_name = "flows"
    usual_weights = cells.WEIGHTS
    usual_fields = tuple(dialects.KINDS)
    duration_field = "duration_ms"
    clock_field = "sampler_address"
    context: FlowContext
    default_topic: ClassVar[str | None] = "flow-messages"
    default_grace_ms = 10 * SECOND
    syntaxes: ClassVar[tuple[str, ...]]  # Those that the collector writes.

    def __init__(self, stream: StreamConfig) -> None:
        super().__init__(stream)
        self.context = FlowContext(Inventory.load(Settings()), strict=True)
        self._warnings = TimeWarnings()
        if (stream.columns or stream.decimal) and CSV not in self.syntaxes:
            raise ConfigError(f'"columns" and "decimal" are for CSV, not for {stream.format}')
        times = dialects.PROTOBUF["time"]
        if stream.time and JSON not in self.syntaxes and stream.time not in times:
            hint = suggest(stream.time, times)
            raise ConfigError(f'no time field "{printable(stream.time)}" in protobuf. {hint}')
        if (stream.fields or stream.schema or stream.schema_registry) and JSON not in self.syntaxes:
            raise ConfigError('with "fields", "schema" or "schema_registry", set format = "flows"')
        self._parts, self._customs = flow_fields.mapping(stream)
        self.transcoder, self._in_schema = open_schema(stream)
        self._probe = lru_cache(8)(partial(FlowDecoder, self))

    @property
    def usual_grace_ms(self) -> int:
        flushed_ms = int(self.stream.flush) + _AFTER_FLUSH_MS if self.stream.flush else 0
        return max(self._producer.grace_ms, flushed_ms)

    @property
    def states_sampling_rate(self) -> bool:
        """False if the producer never samples, or scales its counters itself."""
        return self._producer.states_rate

    def field_names(self) -> tuple[str, ...]:
        names = *flow_fields.LISTED, *bgp.EXAMPLES, *self._customs, *self.context.fields
        return tuple(dict.fromkeys(names))

    def describe(self, field: str) -> FieldInfo | None:
        return field_info.describe(field, self.context) if field in self.field_names() else None

    def number_named(self, field: str, word: str) -> int | None:
        return field_info.number_named(field, word)

    def key_bytes(self, fields: Sequence[str]) -> int:
        return sum(_ADDRESS_KEY_BYTES if "addr" in f else _NUMBER_KEY_BYTES for f in fields)

    def observer(self, needed: Sequence[str], metrics: Metrics | None = None) -> RouterView:
        view = RouterView(self, needed)
        if metrics:
            metrics.collector(RouterViews).by_stream[self.stream.name] = view
        return view

    def rates(self, options: RateOptions) -> TrueRates | None:
        return TrueRates(options) if options.weight in self.usual_weights else None

    def check_weight(self, name: str) -> None:
        if "addr" in name:
            raise ConfigError(f'the weight "{name}" is an address, not a number')
        if name in bgp.EXAMPLES:
            raise ConfigError(f'the weight "{name}" is a list, not a number')

    def check_flags(self, field: str) -> None:
        if field not in self._customs:
            field_info.check_flags(field)
        if field in (*flow_fields.OURS, *self.context.fields) and field != "tcp_flags":
            raise ValueError(f'"{field}" holds no flags and no list; use "=" or "in"')

    def check_field(self, name: str) -> None:
        if name in self._customs:
            return
        self.context.check_field(name)
        known = self.field_names()
        if name in known:
            return
        where = "flow" if self.stream.format in ("auto", "flows") else self.stream.format
        flow_fields.check_custom(name, known, where)
        defined = (
            self._in_schema if JSON in self.syntaxes else (*dialects.PROTOBUF_OTHERS, "ip_flags")
        )
        is_usual = self._in_schema and name in flow_fields.COUNTRIES
        if defined and name.partition(".")[0] not in defined and not is_usual:
            hint = printable(suggest(name, (*known, *defined)), 1000)
            raise ConfigError(f'no field "{printable(name)}" in {where} records. {hint}')

    def decoder(self, fields: Sequence[str]) -> Decoder:
        return self.context.decoder(fields, partial(FlowDecoder, self, on_batch=self._on_batch))

    def second_decoder(self, fields: Sequence[str]) -> Decoder:
        return self.context.decoder(fields, partial(FlowDecoder, self))

    def absent_fields(self, messages: Messages, fields: Sequence[str]) -> set[str]:
        """Those that no flow in these messages has. It is slow, so pass only a few messages."""
        return self._probe(tuple(f for f in fields if f not in self.context.fields)).absent(
            messages
        )

    def read_file(self, path: Path, progress: Progress) -> Iterator[Messages]:
        head, blocks = opening.peek(opening.read_large_blocks(path, progress))
        if head.startswith(avro.CONTAINER) and JSON in self.syntaxes:
            head, blocks = opening.peek(avro.container_lines(path, blocks))
            yield from self._cut_text(path, head, blocks)
        elif self._in_schema and not recognition.raw_flows(head):
            yield from files.cut_prefixed(path, blocks)
        elif recognition.is_protobuf_file(head):
            self._accept(path, producers.GOFLOW2_PROTOBUF)
            yield from files.cut_protobuf(path, blocks)
        elif other := recognition.other_file(head):
            raise InputError(f"{printable(path)}: this is {other}")
        else:
            text = opening.as_utf8(path, blocks, self.stream.encoding)
            yield from self._cut_text(path, *opening.peek(text))

    def show(self, field: str, value: Any) -> Any:
        return super().show(field, flow_fields.show(field, value))

    def parse(self, field: str, value: Any) -> Any:
        if field in self.context.fields:
            return self.context.parse(field, value)
        return flow_fields.parse(field, value)

    def warnings(self) -> list[str]:
        return self._warnings.warnings()

    def producer_of(self, message: bytes, header: bytes) -> Producer | str:
        """Whose record to read a message as, or why it is refused."""
        if len(message) > MAX_RECORD_BYTES:
            return TOO_LARGE
        syntax = CSV if header or self.stream.columns else self._syntax_of(message)
        if syntax not in self._fallback_producers:
            return self._fallback_producers[self.syntaxes[0]]
        found = None
        if syntax == JSON:
            found = recognition.of_json(message)
        elif syntax == CSV:
            found = recognition.of_header(self._header(message, header))
        if found is None or found.name in ("flows in", "events in"):
            return self._fallback_producers[syntax]
        if not self._reads(found):
            return f"not a flow that can be read: {found.advice}"
        return (
            self._fallback_producers[CSV]
            if found.format == self.stream.format != "auto" and syntax == CSV
            else found
        )

    def advise(self, message: bytes) -> str | None:
        """What an unreadable message seems to be."""
        found = recognition.of_message(message)
        if found is None:
            other = recognition.other_file(message) or recognition.needs_schema(message)
            return other and f"this is {other}"
        return None if self._reads(found) else f"not a flow that can be read: {found.advice}"

    @cached_property
    def _fallback_producers(self) -> dict[str, Producer]:
        """For each syntax, whose record to take one for that shows no sign of its producer."""
        return {syntax: producers.named(self.stream.format, syntax) for syntax in self.syntaxes}

    @property
    def _producer(self) -> Producer:
        return self._fallback_producers[self.syntaxes[0]]

    def _cut_text(self, path: Path, head: bytes, text: Blocks) -> Iterator[Messages]:
        if self.stream.columns:
            return tables.cut_rows(path, text, tables.given_heading(self.stream.columns, head))
        found, score = self._of_text(head)
        if found:
            self._accept(path, found)
        elif other := recognition.needs_schema(head):
            raise InputError(f"{printable(path)}: this is {other}")
        elif head.strip(b" \t\r\n[]") and (b"{" not in head or JSON not in self.syntaxes):
            raise InputError(f"{printable(path)}: no flows at its start, {self._expected()}")
        if found and found.syntax == CSV:
            heading = tables.find_heading(head, score)
            return tables.cut_rows(path, text, heading) if heading else iter(())
        return files.cut_json(path, text)

    def _of_text(self, head: bytes) -> tuple[Producer | None, Callable[[tables.CsvHeader], int]]:
        """Who wrote a file, and how to tell its header from a title."""
        return recognition.of_text(head), recognition.flow_columns

    def _expected(self) -> str:
        return (
            "in JSON, CSV or protobuf. For flows with other names, write a config with format = "
            '"flows" and [streams.fields]. For other events, use format = "json" or "csv"'
        )

    def _syntax_of(self, message: bytes) -> str:
        return recognition.syntax_of(message) if len(self.syntaxes) > 1 else self.syntaxes[0]

    def _header(self, message: bytes, of_file: bytes) -> tables.CsvHeader:
        if of_file:
            return tables.parse_header(of_file)
        if self.stream.columns:
            return tables.CsvHeader(self.stream.columns, ",")
        return tables.leading_header(message)[0]

    def _on_batch(self, producer: Producer, batch: Batch) -> None:
        self._warnings.note(batch)

    def _reads(self, found: Producer) -> bool:
        is_plain = found is producers.PLAIN_JSON and self.stream.format == "goflow2"
        return found.format == self.stream.format or is_plain

    def _accept(self, path: Path, found: Producer) -> None:
        # One odd record at the top must not cost a whole file of JSON.
        is_unclear = found is producers.EVENTS and JSON in self.syntaxes
        if not (self._reads(found) or is_unclear):
            raise InputError(f"{printable(path)}: not {self.stream.format}: {found.advice}")


class Goflow2(Flows):
    syntaxes = (JSON,)


class Goflow2Protobuf(Flows):
    syntaxes = (PROTOBUF,)


class Pmacct(Flows):
    default_topic = "pmacct.acct"
    default_grace_ms = producers.PMACCT_JSON.grace_ms
    syntaxes = (JSON, CSV)


class Nfdump(Flows):
    default_topic = None
    default_grace_ms = 5 * MINUTE
    syntaxes = (JSON, CSV)
