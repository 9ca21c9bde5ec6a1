"""The part of reading that depends on no earlier message, and so can run on any thread."""

import threading
from collections.abc import Mapping, Sequence
from functools import partial
from typing import NamedTuple

from consumers.core.input import Messages, Reject
from consumers.formats.batch import Batch
from consumers.formats.origin import Decode, Origin
from consumers.formats.records import Decoder, RecordFormat
from sketches.extension import Array, Column


class Decoded(NamedTuple):
    batch: Batch
    rejects: list[Reject]


class _Decoders(threading.local):
    """A decoder learns the layout of its input, so threads cannot share one."""

    def __init__(self) -> None:
        self.first: Decoder | None = None
        self.later: dict[tuple[str, ...], Decoder] = {}


class Decoding:
    def __init__(self, source: RecordFormat, fields: Sequence[str]) -> None:
        self._source, self._fields = source, list(dict.fromkeys(fields))
        self._decoders = _Decoders()

    def __call__(self, messages: Messages, partition: int) -> Decoded:
        decoders = self._decoders
        decoders.first = decoders.first or self._source.decoder(self._fields)
        batch, rejects = decoders.first(messages)
        batch.origin = Origin(messages, batch.message, partition, self._later)
        return Decoded(batch, rejects)

    def _later(self, fields: Sequence[str]) -> Decode:
        return partial(self._columns, tuple(fields))

    def _columns(
        self, fields: tuple[str, ...], messages: Messages
    ) -> tuple[Mapping[str, Column], Array]:
        batch, _ = self._second_decoder(fields)(messages)
        return batch.columns, batch.message

    def _second_decoder(self, fields: tuple[str, ...]) -> Decoder:
        later = self._decoders.later
        if fields not in later:
            later[fields] = self._source.second_decoder(fields)
        return later[fields]
