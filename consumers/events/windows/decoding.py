"""The part of reading that depends on no earlier message, and so can run on any thread."""

import threading
from collections.abc import Mapping, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from consumers.core.input import Messages, Reject
from consumers.events.format import Decoder, RecordFormat
from consumers.formats.batch import Batch
from consumers.formats.origin import Decode, Origin
from sketches.extension import Array, Column

_MOST_NEEDLESS_REJECTS = 100


class Decoded(NamedTuple):
    batch: Batch
    rejects: list[Reject]


class _Decoders(threading.local):
    """A decoder learns the layout of its input, so threads cannot share one."""

    def __init__(self) -> None:
        self.made: dict[tuple[tuple[str, ...], bool], Decoder] = {}


class Decoding:
    def __init__(
        self, source: RecordFormat, fields: Sequence[str], optional: Sequence[str] = ()
    ) -> None:
        """A bad value in an `optional` field costs the record only those fields."""
        self._source, self._fields = source, tuple(dict.fromkeys(fields))
        self._optional = tuple(field for field in optional if field not in fields)
        self._has_optional = True
        self._decoders = _Decoders()

    def __call__(self, messages: Messages, partition: int) -> Decoded:
        if has_optional := self._has_optional:
            batch, rejects = self._decoder(self._fields + self._optional)(messages)
        if not has_optional or (rejects and self._are_too_many(messages, rejects)):
            batch, rejects = self._without_optional(messages, partition)
        batch.origin = Origin(messages, batch.message, partition, self._later)
        return Decoded(batch, rejects)

    def _are_too_many(self, messages: Messages, rejects: list[Reject]) -> bool:
        if not self._optional:
            return False
        suspects = messages.take(np.unique([reject.message for reject in rejects]))
        needless = len(rejects) - len(self._decoder(self._fields, again=True)(suspects)[1])
        if needless > max(
            len(messages) // 2, _MOST_NEEDLESS_REJECTS
        ):  # Each takes the slow parser.
            self._has_optional = False
        return needless > 0

    def _without_optional(self, messages: Messages, partition: int) -> tuple[Batch, list[Reject]]:
        batch, rejects = self._decoder(self._fields)(messages)
        extra = dict.fromkeys(self._optional, Column.of([None]).take(np.zeros(len(batch), int)))
        if self._has_optional and len(batch):
            origin = Origin(messages, batch.message, partition, self._later)
            extra = origin.columns(np.arange(len(batch)), self._optional)
        return Batch({**batch.columns, **extra}, batch.time_ms, batch.message), rejects

    def _later(self, fields: Sequence[str]) -> Decode:
        return partial(self._columns, tuple(fields))

    def _columns(
        self, fields: tuple[str, ...], messages: Messages
    ) -> tuple[Mapping[str, Column], Array]:
        batch, _ = self._decoder(fields, again=True)(messages)
        return batch.columns, batch.message

    def _decoder(self, fields: tuple[str, ...], *, again: bool = False) -> Decoder:
        made = self._decoders.made
        if (fields, again) not in made:
            source = self._source
            made[fields, again] = (source.second_decoder if again else source.decoder)(fields)
        return made[fields, again]
