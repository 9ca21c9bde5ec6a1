"""[[alerts]]: a rule. [alertmanager]: where to deliver what rules raise."""

import math
import re
from typing import Annotated, Literal
from urllib.parse import urlsplit

from msgspec import Meta

from consumers.core.config.section import Name, Section
from consumers.core.units import HOUR, Duration

CONDITIONS = ("above", "share_above", "rate_above", "utilisation_above", "deviation", "silent_for")
_PAGE_URL = re.compile(r"https?://([\w.-]+|\[[\da-fA-F:.]+\])(:\d{1,5})?(/[\w./~-]*)?")
Level = float | str  # A number, or a rate such as "1 Gbps".


class AlertConfig(Section, frozen=True, kw_only=True):
    name: Name
    monitor: str | None = None
    stream: str | None = None
    above: float | None = None
    share_above: Annotated[float, Meta(gt=0, lt=1)] | None = None
    rate_above: str | None = None
    utilisation_above: Annotated[float, Meta(gt=0, le=1)] | None = None
    deviation: Annotated[float, Meta(gt=0, le=100)] | None = None
    silent_for: Duration | None = None
    total: bool = False  # Judge the window's total, or each group's, in place of the keys.
    clear_below: Level | None = None
    fire_after: Duration = Duration(0)
    hold: Duration = Duration(0)
    min_total: Annotated[float, Meta(ge=0)] = 0
    direction: Literal["up", "down", "both"] = "up"
    learn: Annotated[int, Meta(ge=2, le=100_000)] = 30
    allow: tuple[str | int, ...] = ()
    thresholds: dict[str, Level] = {}  # noqa: RUF012 (msgspec copies it)
    severity: Name = "warning"

    def __post_init__(self) -> None:
        if sum(getattr(self, name) is not None for name in CONDITIONS) != 1:
            raise ValueError(f"give exactly one of {', '.join(CONDITIONS)}")
        if self.monitor is None and self.silent_for is None:
            raise ValueError('the key "monitor" is required')
        if self.monitor is None and self.total:
            raise ValueError('"total" needs a "monitor"')
        if self.monitor and self.stream:
            raise ValueError('give "monitor" or "stream", not both')
        if self.above is not None and not 0 <= self.above < math.inf:
            raise ValueError("above must be a number from 0 up")
        if self.silent_for == 0:
            raise ValueError("silent_for must be longer than 0s")
        unfit = {
            "silent_for": ("clear_below", "fire_after", "hold", "min_total", "thresholds"),
            "share_above": ("total",),
            "deviation": ("thresholds",),
        }
        for name in unfit.get(self.condition, ()):
            if getattr(self, name):
                raise ValueError(f"{name} does not go with {self.condition}")
        if self.deviation is None and (self.direction != "up" or self.learn != 30):
            raise ValueError("direction and learn go only with deviation")

    @property
    def condition(self) -> str:
        return next(name for name in CONDITIONS if getattr(self, name) is not None)


class AlertmanagerConfig(Section, frozen=True, kw_only=True):
    urls: tuple[str, ...] | str = ()  # In the environment, separated by commas.
    max_age: Duration = Duration(HOUR)  # Alerts about older windows are not sent.
    page_url: str = ""  # Where people open the page. By default, where other workers do.

    def __post_init__(self) -> None:
        if self.page_url and not _PAGE_URL.fullmatch(self.page_url):
            raise ValueError(
                'page_url must be a URL with no query or password, such as "https://flows.example.net"'
            )
        for url in map(urlsplit, self.targets):
            if url.scheme not in ("http", "https") or not url.hostname:
                raise ValueError('each of urls must be like "http://127.0.0.1:9093"')

    @property
    def targets(self) -> list[str]:
        urls = self.urls.split(",") if isinstance(self.urls, str) else self.urls
        return [url.strip().rstrip("/") for url in urls]
