"""The formats of flows that are tied to no collector: recognised, or named in the config."""

from collections.abc import Callable
from functools import cached_property
from pathlib import Path

from consumers.core.config.stream import StreamConfig
from consumers.core.errors import printable
from consumers.flows.collectors import dialects, producers, recognition
from consumers.flows.collectors.producers import CSV, JSON, PROTOBUF, Producer
from consumers.flows.format import Flows
from consumers.formats import tables
from consumers.formats.batch import Batch


class AnyFlows(Flows):
    """Recognises each message's producer separately. The first flow's producer sets the grace."""

    syntaxes = (JSON, PROTOBUF, CSV)
    _recognised: Producer | None = None

    @property
    def is_recognised(self) -> bool:
        return self._recognised is not None

    @cached_property
    def _fallback_producers(self) -> dict[str, Producer]:
        plain = producers.PLAIN_JSON, producers.GOFLOW2_PROTOBUF, producers.TABLES["auto"]
        return {producer.syntax: producer for producer in plain}

    @property
    def _producer(self) -> Producer:
        return self._recognised or producers.PLAIN_JSON

    def _on_batch(self, producer: Producer, batch: Batch) -> None:
        super()._on_batch(producer, batch)
        if self._recognised is None:
            self._adopt(producer)

    def _reads(self, found: Producer) -> bool:
        return found is not producers.EVENTS

    def _accept(self, path: Path, found: Producer) -> None:
        self._adopt(found)

    def _adopt(self, found: Producer) -> None:
        if self._reads(found) and str(found) != str(self._recognised):
            self._recognised = found
            name = str(found)
            if self.transcoder and found.syntax == JSON:
                name = f"{found.name} {PROTOBUF if self._in_schema else 'Avro'}"
            self.on_recognised(name)


class MappedFlows(AnyFlows):
    """Flows whose fields the config names. With no names, it reads what "auto" does."""

    default_topic = None

    def __init__(self, stream: StreamConfig) -> None:
        super().__init__(stream)
        self._is_mapped = not dialects.KINDS.keys().isdisjoint(self._parts)
        self._mapped = {syntax: producers.mapped(self._parts, syntax) for syntax in (JSON, CSV)}
        if self._is_mapped:
            self._recognised = self._mapped[JSON]

    def producer_of(self, message: bytes, header: bytes) -> Producer | str:
        if not self._is_mapped:
            return super().producer_of(message, header)
        if header or self.stream.columns:
            return self._mapped[CSV]
        is_json = recognition.starts_as_json(message) or not self._score(self._header(message, b""))
        return self._mapped[JSON if is_json else CSV]

    def advise(self, message: bytes) -> str | None:
        found = recognition.of_message(message)
        if self._is_mapped and found:
            return f"it has none of the names in [streams.fields], such as {self._example()}"
        return super().advise(message)

    def _of_text(self, head: bytes) -> tuple[Producer | None, Callable[[tables.CsvHeader], int]]:
        if not self._is_mapped:
            return super()._of_text(head)
        is_table = not recognition.starts_as_json(head) and tables.find_heading(head, self._score)
        return self._mapped[CSV] if is_table else None, self._score

    def _expected(self) -> str:
        if not self._is_mapped:
            return super()._expected()
        return f"in JSON, or in CSV whose header has a name such as {self._example()}"

    def _example(self) -> str:
        return f'"{printable(self._mapped[JSON].signature[0][0])}"'

    def _score(self, header: tables.CsvHeader) -> int:
        return len(
            set(map(tables.fold, self._mapped[CSV].signature[0])).intersection(header.folded)
        )

    def _accept(self, path: Path, found: Producer) -> None:
        if not self._is_mapped:
            super()._accept(path, found)
