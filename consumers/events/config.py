"""The keys that every windowed kind has."""

from typing import Annotated, Any

from msgspec import Meta

from consumers.core.config.section import Probability
from consumers.core.monitor import MonitorConfig
from consumers.core.units import MINUTE, Duration

Top = Annotated[int, Meta(ge=1, le=1000)]
DEFAULT_DELTA = 0.05
_MAX_STEPS = 3600


class WindowConfig(MonitorConfig, frozen=True, kw_only=True):
    key: tuple[str, ...] = ()
    weight: str | None = None
    window: Duration = Duration(MINUTE)
    step: Duration | None = None
    retention: Duration | None = None
    epsilon: Probability | None = None
    delta: Probability = DEFAULT_DELTA
    prorate: bool = False
    where: str | dict[str, Any] = {}  # noqa: RUF012 (msgspec copies it)
    group_by: tuple[str, ...] = ()
    max_groups: Annotated[int, Meta(ge=1, le=1000)] | None = None

    def __post_init__(self) -> None:
        step = self.window if self.step is None else self.step
        if min(self.window, step) < 100:
            raise ValueError("window and step must be at least 100ms")
        if self.window % step:
            raise ValueError(f"window ({self.window}) must be a whole multiple of step ({step})")
        if self.window // step > _MAX_STEPS:
            raise ValueError(f"a window can hold at most {_MAX_STEPS} steps; use a longer step")
        if len({*self.key, *self.group_by}) < len(self.key) + len(self.group_by):
            raise ValueError(
                f"{'key with group_by' if self.group_by else 'key'} names a field twice"
            )
        if self.max_groups and not self.group_by:
            raise ValueError('"max_groups" needs "group_by"')
        if self.prorate and not self.weight:
            raise ValueError('"prorate" needs a "weight"')
