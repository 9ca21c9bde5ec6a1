"""Monitors that keep a sketch for each window of event time."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, Generic, TypeVar

import numpy as np
from msgspec import Meta

from consumers.config.section import Probability
from consumers.errors import ConfigError, printable
from consumers.formats.base import RecordFormat
from consumers.formats.batch import Batch
from consumers.formats.messages import Reject
from consumers.monitors.base import Cost, Monitor, MonitorConfig
from consumers.stages.merger import Json, Merger, MergerContext
from consumers.stages.outbox import MAX_BODY_BYTES
from consumers.units import DAY, MINUTE, Duration, iso_time, with_prefix
from consumers.windows.merger import WindowMerger
from consumers.windows.reader import WindowReader
from consumers.windows.summary import Summary
from sketches._native import Array
from sketches.base import Item, Sketch

if TYPE_CHECKING:
    from rich.console import RenderableType

    from consumers.windows.watcher import WatcherFactory

S = TypeVar("S", bound=Sketch)
Top = Annotated[int, Meta(ge=1, le=1000)]
_MAX_STEPS = 3600
_KEPT_PANES = 1440


class WindowConfig(MonitorConfig, frozen=True, kw_only=True):
    key: tuple[str, ...] = ()
    weight: str | None = None
    window: Duration = Duration(MINUTE)
    step: Duration | None = None
    retention: Duration | None = None
    epsilon: Probability | None = None
    delta: Probability = 0.05
    prorate: bool = False

    def __post_init__(self) -> None:
        step = self.window if self.step is None else self.step
        if min(self.window, step) < 100:
            raise ValueError("window and step must be at least 100ms")
        if self.window % step:
            raise ValueError(f"window ({self.window}) must be a whole multiple of step ({step})")
        if self.window // step > _MAX_STEPS:
            raise ValueError(f"a window can hold at most {_MAX_STEPS} steps; use a longer step")
        if len(set(self.key)) < len(self.key):
            raise ValueError("key names a field twice")


@dataclass(frozen=True)
class Window(Generic[S]):
    """What is known about one window, or one range of the past."""

    sketch: S
    records: int
    total: float
    previous: "Window[S] | None" = None  # Only if `uses_previous`, and if that one is known.
    top: int | None = None  # Overrides the configured number of items.


class WindowMonitor(Monitor, Generic[S]):
    """Subclasses say how a batch goes into a sketch, and how a sketch becomes a result."""

    config_type: ClassVar[type[MonitorConfig]] = WindowConfig
    format_type = RecordFormat
    reader_type = WindowReader
    needs_key: ClassVar[bool] = True
    signed_weights: ClassVar[bool] = False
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
        self.publishes = True
        if self.needs_key and not config.key:
            raise ConfigError('the key "key" is required, such as key = ["src_addr"]')
        for field in self.fields():
            source.check_field(field)
        self._empty = self.new_sketch()
        if self._empty.nbytes > MAX_BODY_BYTES // 2:
            size, limit = (with_prefix(n, "B") for n in (self._empty.nbytes, MAX_BODY_BYTES // 2))
            raise ConfigError(
                f"its sketch would take {size}, over the limit of {limit}. Raise epsilon"
            )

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

    def fields(self) -> tuple[str, ...]:
        """The fields to decode."""
        weight = (self.config.weight,) if self.config.weight else ()
        return (*self.config.key, *weight, *(("duration_ms",) if self.config.prorate else ()))

    def weights(self, batch: Batch) -> Array:
        weights = batch.numbers(self.config.weight)
        if not self.config.prorate:
            return weights
        # At most a window's share of a long flow can belong to one window.
        lengths = np.fmax(batch.numbers("duration_ms"), self.window_ms)
        return np.where(
            lengths > self.window_ms, np.rint(weights * self.window_ms / lengths), weights
        )

    def new_summary(self, salt: int = 0) -> Summary:
        return Summary(self.new_sketch())

    def load_summary(self, data: bytes) -> Summary:
        return Summary.from_bytes(data, type(self._empty))

    def add(self, summary: Summary, batch: Batch) -> list[Reject]:
        """Count the records. Those without a key count in the totals alone."""
        batch, rejects = self._weighable(batch)
        summary.count(self.weights(batch))
        keyed = batch.having(self.config.key)
        if len(keyed):
            self.update(summary.sketch, keyed)
        return rejects

    def result(
        self,
        summary: Summary,
        previous: Summary | None,
        span: tuple[int, int],
        *,
        final: bool,
        top: int | None = None,
    ) -> Json:
        before = Window(previous.sketch, previous.records, previous.total) if previous else None
        return {
            **self.heading(),
            "final": final,
            "window_start": iso_time(span[0]),
            "window_end": iso_time(span[1]),
            **({"incomplete": True} if summary.incomplete else {}),
            "records": summary.records,
            "total": summary.total,
            **self.report(Window(summary.sketch, summary.records, summary.total, before, top)),
        }

    def show_key(self, value: Any) -> Json:
        fields = self.config.key
        values = zip(fields, value if len(fields) > 1 else (value,), strict=True)
        return {field: self.source.show(field, part) for field, part in values}

    def show_items(self, items: list[Item]) -> list[Json]:
        return [{**item._asdict(), "key": self.show_key(item.key)} for item in items]

    def merger(self, context: MergerContext, saved: bytes | None) -> Merger:
        return WindowMerger(self, context, saved)

    def cost(self) -> Cost:
        return Cost(self._empty.nbytes, "window and partition", self.guarantee())

    def render(self, message: Json) -> "RenderableType":
        from consumers.monitors.tables import window_table

        return window_table(message, self.config.weight)

    def _weighable(self, batch: Batch) -> tuple[Batch, list[Reject]]:
        field = self.config.weight
        if field is None:
            return batch, []
        numbers = batch.numbers(field)
        token = "usable", field, self.signed_weights
        usable = batch.derive(
            token, lambda: ~np.isnan(numbers) if self.signed_weights else numbers >= 0
        )
        kept = batch.keep((token, "rows"), lambda: usable)
        rejects = []
        for row in np.flatnonzero(~usable).tolist() if kept is not batch else ():
            value = printable(repr(batch.columns[field].value(row)), 60)
            cause = "negative" if numbers[row] < 0 else "not a number up to 2**53"
            rejects.append(Reject(batch.message[row], f'the weight "{field}" is {cause}: {value}'))
        return kept, rejects
