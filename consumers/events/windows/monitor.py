"""What window readers, window mergers and alert rules need of a monitor."""

from abc import abstractmethod
from collections.abc import Iterable

from consumers.core.input import Reject
from consumers.core.merger import Output
from consumers.core.messages.results import WindowResult
from consumers.core.monitor import Footprint, Monitor
from consumers.events.format import RecordFormat
from consumers.events.windows.partials import Span
from consumers.events.windows.summary import Summary
from consumers.formats.batch import Batch


class Windowed(Monitor):
    """A monitor that keeps a summary for each pane of event time."""

    format_type = RecordFormat
    source: RecordFormat
    window_ms: int
    pane_ms: int
    retention_ms: int
    uses_previous: bool = False  # Its results compare a window with the one before.
    urgent: bool = False  # Its open panes are sent at every chance, because an alert may wait.
    has_rates: bool = False  # Its summaries have a `counter`.
    rates_are_watched: bool = False  # Its watcher needs them in open windows, and stand-ins.

    @abstractmethod
    def fields(self) -> tuple[str, ...]:
        """The fields to decode."""

    @abstractmethod
    def new_summary(self, salt: int = 0) -> Summary:
        """`salt` must differ between summaries that will be merged, and be the same on replay."""

    @abstractmethod
    def load_summary(self, data: bytes) -> Summary: ...

    @abstractmethod
    def add(self, summary: Summary, batch: Batch) -> list[Reject]:
        """Count a pane's records. How the log is cut into batches must not matter."""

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

    def footprint(self, partitions: int, shards: int) -> Footprint:
        nbytes, open_panes = self.cost().nbytes, self.source.grace_ms // self.pane_ms + 2
        held = nbytes * open_panes * partitions
        # Merge loads one pane of every partition at a time, and holds its writes for a while.
        return Footprint(
            held, 2 * nbytes * partitions, held + nbytes * (self.retention_ms // self.pane_ms)
        )

    def outputs(self, key: str, result: WindowResult) -> Iterable[Output]:
        """The messages that publish a final result."""
        return [Output("estimates", key, result)]
