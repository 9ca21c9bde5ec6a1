"""The numbers of one window that rules judge: of keys or of totals, as dated or as spread."""

from collections.abc import Callable
from functools import cache, cached_property, partial
from typing import Any

from consumers.core.messages.common import Json
from consumers.core.messages.results import Reading, WindowResult
from consumers.events.alerts.rule import Rule, WindowView
from consumers.events.monitor import WindowMonitor
from consumers.events.rates import Rated, Readout, tidy
from consumers.events.windows.partials import Span
from consumers.events.windows.summary import Summary
from sketches.priority_sample import PrioritySample

MOST_KEYS = 1000
_DEPTHS = (16, 128, MOST_KEYS)  # How many keys to ask a monitor for, until rules have seen enough.
_GROUPS = 10_000


class Readings:
    """Each list is made once, for all the rules that ask."""

    def __init__(
        self,
        monitor: WindowMonitor[Any],
        summary: Summary,
        previous: Summary | None,
        span: Span,
        *,
        final: bool,
        idle: bool,
    ) -> None:
        self._monitor, self._summary, self._span = monitor, summary, span
        self._final, self._idle = final, idle
        self._result = cache(partial(monitor.result, summary, previous, span, final=final))
        self._lists = cache(lambda read, *how: read(*how))

    def view(self, rule: Rule) -> WindowView | None:
        """None if the window has nothing for this rule."""
        monitor, summary = self._monitor, self._summary
        # A sample estimates nothing, but has its total.
        of_total = rule.config.total or (rule.reads_rates and monitor.config.kind == "sample")
        rates = monitor.readout(summary, self._span) if rule.reads_rates else None
        total, incomplete = summary.total, summary.incomplete
        if rates and (of_total or monitor.rated_keys):
            read: Callable[[int], list[Reading]] = partial(self._spread, rates, of_total)
            total, incomplete = rates.weight(rates.whole), incomplete or summary.rates_incomplete
        elif summary.is_stand_in:
            return None
        else:
            read = partial(self._lists, self._dated, of_total)

        def readings(matters: Callable[[Reading], bool]) -> list[Reading]:
            for depth in _DEPTHS:
                if sum(map(matters, found := read(depth))) < depth:
                    break
            return found

        # Without records, a fall may as well be that of the exporter.
        counts = summary.records, total, incomplete or summary.is_stand_in
        return WindowView(
            self._span,
            monitor.pane_ms,
            self._final,
            *counts,
            self._idle,
            readings,
            partial(self._unlisted, of_total),
            self._other_end,
            partial(self._largest, rates),
        )

    def _unlisted(self, of_total: bool, key: Json) -> float | None:
        monitor, config = self._monitor, self._monitor.config
        result = self._result(top=1 if of_total else MOST_KEYS, all_groups=True)
        group = tuple(key.get(field) for field in config.group_by)
        part = self._lists(self._parts, of_total).get(group)
        left_out = result.overflow.total if result.overflow else 0
        if part is None:
            is_summed = (of_total or monitor.sums_weights) and not monitor.signed_weights
            return left_out if is_summed or not result.overflow else None
        # Other kinds list keys by more than weight, so a key can leave their lists and go on.
        if config.kind != "heavy_hitters":
            return None
        items = part.items or []
        if getattr(part, "shared_sketch", False):
            return float(max(part.total + left_out - sum(item.lower for item in items), 0))
        return float((part.max_error or 0) + (items[-1].upper if len(items) >= MOST_KEYS else 0))

    def _parts(self, of_total: bool) -> dict[tuple[Any, ...], Any]:
        result = self._result(top=1 if of_total else MOST_KEYS, all_groups=True)
        return {tuple(getattr(part, "group", {}).values()): part for part in result.parts}

    @cached_property
    def _ends(self) -> tuple[PrioritySample, dict[tuple[object, ...], list[int]]] | None:
        ends, load = self._monitor.other_ends, self._summary.load_ends
        sample = load() if ends and load else None
        return (sample, ends.rows_by_key(sample)) if ends and sample is not None else None

    def _other_end(self, reading: Reading) -> str:
        if not (self._monitor.other_ends and self._ends):
            return ""
        sample, rows = self._ends
        own = rows.get(tuple(reading.key.values()), [])
        return self._monitor.other_ends.describe(sample, own, reading)

    def _largest(self, rates: Readout | None, group: Json) -> Reading | None:
        monitor, config = self._monitor, self._monitor.config
        if not (rates and monitor.rated_keys):
            return None
        show, wholes = monitor.selection.show, rates.groups(_GROUPS)
        whole = next((own for own in wholes if show(config.group_by, own.key) == group), None)
        for rated in monitor.fastest(rates.within(whole.key), 1) if whole else ():
            if (weight := rates.weight(rated)) > rated.floor:  # Else an unlisted key may be larger.
                key = show(config.key, rated.key[len(config.group_by) :])
                return Reading(key, weight, weight, weight + rated.floor, 0)
        return None

    def _dated(self, of_total: bool, depth: int) -> list[Reading]:
        result: WindowResult = self._result(top=1 if of_total else depth, all_groups=True)
        if result.error:
            raise RuntimeError(result.error)  # No readings would pass for a window with no keys.
        if of_total or result.samples is not None:
            return [Reading(getattr(p, "group", {}), *[p.total] * 4) for p in result.parts]
        return list(result.readings())

    def _spread(self, rates: Readout, of_total: bool, depth: int) -> list[Reading]:
        monitor, group_by = self._monitor, self._monitor.config.group_by

        def reading(fields: tuple[str, ...], rated: Rated, whole: Rated) -> Reading:
            weight, key = tidy(rates.weight(rated)), monitor.selection.show(fields, rated.key)
            return Reading(key, weight, weight, weight + rated.floor, rates.weight(whole))

        wholes = rates.groups(_GROUPS if of_total else depth) if group_by else [rates.whole]
        if of_total:
            return [reading(group_by, whole, whole) for whole in wholes]
        return [
            reading((*group_by, *monitor.config.key), rated, whole)
            for whole in wholes
            for rated in monitor.fastest(rates.within(whole.key), depth)
        ]
