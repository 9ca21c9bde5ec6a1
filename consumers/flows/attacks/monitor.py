"""The `attacks` kind."""

from consumers.core.errors import ConfigError
from consumers.core.input import Reject
from consumers.core.merger import Merger, MergerContext
from consumers.core.monitor import Cost, Footprint
from consumers.core.units import SECOND, with_prefix
from consumers.events.filters import Filter
from consumers.events.format import RecordFormat
from consumers.events.windows.monitor import PaneMonitor
from consumers.events.windows.reader import WindowReader
from consumers.events.windows.summary import Summary
from consumers.flows.attacks import sample
from consumers.flows.attacks.config import AttacksConfig, Floors
from consumers.flows.attacks.history import KEPT_PANES, PANE_MS, PAST_ROWS
from consumers.flows.attacks.merger import AttackMerger
from consumers.flows.attacks.rows import ROW
from consumers.flows.attacks.sample import FlowSample
from consumers.flows.attacks.traffic import load_of
from consumers.flows.attacks.watcher import Look
from consumers.flows.format import Flows
from consumers.formats.batch import Batch

_ROWS_AT_FLOOR = 200  # In one pane, of a flood that just reaches the lowest floor.


class AttacksMonitor(PaneMonitor):
    config_type = AttacksConfig
    reader_type = WindowReader
    adjustable = (
        "min_bps",
        "min_pps",
        "min_sources",
        "quiet_for",
        "ignore",
        "networks",
        "page_surges_above",
        "keep_incidents",
        "incidents_per_day",
    )
    question = "who is under attack in {stream}"
    window_ms = pane_ms = PANE_MS
    retention_ms = 2 * PANE_MS  # The merger keeps a history of its own.
    raises_alerts = True
    config: AttacksConfig
    source: Flows

    def __init__(self, config: AttacksConfig, source: RecordFormat) -> None:
        if not isinstance(source, Flows):
            raise ConfigError(f"attacks needs a stream of flows, not of {source.stream.format}")
        super().__init__(config, source)
        self._floors = Floors(config, source.context)
        self._ignored = Filter(config.ignore, source) if config.ignore.strip() else None
        lowest = self._floors.lowest
        least_load = min(load_of(lowest.bps, 0), load_of(0, lowest.pps))
        self._least_weight = least_load * PANE_MS / SECOND / _ROWS_AT_FLOOR

    @property
    def kept_ms(self) -> int:
        return max(super().kept_ms, int(self.config.keep_incidents))

    def fields(self) -> tuple[str, ...]:
        return (*sample.FIELDS, *(self._ignored.fields if self._ignored else ()))

    def new_summary(self, salt: int = 0) -> Summary:
        return Summary(FlowSample(self._least_weight))

    def load_summary(self, data: bytes) -> Summary:
        return Summary.from_bytes(data, FlowSample)  # type: ignore[arg-type]

    def add(self, summary: Summary, batch: Batch) -> list[Reject]:
        summary.records += len(batch)
        summary.sketch.update(batch, self._ignored.mask(batch) if self._ignored else None)
        return []

    @property
    def card_form(self) -> None:
        return None

    def merger(
        self, context: MergerContext, saved: bytes | None, on_look: Look | None = None
    ) -> Merger:
        return AttackMerger(
            self, self.config, self._floors, self.source.context, context, saved, on_look
        )

    def cost(self) -> Cost:
        bps, pps, _ = self._floors.lowest
        nbytes = int(sample.ROWS.sum()) * ROW.itemsize + 8 * sample.SOURCES * len(sample.ROWS)
        floors = f"{with_prefix(bps, 'bps')} or {with_prefix(pps, 'pps')}"
        return Cost(nbytes, "10 seconds and partition", f"alerts on floods from {floors}")

    def footprint(self, partitions: int, shards: int) -> Footprint:
        ingest, merge, disk = super().footprint(partitions, shards)
        rows = KEPT_PANES * int(sample.MERGED_ROWS.sum()) + PAST_ROWS
        return Footprint(ingest, merge + 3 * rows * ROW.itemsize, disk + rows * ROW.itemsize)
