"""How alert rules follow a windowed monitor."""

from collections.abc import Callable
from typing import Protocol

from consumers.stages.merger import Json, Output
from consumers.windows.bodies import Span
from consumers.windows.summary import Summary


class Watcher(Protocol):
    """Deterministic, like the merger that calls it."""

    def on_window(
        self, summary: Summary, previous: Summary | None, span: Span, final: bool
    ) -> None:
        """An open window has grown, or a window is final. Final windows come in order."""

    def on_quiet(self, quiet_ms: int, now_ms: int) -> None:
        """The stream has had no usable record for this long; 0 while records flow."""

    def firing(self) -> list[Json]: ...

    def save(self) -> bytes: ...


WatcherFactory = Callable[[bytes | None, Callable[[Output], None]], Watcher]
