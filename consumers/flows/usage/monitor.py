"""The `usage` kind."""

from functools import partial

from consumers.core.errors import ConfigError
from consumers.core.input import Reject
from consumers.core.merger import Merger, MergerContext
from consumers.core.monitor import Cost, Footprint
from consumers.core.units import DAY
from consumers.events.filters import Filter
from consumers.events.format import RecordFormat
from consumers.events.windows.monitor import PaneMonitor
from consumers.events.windows.reader import WindowReader
from consumers.events.windows.summary import Summary
from consumers.flows.format import Flows
from consumers.flows.usage import counter
from consumers.flows.usage.catalog import Catalog
from consumers.flows.usage.config import UsageConfig
from consumers.flows.usage.counter import CounterSetup, UsageCounter
from consumers.flows.usage.live import KEPT_MS
from consumers.flows.usage.merger import UsageMerger
from consumers.flows.usage.pane import PANE_MS, ROWS_PER_COLUMN, TALKER
from consumers.flows.usage.table import STEP_MS
from consumers.formats.batch import Batch

# For each series, with flows of up to five minutes.
_PANE_BYTES, _DAY_BYTES, _STORED_POINT_BYTES = 400, 21 * 301, 9
_DAYS_IN_MEMORY = 6  # While one is rolled up or reported on.


class UsageMonitor(PaneMonitor):
    config_type = UsageConfig
    reader_type = WindowReader
    adjustable = "full_above", "min_unusual", "networks_where", "max_series", "retention"
    question = "what each link and network of {stream} carries"
    raises_alerts = True
    sends_open_panes = False
    flags_late_records = True
    retention_ms = KEPT_MS  # The merger keeps a history of its own.
    config: UsageConfig
    source: Flows

    def __init__(self, config: UsageConfig, source: RecordFormat, *, alerts: bool = True) -> None:
        """Without alerts a pane is a whole step, which reads a long file much faster."""
        if not isinstance(source, Flows):
            raise ConfigError(f"usage needs a stream of flows, not of {source.stream.format}")
        super().__init__(config, source)
        self.window_ms = self.pane_ms = PANE_MS if alerts else STEP_MS
        where = config.networks_where.strip()
        self.catalog = Catalog(source.context, config.max_keys, where)
        self._setup = CounterSetup(self.catalog, self.pane_ms)
        self._billed = Filter(where, source) if where else None

    def fields(self) -> tuple[str, ...]:
        return (*counter.FIELDS, *(self._billed.fields if self._billed else ()))

    def new_summary(self, salt: int = 0) -> Summary:
        return Summary(UsageCounter(self._setup))

    def load_summary(self, data: bytes) -> Summary:
        return Summary.read(data, partial(UsageCounter, self._setup))

    def add(self, summary: Summary, batch: Batch) -> list[Reject]:
        summary.records += len(batch)
        summary.sketch.update(batch, self._billed.mask(batch) if self._billed else None)
        return []

    @property
    def card_form(self) -> None:
        return None

    def merger(self, context: MergerContext, saved: bytes | None) -> Merger:
        return UsageMerger(self, self.config, self.catalog, context, saved)

    def cost(self) -> Cost:
        sampled = 2 * int((self.catalog.speeds > 0).sum()) * ROWS_PER_COLUMN * TALKER.itemsize
        guarantee = f"exact sums for up to {self.config.max_series:,} series"
        nbytes = self.config.max_series * _PANE_BYTES + sampled
        return Cost(
            nbytes, "10 seconds and partition", f"{guarantee}; kept {self.config.retention}"
        )

    def footprint(self, partitions: int, shards: int) -> Footprint:
        ingest, merge, disk = super().footprint(partitions, shards)
        series, days = self.config.max_series, self.config.retention // DAY + 4
        history = series * days * (DAY // STEP_MS) * _STORED_POINT_BYTES
        return Footprint(ingest, merge + _DAYS_IN_MEMORY * series * _DAY_BYTES, disk + history)
