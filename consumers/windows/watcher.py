"""How alert rules follow a windowed monitor."""

from collections.abc import Callable
from typing import Protocol

from consumers.stages.merger import Json, Output
from consumers.windows.bodies import Span
from consumers.windows.frontier import Frontier
from consumers.windows.summary import Summary


class Watcher(Protocol):
    """Deterministic, like the merger that calls it."""

    def on_window(
        self, summary: Summary, previous: Summary | None, span: Span, *, final: bool, idle: bool
    ) -> None:
        """An open window has grown, or one is final. `idle` says that all partitions are."""

    def on_records(self, now_ms: int) -> None:
        """New records have come, if only late ones."""

    def on_heartbeat(self, now_ms: int, frontier: Frontier) -> None:
        """Ingest has been heard from."""

    def firing(self) -> list[Json]: ...

    def save(self) -> bytes: ...


WatcherFactory = Callable[[bytes | None, Callable[[Output], None]], Watcher]
