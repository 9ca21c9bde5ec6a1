"""Flows in any dialect to columns: fields by their names, times, durations and sampling."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np

from consumers.core.config.stream import StreamConfig
from consumers.core.input import Messages, Reject
from consumers.events.formats import recognition, sampling
from consumers.events.formats.recognition import CSV, JSON, PROTOBUF
from consumers.formats import dialects, reference, syntaxes
from consumers.formats.batch import Batch
from consumers.formats.decoding import CellDecoder, Cells, Scanner, Syntax
from consumers.formats.dialects import KINDS, Dialect
from consumers.formats.schema import COUNT, EVIDENCE, FOREIGN, MARKER, SECONDS, TIME, Slot
from consumers.formats.times import Times
from consumers.formats.values import FIRST_DATE_MS
from sketches.extension import Column

_KINDS = KINDS | {"rate": COUNT, "time": TIME, "start": TIME, "end": TIME, "elapsed": SECONDS}
_KINDS |= dict.fromkeys(("flow_direction", "fragment_offset", "ip_flags"), COUNT)
_NEEDS = {
    "packet_size": ("bytes", "packets"),
    "fragment": ("fragment_offset", "ip_flags"),
    "stated_sampling_rate": ("rate",),
}
_EDGES = ("start", "end")


class FlowDecoder:
    def __init__(
        self,
        stream: StreamConfig,
        spellings: Mapping[str, Dialect],
        fields: Sequence[str],
        advise: Callable[[bytes], str | None],
        saw: Callable[[Messages, Batch], None],
    ) -> None:
        self._stream, self._fields, self._saw = stream, fields, saw
        self._sampling = sampling.Sampling(stream)
        self._counters = [name for name in ("bytes", "packets") if name in fields]
        parts = ["time", *(field for field in fields if field in _KINDS)]
        parts += [part for field in fields for part in _NEEDS.get(field, ())]
        if self._counters or "sampling_rate" in fields:
            parts += ["rate", *(["sampler_address"] if self._sampling.needs_exporter else [])]
        if "duration_ms" in fields:
            parts += ["start", "end"]
        if "elapsed" in spellings.get(CSV, {}):
            parts.append("elapsed")
        self._parts = list(dict.fromkeys(parts))
        choices = {name: self._syntax(name, dialect) for name, dialect in spellings.items()}
        only = choices[CSV] if stream.columns else next(iter(choices.values()))
        several = len(choices) > 1 and not stream.columns
        self.cells = CellDecoder(_Several(choices) if several else only, advise)
        self._times = Times(
            stream, stream.time or (None if stream.format == "auto" else only.slots[0].names[0])
        )

    def __call__(self, messages: Messages) -> tuple[Batch, list[Reject]]:
        batch, rejects = self.assemble(messages, self.cells(messages))
        self._saw(messages, batch)
        return batch, rejects

    def assemble(self, messages: Messages, cells: Cells) -> tuple[Batch, list[Reject]]:
        parts = dict(zip(self._parts, cells.columns, strict=True))
        time_ms = self._times.in_utc(parts["time"], messages, cells.origin)
        elapsed_ms = parts["elapsed"].low.view(np.int64) if "elapsed" in parts else None
        if elapsed_ms is not None and not self._stream.time and np.count_nonzero(elapsed_ms):
            time_ms = np.where(time_ms, time_ms + elapsed_ms, 0)
        if "packet_size" in self._fields:
            known = parts["packets"].low > 0
            sizes = parts["bytes"].low // np.maximum(parts["packets"].low, 1) * known
            parts["packet_size"] = Column(known.view(np.uint8), np.zeros_like(sizes), sizes)
        if "fragment" in self._fields:
            flags = parts["ip_flags"].low
            is_part = (parts["fragment_offset"].low > 0) | (flags == 1) | (flags == 3)
            parts["fragment"] = Column.of_integers(is_part)
        if "rate" in parts:
            parts["stated_sampling_rate"] = parts["rate"]
            rates = self._sampling.rates(parts["rate"].low, parts.get("sampler_address"))
            if "sampling_rate" in self._fields:
                parts["sampling_rate"] = Column.of_integers(np.maximum(rates, 1))
            for name in self._counters:
                sampling.scale(parts[name].high, parts[name].low, rates)
        if "start" in parts:
            start, end = (self._times.in_utc(parts[n], messages, cells.origin) for n in _EDGES)
            known = (start >= FIRST_DATE_MS) & (end > start)
            otherwise = 0 if elapsed_ms is None else elapsed_ms
            parts["duration_ms"] = Column.of_integers(np.where(known, end - start, otherwise))
        nothing = Column(np.zeros(len(time_ms), np.uint8), *np.zeros((2, len(time_ms)), np.uint64))
        columns = {field: parts.get(field, nothing) for field in self._fields}
        return self._times.batch(columns, time_ms, messages, cells)

    def _syntax(self, syntax: str, dialect: Dialect) -> Syntax:
        chosen = self._stream.time
        if chosen and (syntax != PROTOBUF or chosen in dialect["time"]):
            dialect = {**dialect, "time": (chosen,)}
        pattern = None if syntax == PROTOBUF else self._stream.time_format
        slots = [Slot(_KINDS[part], dialect.get(part, ()), pattern) for part in self._parts]
        if syntax == PROTOBUF:
            return syntaxes.Protobuf([*slots, Slot(EVIDENCE, dialects.PROTOBUF_EVIDENCE)])
        others = (dialects.JSON_DIALECTS if syntax == JSON else dialects.CSV_DIALECTS).values()
        own = dialects.evidence(dialect)
        foreign = [name for other in others for name in other["src_addr"] + other["dst_addr"]]
        # Another dialect's record shares `bytes`, and would pass for a flow with no addresses.
        slots += [
            Slot(MARKER, ("event_type",) if syntax == JSON else ()),
            Slot(EVIDENCE, own),
            Slot(FOREIGN, tuple(name for name in foreign if name not in own)),
        ]
        return syntaxes.Json(slots) if syntax == JSON else syntaxes.Csv(slots, self._stream)


class _Several(Syntax):
    """Each message is in whichever of these syntaxes it looks like."""

    def __init__(self, choices: Mapping[str, Syntax]) -> None:
        super().__init__(choices[JSON].slots)
        self._choices = choices

    def for_message(self, message: bytes, header: bytes) -> Syntax:
        name = CSV if header else recognition.syntax_of(message)
        return self._choices.get(name, self._choices[JSON])

    def scanner(self, messages: Messages) -> Scanner | None:
        return self.for_message(syntaxes.sample(messages), messages.header).scanner(messages)

    def records(self, message: bytes, header: bytes) -> reference.Found:
        return self.for_message(message, header).records(message, header)
