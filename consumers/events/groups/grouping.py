"""`group_by`: records into groups, and the groups of a result."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

from consumers.core.messages.results import Group, Report
from consumers.events.context import Context
from consumers.events.groups.pairs import Label, Pairs, by_group
from consumers.events.groups.sketch import GroupedSketch, SharedSketches, groups_of
from consumers.events.selection import RecordSelection
from consumers.events.window import Window
from consumers.events.windows.summary import Summary
from consumers.formats.batch import Batch
from sketches.base import Item, Sketch


class Grouping:
    def __init__(
        self,
        fields: tuple[str, ...],
        limit: int,
        room: int,
        selection: RecordSelection,
        new_sketch: Callable[[int], Sketch],
        pairs: Pairs | None,
        context: Context,
    ) -> None:
        """`limit` groups have a sketch of their own. A shared sketch holds at most `room` keys."""
        self._fields, self.limit, self._room = fields, limit, room
        self._selection, self._new_sketch, self._pairs = selection, new_sketch, pairs
        self._context = context
        self._empty = new_sketch(0)
        pairs_type: Any = type(pairs.new(room)) if pairs else None
        self.sketch_type = groups_of(type(self._empty), pairs_type)

    def new_sketch(self, seed: int) -> GroupedSketch:
        shared = (
            SharedSketches.around(self._pairs.new(self._room), self._room) if self._pairs else None
        )
        return self.sketch_type(self.limit, seed, shared)

    def split(self, groups: GroupedSketch, batch: Batch) -> Iterator[tuple[Summary, Batch]]:
        """Count the batch in the shared sketches, and give each kept group its own records."""
        selection = self._selection
        labels = selection.keys(batch, self._fields)
        if self._pairs and groups.shared:
            groups.shared.add(labels, selection.weights(batch))
            if len(keyed := selection.keyed(batch)):
                self._pairs.update(groups.shared.pairs, selection.keys(keyed, self._fields), keyed)
        return groups.split(batch, labels, self._new_sketch)

    def report(
        self,
        window: Window[GroupedSketch],
        report: Callable[[Window[Any]], Report],
        add_rates: Callable[[Report, Window[Any]], None],
        count: int,
    ) -> list[Group]:
        """The `count` heaviest groups. `report` is the kind's, for a group with its own sketch."""
        earlier = window.previous.sketch if window.previous else None
        kept = {
            label: replace(
                window,
                sketch=own.sketch,
                records=own.records,
                total=own.total,
                previous=Window(before.sketch, before.records, before.total) if before else None,
            )
            for label, own, before in window.sketch.compared(earlier, self._empty)
        }
        shared, items = self._from_shared(window)
        for label in shared.keys() & kept.keys():
            if shared[label].previous and not kept[label].previous:
                del kept[label]  # Only the shared sketch knows its past.
        windows = shared | kept
        groups = []
        for label in sorted(windows, key=lambda at: (-abs(windows[at].total), str(at)))[:count]:
            own, is_shared = windows[label], label not in kept
            own = replace(own, rates=window.rates and window.rates.within(label))
            if self._pairs and is_shared:
                found = self._pairs.report(own, label, items.get(label, []))
            else:
                found = report(own)
            add_rates(found, own)
            key = self._selection.show(self._fields, label)
            names = self._context.names(key) or None
            groups.append(Group(key, own.records, own.total, is_shared, names, **found.fields()))
        return groups

    def _from_shared(
        self, window: Window[GroupedSketch]
    ) -> tuple[dict[Label, Window[Any]], dict[Label, list[Item]]]:
        """Each group's window on the sketch of pairs, and its items. Empty if all are kept."""
        both = [window, *filter(None, [window.previous])]
        now, before = window.sketch.shared, window.previous and window.previous.sketch.shared
        if not (self._pairs and now) or all(w.sketch.kept_records == w.records for w in both):
            return {}, {}
        past = Window(before.pairs, 0, 0) if before else None
        whole = Window(now.pairs, 0, 0, past, window.top, window.final, now.records.max_error)
        items = by_group(self._pairs.top(whole), len(self._fields))
        past_totals = before.totals() if before else {}
        return {
            label: replace(
                whole,
                records=records,
                total=total,
                previous=past and Window(past.sketch, *past_totals.get(label, (0, 0))),
            )
            for label, (records, total) in (dict.fromkeys(items, (0, 0)) | now.totals()).items()
        }, items
