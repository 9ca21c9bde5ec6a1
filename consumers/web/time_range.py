"""A question about the past, read from a query string."""

from collections.abc import Collection, Mapping
from typing import NamedTuple

from consumers.core.errors import printable, suggest
from consumers.core.moments import parse_end, parse_moment
from consumers.core.units import Duration, iso_time
from consumers.web.errors import HttpError

MOST = 1000  # Of items in a range, and of results in a page.


class TimeRange(NamedTuple):
    start_ms: int
    end_ms: int
    top: int | None = None
    limit: int | None = None

    def query(self) -> dict[str, str]:
        """For another worker, with times that do not depend on its clock."""
        counts = {"top": self.top, "limit": self.limit}
        times = {"start": iso_time(self.start_ms), "end": iso_time(self.end_ms)}
        return times | {name: str(count) for name, count in counts.items() if count}


def check_names(query: Mapping[str, str], known: Collection[str]) -> None:
    """A misspelt parameter would otherwise get the answer to another question."""
    seen = set()
    for name, _ in query.items():
        if name not in known:
            hint = suggest(name[:100], known) if known else "This route takes none."
            raise HttpError(400, f'unknown parameter "{printable(name)}". {hint}')
        if name in seen:
            raise HttpError(400, f'"{name}" is given twice')
        seen.add(name)


def read_time_range(query: Mapping[str, str], now_ms: int, max_range: Duration) -> TimeRange:
    if "start" not in query:
        raise HttpError(400, '"start" is required, such as start=-1h or start=2026-01-02T02:00Z')
    start_ms = _time("start", query["start"], now_ms)
    end_ms = _time("end", query.get("end", "now"), now_ms, query["start"])
    if start_ms >= end_ms:
        raise HttpError(
            400, f"start ({iso_time(start_ms)}) must be before end ({iso_time(end_ms)})"
        )
    if end_ms - start_ms > max_range:
        raise HttpError(400, f"the range is longer than {max_range}, the limit in [http] max_range")
    return TimeRange(start_ms, end_ms, _count("top", query), _count("limit", query))


def _time(name: str, text: str, now_ms: int, start: str | None = None) -> int:
    try:
        return parse_end(text, start, now_ms) if start else parse_moment(text, now_ms)
    except ValueError as error:
        raise HttpError(400, f'"{name}" {error}') from None


def _count(name: str, query: Mapping[str, str]) -> int | None:
    if (text := query.get(name)) is None:
        return None
    if not (text.isdecimal() and len(text) < 10 and 1 <= int(text) <= MOST):
        raise HttpError(400, f'"{name}" must be from 1 to {MOST}, not "{printable(text, 60)}"')
    return int(text)
