"""[[streams]]: a topic and how to read it."""

from datetime import datetime
from ipaddress import ip_network
from typing import Annotated, Any, Literal
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

from msgspec import Meta

from consumers.core.config.section import Name, Section, TopicName, to_table
from consumers.core.errors import printable
from consumers.core.units import MINUTE, Duration

_Rate = Annotated[int, Meta(ge=1, le=2**32)]
_Theirs = Annotated[str, Meta(min_length=1, max_length=200)]
Rates = _Rate | dict[str, _Rate]  # For all exporters, or for each prefix.


class StreamConfig(Section, frozen=True, kw_only=True):
    name: Name
    topic: TopicName | None = None
    format: str = "auto"
    time: str | None = None
    time_format: str | None = None
    timezone: str = "UTC"
    default_time: datetime | None = None
    fields: dict[str, _Theirs | Annotated[tuple[_Theirs, ...], Meta(min_length=1)]] | None = None
    schema: str | None = None
    schema_registry: str | dict[str, str] | None = None  # A URL, or the client's settings.
    columns: tuple[str, ...] = ()
    decimal: Literal[".", ","] | None = None
    encoding: str | None = None
    default_sampling_rate: Rates | None = None
    override_sampling_rate: Rates | None = None
    flush: Duration | None = None
    where: str | None = None
    grace: Duration | None = None
    idle: Duration | None = None
    max_future: Duration = Duration(10 * MINUTE)
    start: str = "earliest"

    def __post_init__(self) -> None:
        try:
            _ = self.start_age_ms
        except ValueError:
            raise ValueError(
                f'start is "{printable(self.start)}"; use "earliest", "latest" or an age '
                'such as "15m"'
            ) from None
        try:
            ZoneInfo(self.timezone)
        except (ZoneInfoNotFoundError, ValueError, OSError):
            raise ValueError(
                f'unknown timezone "{self.timezone}"; use a name such as "Europe/Prague"'
            ) from None
        try:
            "".encode(self.encoding or "utf-8")
        except (LookupError, ValueError):
            raise ValueError(
                f'unknown encoding "{self.encoding}"; use a name such as "cp1252"'
            ) from None
        if self.schema and self.schema_registry:
            raise ValueError('set "schema" or "schema_registry", not both')
        if self.default_time and self.default_time_ms <= 0:
            raise ValueError("default_time must be after 1970-01-01T00:00:00Z")
        for rates in (self.default_sampling_rate, self.override_sampling_rate):
            for prefix in rates if isinstance(rates, dict) else ():
                try:
                    ip_network(prefix)
                except ValueError:
                    raise ValueError(
                        f'"{printable(prefix)}" is no address or prefix such as "192.0.2.0/24"'
                    ) from None

    @property
    def default_time_ms(self) -> int:
        if self.default_time is None:
            return 0
        zone = self.default_time.tzinfo or ZoneInfo(self.timezone)
        return round(self.default_time.replace(tzinfo=zone).timestamp() * 1000)

    @property
    def start_age_ms(self) -> int | None:
        """How far back a new consumer group starts. None for all the way."""
        named = {"earliest": None, "latest": 0}
        return named[self.start] if self.start in named else int(Duration.parse(self.start))

    def identity(self) -> dict[str, Any]:
        """The keys that change what a record means. They are part of each monitor's id."""
        others = ("grace", "idle", "max_future", "encoding", "start", "schema", "schema_registry")
        return {key: value for key, value in to_table(self).items() if key not in others}
