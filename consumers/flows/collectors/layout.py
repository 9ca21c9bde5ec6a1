"""One producer's records to flows: what to read for the fields asked for, and what to work out."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from consumers.core.config.stream import StreamConfig
from consumers.core.input import Messages, Reject
from consumers.flows.collectors import bgp, biflows, cells, dialects, durations, sampling
from consumers.flows.collectors.fields import OURS, PARTS, is_number, mapping
from consumers.flows.collectors.producers import JSON, PROTOBUF, Producer
from consumers.flows.collectors.protobuf.syntax import Protobuf
from consumers.formats import lists, reference, syntaxes
from consumers.formats.batch import Batch
from consumers.formats.decoding import CellDecoder, Cells, Syntax
from consumers.formats.normal_form import composed
from consumers.formats.schema import COUNT, CUSTOM, EVIDENCE, FOREIGN, IP, LIST, MARKER, Slot
from consumers.formats.times import Times
from sketches.extension import INTEGER, TEXT, Array, Column

_COUNTERS = ("bytes", "packets")
_SIZES = ("packet_size", "ip_length")
_ETHERNET_BYTES = 18  # The header and the checksum, which sFlow counts.
_SFLOW = 1  # goflow2's number for it. Its name is the only one that starts with S.
# The parts from which a field comes, where they are not just itself.
_SOURCES = {
    "bytes": ("bytes", "egress_bytes"),
    "packets": ("packets", "egress_packets"),
    "packet_size": ("packets", "egress_packets"),
    "ip_length": ("ip_length", "packets", "egress_packets", "export"),
    "tcp_flags": ("tcp_flags", "reverse_tcp_flags", "hex_flags", "reverse_hex_flags"),
    "duration_ms": durations.PARTS,
    "flow_end_ms": ("end",),
    "fragment": ("fragment_offset", "ip_flags"),
    "sampling_rate": ("rate",),
    "stated_sampling_rate": ("rate",),
}
_ALWAYS_KNOWN = ("duration_ms", "sampling_rate", "stated_sampling_rate")
Columns = dict[str, Column]


class ProducerLayout:
    def __init__(
        self,
        stream: StreamConfig,
        producer: Producer,
        fields: Sequence[str],
        advise: Callable[[bytes], str | None],
    ) -> None:
        self.producer, self._stream, self._fields = producer, stream, fields
        self._sampling = sampling.Sampling(stream)
        self._is_scaled = not {*_COUNTERS, "sampling_rate"}.isdisjoint(fields)
        parts, self._aliases = ({}, {}) if producer.syntax == PROTOBUF else mapping(stream)
        # Any producer's records may have a next hop's AS under our name for it.
        own = (f"{outer}.next_hop_as" for outer in producer.nested_in)
        self._dialect = {"next_hop_as": ("next_hop_as", *own), **producer.dialect, **parts}
        if stream.time and (producer.syntax != PROTOBUF or stream.time in self._dialect["time"]):
            self._dialect["time"] = (stream.time,)
        asked = list(fields)
        self._has_biflows = any(name in self._dialect for name in biflows.COUNTERS)
        if self._has_biflows:
            asked += map(biflows.opposite, fields)
        # A slot costs time, so there is none for what this producer never sends.
        self._parts = {p: self._part(p) for p in self._needed(asked) if self._dialect.get(p)}
        customs = {name: self._custom(name) for name in asked if name not in OURS}
        self._customs = {name: slot for name, slot in customs.items() if slot.names}
        quirks = "hex_flags", "egress_bytes", "egress_packets", "flow_direction"
        self._has_quirks = bool(
            self._parts.keys() & quirks or producer.is_packet or producer.protocols
        )
        self._syntax = self._new_syntax([*self._parts.values(), *self._customs.values()])
        self.cells = CellDecoder(self._syntax, advise)
        expected = None if stream.format == "auto" else self._dialect["time"][0]
        self._times = Times(stream, stream.time or expected)

    def names(self) -> set[str]:
        """All that it looks for in a record."""
        return {name for slot in self._syntax.slots for name in slot.names}

    def assemble(self, messages: Messages, found: Cells) -> tuple[Batch, list[Reject]]:
        parts = dict(zip(self._parts, found.columns, strict=False))
        customs = self._read_customs(found.columns[len(parts) :]) if self._customs else {}
        if "only" in parts and not (is_flow := self._is_flow(parts["only"])).all():
            rows = np.flatnonzero(is_flow)
            parts, customs = ({n: c.take(rows) for n, c in of.items()} for of in (parts, customs))
            found = found._replace(origin=found.origin[rows])
        if self._has_quirks:
            self._normalise(parts)
        if self._has_biflows and (halves := biflows.BiflowRows.of(parts)):
            parts, customs = halves.split(parts), halves.split(customs)
            found = found._replace(origin=found.origin[halves.rows])

        def in_utc(column: Column) -> Array:
            return self._times.in_utc(column, messages, found.origin)

        time_ms = in_utc(parts["time"])
        if "elapsed" in parts and not self._stream.time and parts["elapsed"].low.any():
            time_ms = np.where(time_ms, time_ms + parts["elapsed"].low.view(np.int64), 0)
        if "duration_ms" in self._fields:
            flushes_ms = int(self._stream.flush or 0), self.producer.flush_ms
            parts["duration_ms"] = cells.counts(durations.durations_ms(parts, in_utc, *flushes_ms))
        if "flow_end_ms" in self._fields and "end" in parts:
            parts["flow_end_ms"] = cells.counts(in_utc(parts["end"]))
        self._derive_fields(parts)
        columns = {}
        for field in self._fields:
            read = parts if field in OURS else customs
            columns[field] = read[field] if field in read else _absent(field, len(time_ms))
        return self._times.batch(columns, time_ms, messages, found)

    def present(self, message: bytes, header: bytes) -> Iterator[set[str]]:
        """For each flow of the message, those of the fields that it has."""
        known = {*_ALWAYS_KNOWN, *(("packets", *_SIZES) if self.producer.is_packet else ())}
        for record in self._syntax.records(message, header):
            if isinstance(record, dict) and self.producer.wrote(record):
                slots = {field: self._slots_of(field) for field in self._fields}
                # Protobuf leaves out zeros, so there any field that it defines is present.
                yield known.union(
                    field
                    for field in self._fields
                    for slot in slots[field]
                    if self.producer.syntax == PROTOBUF or reference.has_any(record, slot.names)
                )

    def _slots_of(self, field: str) -> list[Slot]:
        if field not in OURS:
            return [self._customs[field]] if field in self._customs else []
        return [self._parts[part] for part in _SOURCES.get(field, (field,)) if part in self._parts]

    def _needed(self, fields: Sequence[str]) -> list[str]:
        # Which rows a message gives must not depend on the fields.
        parts = ["time", "only", "elapsed", *biflows.COUNTERS]
        parts += [part for f in fields if f in OURS for part in _SOURCES.get(f, (f,))]
        if any(name in fields for name in _SIZES):
            parts += _SOURCES["bytes"]
        if self._is_scaled:
            parts += ["rate", *(["sampler_address"] if self._sampling.needs_exporter else [])]
        return list(dict.fromkeys(parts))

    def _part(self, part: str) -> Slot:
        if self.producer.syntax == PROTOBUF:
            return Slot(COUNT if PARTS[part] == CUSTOM else PARTS[part], self._dialect[part])
        return Slot(PARTS[part], self._dialect[part], self._stream.time_format)

    def _custom(self, name: str) -> Slot:
        if self.producer.syntax == PROTOBUF:
            if name == "ip_flags":
                return self._part(name)
            kind = IP if name in dialects.PROTOBUF_ADDRESSES else COUNT
            names = (name,) if name in dialects.PROTOBUF_OTHERS else ()
            return Slot(LIST if name in dialects.PROTOBUF_LISTS else kind, names)
        usual = () if name in PARTS else self._dialect.get(name, ())
        nested = (f"{outer}.{name}" for outer in self.producer.nested_in)
        kind = LIST if name in bgp.EXAMPLES else CUSTOM
        return Slot(kind, self._aliases.get(name) or (name, *usual, *nested))

    def _new_syntax(self, slots: list[Slot]) -> Syntax:
        producer = self.producer
        if producer.syntax == JSON and producer.flush_ms:
            slots.append(Slot(MARKER, ("event_type",)))
        slots += [Slot(EVIDENCE, names) for names in producer.signature]
        if producer.syntax == PROTOBUF:
            return Protobuf(slots)
        if producer.conflicting_names:
            slots.append(Slot(FOREIGN, producer.conflicting_names))
        is_json = producer.syntax == JSON
        return syntaxes.Json(slots) if is_json else syntaxes.Csv(slots, self._stream)

    def _is_flow(self, only: Column) -> Array:
        events = self.producer.flow_events
        return cells.is_among(only, events) if events else only.tags != 0

    def _normalise(self, parts: Columns) -> None:
        """Undo this producer's own ways of writing things."""
        producer = self.producer
        for half in ("", "reverse_"):
            if f"{half}hex_flags" in parts:
                parts[f"{half}tcp_flags"] = cells.from_hex(parts.pop(f"{half}hex_flags"))
        for name in _COUNTERS:
            if name in parts and f"egress_{name}" in parts:
                ingress, egress = parts[name].low, parts[f"egress_{name}"].low
                parts[name] = cells.counts(np.where(ingress, ingress, egress))
        if producer.is_packet:
            parts["packets"] = cells.counts(np.ones(len(parts["time"]), np.uint64))
        if "flow_direction" in parts:
            said = parts["flow_direction"]
            is_egress = (said.tags == INTEGER) & (said.low == producer.egress)
            if (said.tags == TEXT).any():
                digit = ord(str(producer.egress))
                is_egress |= np.isin(cells.letter(said, 0), (*b"eEoO", digit))
            parts["flow_direction"] = cells.counts(is_egress)
        for theirs, ours in producer.protocols.items() if "proto" in parts else ():
            parts["proto"].low[parts["proto"].low == theirs] = ours

    def _read_customs(self, columns: Sequence[Column]) -> Columns:
        words = cells.GOFLOW2_WORDS if self.producer.name == "goflow2" else {}
        read = {}
        for (name, slot), column in zip(self._customs.items(), columns, strict=True):
            own = lists.as_cells(column) if slot.kind == LIST else column
            read[name] = composed(cells.with_words(own, words[name]) if name in words else own)
        return read

    def _is_sflow(self, parts: Columns) -> Array:
        if (export := parts.get("export")) is None:
            return np.array(self.producer.is_packet)
        is_numbered: Array = (export.tags == INTEGER) & (export.low == _SFLOW)
        return (
            is_numbered | (cells.letter(export, 0) == ord("S")) if len(export.data) else is_numbered
        )

    def _derive_fields(self, parts: Columns) -> None:
        def low(part: str) -> Array:
            return parts[part].low if part in parts else np.zeros(len(parts["time"]), np.uint64)

        if any(name in self._fields for name in _SIZES):
            known = low("packets") > 0
            sizes = low("bytes") // np.maximum(low("packets"), 1) * known
            parts["packet_size"] = Column(known.view(np.uint8), np.zeros_like(sizes), sizes)
        if "ip_length" in self._fields and "ip_length" not in parts:
            headers = np.minimum(self._is_sflow(parts) * np.uint64(_ETHERNET_BYTES), sizes)
            parts["ip_length"] = replace(parts["packet_size"], low=sizes - headers)
        if "fragment" in self._fields:
            # "More fragments" is the lowest of three flags. Version 1 has a time in their place.
            has_more = low("ip_flags") & ~np.uint64(6) == 1
            parts["fragment"] = cells.counts((low("fragment_offset") > 0) | has_more)
        if "rate" in parts:
            parts["stated_sampling_rate"] = parts["rate"]
        if self._is_scaled:
            rates = self._sampling.rates(low("rate"), parts.get("sampler_address"))
            for name in _COUNTERS:
                if name in parts:
                    sampling.scale(parts[name].high, parts[name].low, rates)
            if "sampling_rate" in self._fields:
                parts["sampling_rate"] = cells.counts(np.maximum(rates, 1))


def _absent(field: str, size: int) -> Column:
    return cells.counts(np.zeros(size, np.uint64)) if is_number(field) else cells.missing(size)
