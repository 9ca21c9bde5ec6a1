"""What the window reader and mergers need from a monitor."""

from abc import abstractmethod
from collections.abc import Iterable

from consumers.core.input import Reject
from consumers.core.merger import Output
from consumers.core.messages.results import WindowResult
from consumers.core.monitor import Footprint, Monitor
from consumers.events.format import RecordFormat
from consumers.events.rates import RateKeeper
from consumers.events.windows.partials import Span
from consumers.events.windows.summary import Summary
from consumers.formats.batch import Batch


class PaneMonitor(Monitor):
    """A monitor that keeps a summary for each pane of event time."""

    format_type = RecordFormat
    source: RecordFormat
    pane_ms: int
    window_ms: int  # How long after its start a pane still counts towards something.
    retention_ms: int
    sends_open_panes = True  # If not, merge gets each pane once, when it is sealed.
    flags_late_records = False  # If so, the time of a late record counts as a gap.

    @property
    def kept_ms(self) -> int:
        return max(super().kept_ms, self.retention_ms)

    @abstractmethod
    def fields(self) -> tuple[str, ...]:
        """The fields to decode."""

    def needed_fields(self) -> tuple[str, ...]:
        """Those that the config names, and which deserve a warning if no record has them."""
        return ()

    @abstractmethod
    def new_summary(self, salt: int = 0) -> Summary:
        """`salt` must differ between summaries that will be merged, and be the same on replay."""

    @abstractmethod
    def load_summary(self, data: bytes) -> Summary: ...

    @abstractmethod
    def add(self, summary: Summary, batch: Batch) -> list[Reject]:
        """Count a pane's records. How the log is cut into batches must not matter."""

    def footprint(self, partitions: int, shards: int) -> Footprint:
        nbytes, open_panes = self.cost().nbytes, self.source.grace_ms // self.pane_ms + 2
        held = nbytes * open_panes * partitions
        # Merge loads one pane of every partition at a time, and holds its writes for a while.
        return Footprint(
            held, 2 * nbytes * partitions, held + nbytes * (self.retention_ms // self.pane_ms)
        )


class ResultMonitor(PaneMonitor):
    """One that also makes a result of each window."""

    uses_previous: bool = False  # Its results compare a window with the one before.
    rates: RateKeeper | None = None

    @abstractmethod
    def result(
        self,
        summary: Summary,
        previous: Summary | None,
        span: Span,
        *,
        final: bool,
        top: int | None = None,
        all_groups: bool = False,
    ) -> WindowResult: ...

    def outputs(self, key: str, result: WindowResult) -> Iterable[Output]:
        """The messages that publish a final result."""
        return [Output("estimates", key, result)]
