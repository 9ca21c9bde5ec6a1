"""How alert rules follow a windowed monitor."""

from collections.abc import Callable
from typing import Protocol

from consumers.core.merger import Output
from consumers.core.messages.alerts import Alert
from consumers.events.windows.partials import Span
from consumers.events.windows.summary import Summary
from consumers.events.windows.watermarks import Watermarks


class Watcher(Protocol):
    """Deterministic, like the merger that calls it."""

    reads_rates: bool  # It needs true rates in open windows, and in windows with no records.

    def on_window(
        self, summary: Summary, previous: Summary | None, span: Span, *, final: bool, idle: bool
    ) -> None:
        """An open window has grown, or one is final. `idle` says that all partitions are."""

    def on_records(self, now_ms: int) -> None:
        """New records have come, if only late ones."""

    def on_heartbeat(self, now_ms: int, watermarks: Watermarks) -> None:
        """Ingest has been heard from."""

    def resolve_all(self) -> None:
        """The rules are gone."""

    def firing(self) -> list[Alert]: ...

    def save(self) -> bytes: ...


WatcherFactory = Callable[[bytes | None, Callable[[Output], None]], Watcher]
