"""The base of the kinds that keep one sketch for each window, or for each group in it."""

from abc import abstractmethod
from functools import partial
from typing import Any, ClassVar, Generic

from consumers.core.errors import ConfigError, printable
from consumers.core.input import Reject
from consumers.core.merger import Merger, MergerContext
from consumers.core.messages.api import MonitorInfo
from consumers.core.messages.common import SCHEMA
from consumers.core.messages.results import Counts, Rate, Report, WindowResult
from consumers.core.monitor import Cost, Footprint, MonitorConfig
from consumers.core.screen import CardForm
from consumers.core.units import DAY, iso_time, with_prefix
from consumers.events.columns import SHORTEST_CLIP, parse_field
from consumers.events.config import WindowConfig
from consumers.events.format import RecordFormat
from consumers.events.groups.grouping import Grouping
from consumers.events.groups.pairs import Pairs
from consumers.events.other_ends import OtherEnds
from consumers.events.rates import Rated, RateOptions, Readout
from consumers.events.selection import RecordSelection
from consumers.events.window import S, Window
from consumers.events.windows.merger import WindowMerger
from consumers.events.windows.monitor import ResultMonitor
from consumers.events.windows.partials import Span
from consumers.events.windows.reader import WindowReader
from consumers.events.windows.summary import Summary
from consumers.formats.batch import Batch
from sketches.extension import CELL_BYTES, Keys, joint_seed

_GROUPS = 64
_MAX_ROWS = 10_000  # A result is one Kafka message.
_LONGEST_TEXT = 1024
_BUDGET = 6 << 20  # For a pane's sketches, and as much again for the characters of their keys.
_KEPT_PANES = 1440


class WindowMonitor(ResultMonitor, Generic[S]):
    """Subclasses say how a batch goes into a sketch, and how a sketch becomes a report."""

    config_type: ClassVar[type[MonitorConfig]] = WindowConfig
    reader_type = WindowReader
    question = "{kind} of {key}"
    needs_key: ClassVar[bool] = True
    refuses: ClassVar[tuple[str, ...]] = ()  # Common keys that mean nothing to this kind.
    default_epsilon: ClassVar[float] = 0.001
    sums_weights: ClassVar[bool] = True  # Its estimates are in the unit of its total.
    signed_weights: bool = False
    rated_keys: int = 0  # How many keys of each record get a rate. See `keys_to_rate`.
    other_ends: OtherEnds | None = None  # The plan sets it where alerts name them.
    config: WindowConfig

    def __init__(self, config: WindowConfig, source: RecordFormat) -> None:
        super().__init__(config, source)
        self.window_ms, self.pane_ms = int(config.window), int(config.step or config.window)
        usual_ms = min(DAY, _KEPT_PANES * self.pane_ms)
        retention_ms = usual_ms if config.retention is None else int(config.retention)
        self.retention_ms = max(retention_ms, 2 * self.window_ms)
        self._check_keys()
        self.selection = RecordSelection(
            config, source, self.required_fields(), self.shown_fields(), signed=self.signed_weights
        )
        self._empty = self.new_sketch()
        slots, width = self._empty._key_slots, self.kept_width
        self._sketch_bytes = self._empty.nbytes + slots * (width - 1) * CELL_BYTES
        groups = self._groups_that_fit()
        # Text keys are cut short, so that no input can make a pane larger than its budget.
        count = groups * (slots * width + len(config.group_by))
        named = (*self.required_fields(), *self.shown_fields(), *config.group_by)
        infos = (source.describe(parse_field(field).name) for field in named)
        if count and not all(info and info.is_bounded for info in infos):
            self.selection.text_limit = min(max(_BUDGET // count, SHORTEST_CLIP), _LONGEST_TEXT)
        self._grouping = None
        if config.group_by:
            pair_text = (self.selection.text_limit or 1) * (width + len(config.group_by))
            room = max(_BUDGET // 4 // pair_text, 64)
            self._grouping = Grouping(
                config.group_by,
                groups,
                room,
                self.selection,
                self.seeded_sketch,
                self.pairs(),
                source.context,
            )
        self.rates = source.rates(self._rate_options())

    @abstractmethod
    def new_sketch(self) -> S: ...

    def update(self, sketch: Any, batch: Batch) -> None:
        """Add records that have all their key fields. How a log is cut up must not matter."""
        sketch.update(self.selection.keys(batch), self.selection.weights(batch))

    @abstractmethod
    def report(self, window: Window[S]) -> Report: ...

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

    def pairs(self) -> Pairs | None:
        """For a kind with keys to find: how to find them in groups beyond `max_groups`."""
        return None

    @property
    def rates_epsilon(self) -> float:
        """The share of the total that a key's rate may lack."""
        return self.epsilon

    def keys_to_rate(self, batch: Batch) -> list[tuple[Keys, Batch]]:
        """For each of `rated_keys`: the keys of records, and those records."""
        return [(self.selection.keys(batch), batch)] * self.rated_keys

    def fastest(self, rates: Readout, count: int) -> list[Rated]:
        """The keys that the kind would list, if it went by rates."""
        return rates.fastest(count)

    def readout(self, summary: Summary, span: Span) -> Readout | None:
        if not self.rates:
            return None
        return self.rates.readout(summary.rates, summary.records, span[1] - span[0])

    def required_fields(self) -> tuple[str, ...]:
        return self.config.key

    def shown_fields(self) -> tuple[str, ...]:
        """Other fields that are read as keys, and that a record may lack."""
        return ()

    def how_often(self) -> str:
        return f"{100 * (1 - self.config.delta):.10g}% of the time"

    def fields(self) -> tuple[str, ...]:
        return (*self.selection.fields, *(self.rates.fields if self.rates else ()))

    def needed_fields(self) -> tuple[str, ...]:
        return tuple(name for name in self.selection.fields if name != "duration_ms")

    @property
    def about(self) -> str:
        config, about = self.config, super().about
        if config.group_by:
            about += f", for each {', '.join(config.group_by)}"
        if where := config.where:
            is_text = isinstance(where, str)
            about += f", where {where}" if is_text else f", filtered on {', '.join(where)}"
        return printable(about)

    @property
    def card_form(self) -> CardForm:
        return "ranking" if self.config.group_by or hasattr(self.config, "top") else "estimate"

    def info(self) -> MonitorInfo:
        info = super().info()
        info.key, info.weight = self.config.key, self.config.weight
        info.window_seconds, info.step_seconds = self.window_ms / 1000, self.pane_ms / 1000
        info.retention_seconds = self.retention_ms / 1000
        return info

    def new_summary(self, salt: int = 0) -> Summary:
        seed = joint_seed(salt, int.from_bytes(self.id, "little"))
        sketch = (self._grouping.new_sketch if self._grouping else self.seeded_sketch)(seed)
        ends = self.other_ends.new_sample() if self.other_ends else None
        return Summary(sketch, counter=self.rates.counter() if self.rates else None, ends=ends)

    def load_summary(self, data: bytes) -> Summary:
        kind = self._grouping.sketch_type if self._grouping else type(self._empty)
        return Summary.from_bytes(data, kind)

    def add(self, summary: Summary, batch: Batch) -> list[Reject]:
        batch, rejects = self.selection.counted(batch)
        if summary.counter:
            summary.counter.add(batch, self._rated(batch))
        if self.other_ends and summary.ends is not None:
            self.other_ends.add(summary.ends, self.selection.keyed(batch))
        parts = [(summary, batch)]
        if self._grouping:
            summary.count(self.selection.weights(batch))
            parts = list(self._grouping.split(summary.sketch, batch)) if len(batch) else []
        for own, records in parts:
            own.count(self.selection.weights(records))
            if len(keyed := self.selection.keyed(records)):
                self.update(own.sketch, keyed)
        return rejects

    def result(
        self,
        summary: Summary,
        previous: Summary | None,
        span: Span,
        *,
        final: bool,
        top: int | None = None,
        all_groups: bool = False,
    ) -> WindowResult:
        records, total, top = summary.records, summary.total, top or getattr(self.config, "top", 0)
        before = Window(previous.sketch, previous.records, previous.total) if previous else None
        rates = self.readout(summary, span)
        window = Window(summary.sketch, records, total, before, top, final, rates=rates)
        start, end = map(iso_time, span)
        head = SCHEMA, self.config.kind, self.name, final, start, end, records, total
        try:
            if self._grouping:
                count = _MAX_ROWS if all_groups else self._grouping.limit
                groups = self._grouping.report(window, self.report, self._add_rates, count)
                result = WindowResult(*head, groups=groups)
                if left := records - sum(group.records for group in groups):
                    result.overflow = Counts(left, total - sum(group.total for group in groups))
            else:
                result = WindowResult(*head, **self.report(window).fields())
            self._add_rates(result, window)
        except Exception as error:  # The exact counts still stand, and so do the other windows.
            return WindowResult(*head, incomplete=True, error=printable(repr(error)))
        result.incomplete = summary.incomplete or None
        return result

    def merger(self, context: MergerContext, saved: bytes | None) -> Merger:
        return WindowMerger(self, context, saved)

    def cost(self) -> Cost:
        per = "window and partition" if self.pane_ms == self.window_ms else "step and partition"
        rates = self.rates.open_bytes if self.rates else 0
        if not self._grouping:
            return Cost(self._sketch_bytes + rates, per, self.guarantee())
        count, shared = self._grouping.limit, self._grouping.new_sketch(0).nbytes
        nbytes = self._sketch_bytes * count + 2 * shared * self.kept_width + rates
        return Cost(nbytes, per, f"{self.guarantee()}; up to {count} groups")

    def footprint(self, partitions: int, shards: int) -> Footprint:
        found = super().footprint(partitions, shards)
        spared = max(self.rates.open_bytes - self.rates.stored_bytes, 0) if self.rates else 0
        return found._replace(disk=found.disk - spared * (self.retention_ms // self.pane_ms))

    def _rate_options(self) -> RateOptions:
        config = self.config
        # Rate rules and small groups look at light keys too.
        needs_light_keys = config.prorate or self._grouping
        return RateOptions(
            config.weight,
            self.pane_ms,
            tables=self.rated_keys + bool(self._grouping),
            key_width=self.kept_width + len(config.group_by),
            group_width=len(config.group_by),
            epsilon=self.rates_epsilon,
            delta=config.delta,
            listed=None if needs_light_keys else getattr(config, "top", 0),
        )

    def _rated(self, batch: Batch) -> list[tuple[Keys, Batch]]:
        """The keys and records for each table of rates."""
        keyed = self.keys_to_rate(self.selection.keyed(batch)) if self.rated_keys else []
        if not self._grouping:
            return keyed
        labels = partial(self.selection.keys, fields=self.config.group_by)
        pairs = [(Keys([*labels(own).columns, *keys.columns]), own) for keys, own in keyed]
        return [(labels(batch), batch), *pairs]

    def _add_rates(self, report: Report, window: Window[Any]) -> None:
        if not (rates := window.rates):
            return
        rates.describe_total(report, window.total)
        skipped = len(rates.label)
        if self._grouping and not skipped:
            fields, found = self.config.group_by, rates.groups(self._grouping.limit)
        elif self.rated_keys:
            fields, found = self.config.key, self.fastest(rates, window.top or 1)
        else:
            return
        keys = [self.selection.show(fields, rated.key[skipped:]) for rated in found]
        report.rates = [
            Rate(key, *rates.per_second(rated), self.source.context.names(key) or None)
            for key, rated in zip(keys, found, strict=True)
        ]

    def _check_keys(self) -> None:
        for name in self.refuses:
            if getattr(self.config, name):
                raise ConfigError(f'the kind {self.config.kind} has no use for "{name}"; remove it')
        if self.needs_key and not self.config.key:
            raise ConfigError('the key "key" is required, such as key = ["src_addr"]')

    def _groups_that_fit(self) -> int:
        config, fitting = self.config, _BUDGET // self._sketch_bytes
        if (wanted := config.max_groups or 1) > fitting:
            size, limit = (with_prefix(n, "B") for n in (wanted * self._sketch_bytes, _BUDGET))
            remedy = f", or lower max_groups to {fitting}" if fitting else ""
            raise ConfigError(
                f"it would take {size}, over the limit of {limit}. Raise epsilon{remedy}"
            )
        groups = config.max_groups or (min(_GROUPS, fitting) if config.group_by else 1)
        rows = getattr(config, "top", None) or getattr(self._empty, "size", 1)
        if config.group_by and rows * groups > _MAX_ROWS:
            raise ConfigError(
                f"{groups} groups of {rows} would be over {_MAX_ROWS} rows in a result. "
                f"Ask for fewer, or lower max_groups to {max(_MAX_ROWS // rows, 1)}"
            )
        return groups


def percent(fraction: float) -> str:
    return f"{100 * fraction:.3g}%"
