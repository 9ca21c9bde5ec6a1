"""Where a key's traffic goes or comes from, by a small sample of each pane's records."""

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from consumers.core.errors import printable
from consumers.core.messages.common import Json
from consumers.core.messages.results import Reading, key_text
from consumers.events.context import Context
from consumers.events.selection import RecordSelection
from consumers.formats.batch import Batch
from sketches.extension import Keys
from sketches.priority_sample import PrioritySample

_ROWS = 512  # It takes about ten rows to name an end, so a key needs 2% of the weight.
_FEW_HOSTS = 5  # Hosts are many if this many of the heaviest have less than all the rest.


class OtherEnd(NamedTuple):
    field: str
    preposition: str  # "to" or "from".


class OtherEnds:
    """A row of the sample has a record's `fields`, and then its other end."""

    def __init__(
        self, end: OtherEnd, fields: tuple[str, ...], selection: RecordSelection, context: Context
    ) -> None:
        self._end, self._fields, self._selection, self._context = end, fields, selection, context

    def new_sample(self) -> PrioritySample:
        return PrioritySample(_ROWS)

    def add(self, sample: PrioritySample, batch: Batch) -> None:
        if not (len(batch) and batch.origin):
            return
        chosen, field = sample.select(batch.ids(), self._selection.weights(batch)), self._end.field
        rows = Keys([])
        if len(chosen.rows):
            few = batch.take(chosen.rows)
            # Decoded for every record, it would cost more, and a bad value would reject a record.
            ends = few.columns[field] if field in few.columns else few.decode([field])[field]
            rows = Keys([*self._selection.keys(few, self._fields).columns, ends])
        sample.add(chosen, rows)

    def rows_by_key(self, sample: PrioritySample) -> dict[tuple[object, ...], list[int]]:
        found = defaultdict(list)
        for row, record in enumerate(sample.sample()):
            found[tuple(self._selection.show(self._fields, record[:-1]).values())].append(row)
        return found

    def describe(self, sample: PrioritySample, rows: list[int], reading: Reading) -> str:
        """Such as "mostly to 192.0.2.7 (acme)", from a key's rows. Empty if they do not show it."""
        if not rows:
            return ""
        column, hosts = sample.records.columns[-1], defaultdict(list)
        for row in rows:
            hosts[column.value(row)].append(row)
        hosts.pop(None, None)
        if not hosts:
            return ""

        def weigh(parts: list[list[int]]) -> tuple[list[float], ...]:
            groups = np.full(len(column), -1)
            for number, part in enumerate(parts):
                groups[part] = number
            return tuple(numbers.tolist() for numbers in sample.estimates(groups, len(parts))[:3])

        def is_most(part: list[int]) -> bool:
            estimates, lower, upper = weigh([part, list({*rows} - {*part})])
            # The reading may come from records that the sample was not drawn from: long flows
            # of earlier windows, or those read by a worker that has no rule.
            return lower[0] > upper[1] and estimates[0] > reading.estimate / 2

        weights = dict(zip(hosts, weigh(list(hosts.values()))[0], strict=True))
        ranked = sorted(hosts, key=weights.__getitem__, reverse=True)
        if is_most(hosts[ranked[0]]):
            key = self._selection.show((self._end.field,), ranked[:1])
            return f"mostly {self._end.preposition} {named(key, self._context)}"
        if is_most([row for host in ranked[_FEW_HOSTS:] for row in hosts[host]]):
            return f"{self._end.preposition} many hosts"
        return ""


def named(key: Json, context: Context) -> str:
    """Such as "192.0.2.7, 443 (acme)"."""
    names = ", ".join(context.names(key).values())
    return printable(key_text(key) + (f" ({names})" if names else ""))
