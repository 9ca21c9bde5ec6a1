"""What is asked of the usage series, as the API and the command take it."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import datetime
from typing import Self
from zoneinfo import ZoneInfo

from consumers.core.errors import printable
from consumers.core.units import SECOND, iso_time
from consumers.events.explorer.question import QueryError, moment_of, zone_of
from consumers.flows.usage.catalog import LINK, NETWORK, Catalog
from consumers.flows.usage.table import STEP_MS

SUBJECT = {
    "by": "network or link. By default, network if the config names any",
    "network": "Only this network",
    "router": "Only the links of this router",
    "interface": "Only the links with this name",
}
RANGE = {
    "month": "A calendar month, such as 2026-01",
    "start": "With `end`, in place of a month",
    "end": "By default, now",
    "timezone": "Of the month, and of times that name no zone. By default, UTC",
}


@dataclass(frozen=True)
class UsageQuestion:
    by: str = ""
    names: tuple[tuple[str, str], ...] = ()  # That a key must have.
    start_ms: int | None = None  # None for all that is kept.
    end_ms: int | None = None
    zone: ZoneInfo = ZoneInfo("UTC")  # noqa: RUF009 (it is immutable)

    @classmethod
    def read(cls, given: Mapping[str, str], now_ms: int) -> Self:
        """Raises QueryError."""
        names = tuple((name, given[name]) for name in list(SUBJECT)[1:] if given.get(name))
        kinds = {"network" if name == "network" else "link" for name, _ in names}
        kinds |= {given["by"]} if given.get("by") else set()
        if not kinds <= {"network", "link"}:
            raise QueryError(
                f'"by" must be network or link, not "{printable(given["by"], 60)}"', "by"
            )
        if len(kinds) > 1:
            raise QueryError("ask about networks or about links, not both", "by")
        zone = zone_of(given.get("timezone") or "UTC")
        if month := given.get("month"):
            if given.get("start") or given.get("end"):
                raise QueryError('give "month", or "start" and "end", not both', "month")
            return cls("".join(kinds), names, *_month(month, zone), zone)
        start_ms = moment_of(given, "start", now_ms, zone)
        end_ms = moment_of(given, "end", now_ms, zone, start_ms)
        if start_ms is not None and start_ms >= (now_ms if end_ms is None else end_ms):
            raise QueryError('"start" must be before the end', "start")
        start_ms = start_ms and start_ms // STEP_MS * STEP_MS
        end_ms = end_ms and -(-end_ms // STEP_MS) * STEP_MS
        return cls("".join(kinds), names, start_ms, end_ms, zone)

    def parameters(self) -> dict[str, str]:
        """With times that do not depend on another worker's clock."""
        edges = {"start": self.start_ms, "end": self.end_ms}
        times = {name: iso_time(ms) for name, ms in edges.items() if ms is not None}
        return {"by": self.by, **dict(self.names), **times, "timezone": self.zone.key}

    def kind(self, catalog: Catalog) -> bytes:
        is_network = self.by == "network" if self.by else bool(catalog.context.networks)
        return NETWORK if is_network else LINK

    def matches(self, key: bytes, catalog: Catalog) -> bool:
        if not (key.startswith(self.kind(catalog)) and catalog.is_shown(key)):
            return False
        return not self.names or set(self.names) <= catalog.subject(key).key.items()


def this_month(now_ms: int, zone: ZoneInfo) -> tuple[int, int]:
    return _month(f"{datetime.fromtimestamp(now_ms / SECOND, zone):%Y-%m}", zone)


def _month(text: str, zone: ZoneInfo) -> tuple[int, int]:
    if not (found := re.fullmatch(r"([2-8][0-9]{3})-(0[1-9]|1[0-2])", text)):
        raise QueryError(f'"month" must be such as 2026-01, not "{printable(text, 60)}"', "month")
    number = 12 * int(found[1]) + int(found[2]) - 1
    first, last = (datetime(n // 12, n % 12 + 1, 1, tzinfo=zone) for n in (number, number + 1))
    return round(first.timestamp()) * SECOND, round(last.timestamp()) * SECOND
