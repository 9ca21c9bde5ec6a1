"""The keys of the explorer's table."""

from typing import Annotated, Any

from msgspec import Meta

from consumers.core.monitor import MonitorConfig
from consumers.core.units import DAY, HOUR, Duration


class ExplorerConfig(MonitorConfig, frozen=True, kw_only=True):
    fields: Annotated[tuple[str, ...], Meta(max_length=64)] = ()
    more_fields: Annotated[tuple[str, ...], Meta(max_length=64)] = ()
    weights: Annotated[tuple[str, ...], Meta(max_length=4)] = ()
    truncate: (
        tuple[Annotated[int, Meta(ge=0, le=32)], Annotated[int, Meta(ge=0, le=128)]] | None
    ) = None
    size: Annotated[int, Meta(ge=16, le=32_768)] = 4096
    keep_minutes: Duration = Duration(DAY)
    keep_hours: Duration = Duration(30 * DAY)
    retention: Duration = Duration(400 * DAY)
    where: str | dict[str, Any] = {}  # noqa: RUF012 (msgspec copies it)

    def __post_init__(self) -> None:
        if self.retention < HOUR:
            raise ValueError('"retention" must be at least 1h')
        if len(set(self.weights)) < len(self.weights):
            raise ValueError('"weights" names a field twice')

    @property
    def kept_ms(self) -> tuple[int, int, int]:
        """How long minutes, hours and days are kept. None outlasts a coarser one."""
        hours_ms = min(max(self.keep_hours, self.keep_minutes), self.retention)
        return min(self.keep_minutes, hours_ms), hours_ms, int(self.retention)
