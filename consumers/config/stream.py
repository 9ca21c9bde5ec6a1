"""[[streams]]: a topic and how to read it."""

from typing import Any
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

from consumers.config.section import Name, Section, TopicName, to_table
from consumers.units import MINUTE, Duration


class StreamConfig(Section, frozen=True, kw_only=True):
    name: Name
    topic: TopicName | None = None
    format: str = "goflow2"
    time: str | None = None
    timezone: str = "UTC"
    columns: tuple[str, ...] = ()
    grace: Duration | None = None
    idle: Duration | None = None
    max_future: Duration = Duration(10 * MINUTE)

    def __post_init__(self) -> None:
        try:
            ZoneInfo(self.timezone)
        except (ZoneInfoNotFoundError, ValueError, OSError):
            raise ValueError(
                f'unknown timezone "{self.timezone}"; use a name such as "Europe/Prague"'
            ) from None

    def identity(self) -> dict[str, Any]:
        """The keys that change what a record means. Changing one restarts the monitors."""
        timing = ("grace", "idle", "max_future")
        return {key: value for key, value in to_table(self).items() if key not in timing}
