"""Notices a field that the config names and no record has, which would fail in silence."""

from collections.abc import Iterable

import numpy as np

from consumers.core.errors import printable
from consumers.core.input import Messages
from consumers.events.format import RecordFormat
from consumers.flows.collectors.flows import Flows
from consumers.formats.batch import Batch

_SAMPLE = 16
_PARSE_EVERY = 32  # Batches.


def configured_fields(monitors: Iterable[object]) -> list[str]:
    """Keys, weights and filters. Kinds without a selection make do with the fields there are."""
    selections = filter(None, (getattr(monitor, "selection", None) for monitor in monitors))
    return [name for own in selections for name in own.fields if name != "duration_ms"]


class MissingFields:
    def __init__(self, source: RecordFormat, fields: Iterable[str]) -> None:
        self._source = source
        self._unseen = list(dict.fromkeys(fields))
        self._batches = 0
        self._unseen_by_filter: list[str] | None = None

    def note_none_passed(self, messages: Messages) -> None:
        """The stream's own filter let no record through, perhaps for want of a field."""
        where = getattr(self._source.context, "where", None)
        if where and isinstance(self._source, Flows) and self._unseen_by_filter is None:
            own = [name for name in where.fields if name not in self._source.context.fields]
            sample = messages.take(slice(None, None, len(messages) // _SAMPLE + 1))
            self._unseen_by_filter = list(self._source.absent_fields(sample, own))

    def note(self, messages: Messages, batch: Batch) -> None:
        unseen, zeros = [], []
        for field in self._unseen:
            column = batch.columns[field]
            if not column.tags.any():
                unseen.append(field)
            elif not (column.low.any() or column.high.any()):
                zeros.append(field)
        # In a flow, an absent number reads as 0. Only the slow parser can tell the two apart.
        if not isinstance(self._source, Flows):
            zeros = []
        elif zeros and self._batches % _PARSE_EVERY == 0:
            sample = np.unique(batch.message[:: len(batch) // _SAMPLE + 1])
            absent = self._source.absent_fields(messages.take(sample), zeros)
            zeros = [field for field in zeros if field in absent]
        self._unseen = unseen + zeros
        self._batches += 1

    def warnings(self) -> list[str]:
        unseen = sorted(self._unseen if self._batches else self._unseen_by_filter or ())
        return [f'no record has a value for "{printable(field)}"' for field in unseen]
