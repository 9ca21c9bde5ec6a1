"""Monitors that keep a sketch for each window of event time."""

import logging
from abc import abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass, replace
from ipaddress import IPv4Network, IPv6Network
from typing import TYPE_CHECKING, Any, ClassVar, Generic, TypeVar

import numpy as np

from consumers.errors import ConfigError, printable
from consumers.formats.base import RecordFormat
from consumers.formats.batch import Batch
from consumers.formats.messages import Reject
from consumers.logs import Throttle
from consumers.monitors.base import Cost, Monitor, MonitorConfig
from consumers.monitors.columns import SHORTEST_CLIP, having, keys_of, matching, parse_field
from consumers.monitors.config import WindowConfig
from consumers.monitors.groups import Groups, Shared, groups_of
from consumers.monitors.pairs import Label, Pairs
from consumers.monitors.where import Where
from consumers.stages.merger import Json, Merger, MergerContext
from consumers.stages.outbox import MAX_BODY_BYTES
from consumers.units import DAY, iso_time, with_prefix
from consumers.windows.merger import WindowMerger
from consumers.windows.reader import WindowReader
from consumers.windows.summary import Summary
from sketches._cells import CELL_BYTES
from sketches._fields import joint_seed
from sketches._keys import Keys
from sketches._native import Array
from sketches.base import Item, Sketch

if TYPE_CHECKING:
    from rich.console import RenderableType

    from consumers.windows.watcher import WatcherFactory


log = logging.getLogger(__name__)
_throttle = Throttle(log)

S = TypeVar("S", bound=Sketch)
_GROUPS = 64
_MAX_ROWS = 10_000  # A result is one Kafka message.
_LONGEST_TEXT = 1024
# Half of a partial is for the sketch, and half for the characters of its keys.
_BUDGET = MAX_BODY_BYTES // 2
_KEPT_PANES = 1440


@dataclass(frozen=True)
class Window(Generic[S]):
    """What is known about one window, or one range of the past."""

    sketch: S
    records: int
    total: float
    previous: "Window[S] | None" = None  # Only if `uses_previous`, and if that one is known.
    top: int = 0  # How many items to list, for the kinds that have any.
    final: bool = True
    uncounted: float = 0  # How many more records a group may have, where groups are very many.


class WindowMonitor(Monitor, Generic[S]):
    """Subclasses say how a batch goes into a sketch, and how a sketch becomes a result."""

    config_type: ClassVar[type[MonitorConfig]] = WindowConfig
    format_type = RecordFormat
    reader_type = WindowReader
    needs_key: ClassVar[bool] = True
    refuses: ClassVar[tuple[str, ...]] = ()  # Common keys that mean nothing to this kind.
    default_epsilon: ClassVar[float] = 0.001
    signed_weights: bool = False
    uses_previous: bool = False

    config: WindowConfig
    source: RecordFormat

    def __init__(self, config: WindowConfig, source: RecordFormat) -> None:
        super().__init__(config, source)
        self.window_ms, self.pane_ms = int(config.window), int(config.step or config.window)
        retention = (
            min(DAY, _KEPT_PANES * self.pane_ms) if config.retention is None else config.retention
        )
        self.retention_ms = max(int(retention), 2 * self.window_ms)
        self.watcher: WatcherFactory | None = None  # Set by the plan if alert rules name it.
        self._where = Where(config.where, source)
        self._check_keys()
        self._required = tuple(sorted({parse_field(f).name for f in self.required_fields()}))
        self._empty = self.new_sketch()
        slots, width = self._empty._key_slots, self.kept_width
        self._sketch_bytes = self._empty.nbytes + slots * (width - 1) * CELL_BYTES
        self._max_groups = self._groups_that_fit()
        rows = getattr(config, "top", None) or getattr(self._empty, "size", 1)
        if config.group_by and rows * self._max_groups > _MAX_ROWS:
            raise ConfigError(
                f"{self._max_groups} groups of {rows} would be over {_MAX_ROWS} rows in a result. "
                f"Ask for fewer, or lower max_groups to {max(_MAX_ROWS // rows, 1)}"
            )
        # Text keys are cut short, so that no input can make a partial too large to send.
        cells = self._max_groups * (slots * width + len(config.group_by))
        room = min(max(_BUDGET // max(cells, 1), SHORTEST_CLIP), _LONGEST_TEXT)
        self.text_limit = room if cells and not source.is_flows else None
        pair_text = (self.text_limit or 1) * (width + len(config.group_by))
        self._shared_room = max(_BUDGET // 4 // pair_text, 64)
        self._pairs = self.pairs() if config.group_by else None
        pairs_type = type(self._pairs.new(64)) if self._pairs else None
        self._groups_type = groups_of(type(self._empty), pairs_type)

    @abstractmethod
    def new_sketch(self) -> S: ...

    @abstractmethod
    def update(self, sketch: S, batch: Batch) -> None:
        """Add records that have all their key fields. How a log is cut up must not matter."""

    @abstractmethod
    def report(self, window: Window[S]) -> Json:
        """The result's own fields: `items`, or `estimate`, `lower`, `upper` and `confidence`."""

    @abstractmethod
    def guarantee(self) -> str: ...

    @property
    def epsilon(self) -> float:
        return self.config.epsilon or self.default_epsilon

    @property
    def kept_width(self) -> int:
        """The number of fields in each key that the sketch holds."""
        return max(len(self.config.key), 1)

    def seeded_sketch(self, salt: int) -> S:
        """For kinds that toss coins, a new sketch with coins of its own."""
        return self.new_sketch()

    def pairs(self) -> Pairs[Any] | None:
        """For a kind with keys to find: how to find them in groups beyond `max_groups`."""
        return None

    def pair_keys(self, batch: Batch) -> Keys:
        return self.keys(batch)

    def pair_items(self, window: Window[Any]) -> dict[Label, list[Item]]:
        """The items of each group, from a window of the sketch that `pairs` made."""
        return self._pairs.items(window.sketch, len(self.config.group_by)) if self._pairs else {}

    def report_shared(self, window: Window[Any], label: Label, items: list[Item]) -> Json:
        """As `report`, for one group. The window has its counts, and the sketch of all pairs."""
        return {"items": self.show_items(items[: window.top])}

    def required_fields(self) -> tuple[str, ...]:
        """A record that lacks one of these counts in the totals alone."""
        return self.config.key

    def named_fields(self) -> tuple[str, ...]:
        """All the fields that are read as keys, with their prefix lengths."""
        return (*self.required_fields(), *self.config.group_by)

    def fields(self) -> tuple[str, ...]:
        """The fields to decode."""
        named = [parse_field(field).name for field in self.named_fields()]
        others = self.config.weight, "duration_ms" if self.config.prorate else None
        return tuple(dict.fromkeys((*named, *filter(None, others), *self._where.fields)))

    def keys(self, batch: Batch) -> Keys:
        return keys_of(batch, self.config.key, self.text_limit)

    def weights(self, batch: Batch) -> Array:
        weights = batch.numbers(self.config.weight)
        if not self.config.prorate:
            return weights

        def prorated() -> Array:
            # At most a window's share of a long flow can belong to one window.
            lengths = np.fmax(batch.numbers("duration_ms"), self.window_ms)
            shares = np.rint(weights * self.window_ms / lengths)
            return np.where(lengths > self.window_ms, shares, weights)

        return batch.derive(("prorated", self.config.weight, self.window_ms), prorated)

    def new_summary(self, salt: int = 0) -> Summary:
        """`salt` must differ between summaries that will be merged, and be the same on replay."""
        seed = joint_seed(salt, int.from_bytes(self.id, "little"))
        if self.config.group_by:
            room = self._shared_room
            shared = Shared.around(self._pairs.new(room), room) if self._pairs else None
            return Summary(self._groups_type(self._max_groups, seed, shared))
        return Summary(self.seeded_sketch(seed))

    def load_summary(self, data: bytes) -> Summary:
        kind = self._groups_type if self.config.group_by else type(self._empty)
        return Summary.from_bytes(data, kind)

    def add(self, summary: Summary, batch: Batch) -> list[Reject]:
        """Count the records that pass `where`."""
        batch, rejects = self._weighable(self._where.apply(batch))
        if not self.config.group_by:
            self._add_ungrouped(summary, batch)
        elif len(batch):
            summary.count(self.weights(batch))
            labels = keys_of(batch, self.config.group_by, self.text_limit)
            for own, records in summary.sketch.split(batch, labels, self.seeded_sketch):
                self._add_ungrouped(own, records)
            if self._pairs and (shared := summary.sketch.shared):
                shared.count(labels, self.weights(batch))
                if self._required and len(batch := self._keyed(batch)):
                    labels = keys_of(batch, self.config.group_by, self.text_limit)
                    keys, weights = self.pair_keys(batch), self.weights(batch)
                    self._pairs.update(shared.pairs, labels, keys, weights)
        return rejects

    def result(
        self,
        summary: Summary,
        previous: Summary | None,
        span: tuple[int, int],
        *,
        final: bool,
        top: int | None = None,
        all_groups: bool = False,
    ) -> Json:
        top = top or getattr(self.config, "top", 0)
        try:
            if self.config.group_by:
                part = self._grouped_part(summary, previous, top, final, all_groups)
            else:
                part = self._part(summary, previous, top, final)
        except Exception as error:  # The exact counts still stand, and so do the other windows.
            problem = printable(repr(error))
            _throttle.warn(self.id, 'monitor "%s" cannot make a result: %s', self.name, problem)
            part = {"records": summary.records, "total": summary.total}
            part |= {"incomplete": True, "error": problem}
        return {
            **self.heading(),
            "final": final,
            "window_start": iso_time(span[0]),
            "window_end": iso_time(span[1]),
            **({"incomplete": True} if summary.incomplete else {}),
            **part,
        }

    def show(self, fields: tuple[str, ...], values: Iterable[Any]) -> Json:
        return {
            field: str(value)
            if isinstance(value, IPv4Network | IPv6Network)
            else self.source.show(parse_field(field).name, value)
            for field, value in zip(fields, values, strict=True)
        }

    def show_key(self, value: Any) -> Json:
        return self.show(self.config.key, value if len(self.config.key) > 1 else (value,))

    def show_items(self, items: list[Item]) -> list[Json]:
        return [{**item._asdict(), "key": self.show_key(item.key)} for item in items]

    def how_often(self) -> str:
        return f"{100 * (1 - self.config.delta):.10g}% of the time"

    def require_addresses(self, field: str) -> None:
        try:
            self.source.parse(field, "2001:db8::1")
        except ValueError:
            raise ConfigError(
                f'"{printable(field)}" holds no addresses, so has no prefixes'
            ) from None

    def merger(self, context: MergerContext, saved: bytes | None) -> Merger:
        return WindowMerger(self, context, saved)

    def cost(self) -> Cost:
        per = "window and partition" if self.pane_ms == self.window_ms else "step and partition"
        groups = f"; up to {self._max_groups} groups" if self.config.group_by else ""
        shared = self.new_summary().sketch.nbytes * self.kept_width if self._pairs else 0
        return Cost(
            self._sketch_bytes * self._max_groups + 2 * shared, per, self.guarantee() + groups
        )

    def render(self, message: Json) -> "RenderableType":
        from consumers.monitors.tables import window_table

        return window_table(message, self.config.weight)

    def _check_keys(self) -> None:
        config = self.config
        for name in self.refuses:
            if getattr(config, name):
                raise ConfigError(f'the kind {config.kind} has no use for "{name}"; remove it')
        if self.needs_key and not config.key:
            raise ConfigError('the key "key" is required, such as key = ["src_addr"]')
        for name in self.fields():
            self.source.check_field(name)
        for field in map(parse_field, self.named_fields()):
            if field.lengths:
                self.require_addresses(field.name)
        if config.weight and self.source.is_flows and "addr" in config.weight:
            raise ConfigError(f'the weight "{config.weight}" is an address, not a number')

    def _groups_that_fit(self) -> int:
        wanted, fitting = self.config.max_groups or 1, _BUDGET // self._sketch_bytes
        if wanted > fitting:
            size, limit = (with_prefix(n, "B") for n in (wanted * self._sketch_bytes, _BUDGET))
            remedy = f", or lower max_groups to {fitting}" if fitting else ""
            raise ConfigError(
                f"it would take {size}, over the limit of {limit}. Raise epsilon{remedy}"
            )
        return self.config.max_groups or (min(_GROUPS, fitting) if self.config.group_by else 1)

    def _add_ungrouped(self, summary: Summary, batch: Batch) -> None:
        summary.count(self.weights(batch))
        if len(batch := self._keyed(batch)):
            self.update(summary.sketch, batch)

    def _keyed(self, batch: Batch) -> Batch:
        for name in self._required:
            batch = having(batch, name)
        return batch

    def _part(self, summary: Summary, previous: Summary | None, top: int, final: bool) -> Json:
        before = Window(previous.sketch, previous.records, previous.total) if previous else None
        window = Window(summary.sketch, summary.records, summary.total, before, top, final)
        return {"records": summary.records, "total": summary.total, **self.report(window)}

    def _grouped_part(
        self, summary: Summary, previous: Summary | None, top: int, final: bool, all_groups: bool
    ) -> Json:
        groups: Groups = summary.sketch
        earlier: Groups | None = previous.sketch if previous else None
        kept = {label: pair for label, *pair in groups.compared(earlier, self._empty)}
        counts = {label: (own.records, own.total) for label, (own, _) in kept.items()}
        items: dict[Label, list[Item]] = {}
        totals_before = {}
        compares = previous and earlier and earlier.kept_records < previous.records
        if groups.shared and (compares or groups.kept_records < summary.records):
            window = Window(groups.shared.pairs, summary.records, summary.total, None, top, final)
            if previous and earlier and earlier.shared:
                window = replace(window, previous=Window(earlier.shared.pairs, 0, 0))
                totals_before = earlier.shared.totals()
            items, uncounted = self.pair_items(window), groups.shared.records.max_error
            counts = dict.fromkeys(items, (0, 0)) | groups.shared.totals() | counts
        ranked = sorted(counts, key=lambda label: (-abs(counts[label][1]), str(label)))
        parts = []
        for label in ranked[: _MAX_ROWS if all_groups else self._max_groups]:
            records, total = counts[label]
            if label in kept and (kept[label][1] or not totals_before):
                part = self._part(*kept[label], top, final)
            else:
                before = window.previous and Window(
                    window.previous.sketch, *totals_before.get(label, (0, 0))
                )
                own = Window(window.sketch, records, total, before, top, final, uncounted)
                part = {"records": records, "total": total, "shared_sketch": True}
                part |= self.report_shared(own, label, items.get(label, []))
            parts.append({"group": self.show(self.config.group_by, label), **part})
        result: Json = {"records": summary.records, "total": summary.total, "groups": parts}
        if left := summary.records - sum(part["records"] for part in parts):
            total = summary.total - sum(part["total"] for part in parts)
            result["overflow"] = {"records": left, "total": total}
        return result

    def _weighable(self, batch: Batch) -> tuple[Batch, list[Reject]]:
        field = self.config.weight
        if field is None:
            return batch, []
        numbers = batch.numbers(field)
        token = "usable", field, self.signed_weights
        usable = batch.derive(
            token, lambda: ~np.isnan(numbers) if self.signed_weights else numbers >= 0
        )
        kept = matching(batch, token, lambda: usable)
        rejects = []
        for row in np.flatnonzero(~usable).tolist() if kept is not batch else ():
            value = printable(repr(batch.columns[field].value(row)), 60)
            cause = "negative" if numbers[row] < 0 else "not a number up to 2**53"
            rejects.append(Reject(batch.message[row], f'the weight "{field}" is {cause}: {value}'))
        return kept, rejects


def percent(fraction: float) -> str:
    return f"{100 * fraction:.3g}%"
