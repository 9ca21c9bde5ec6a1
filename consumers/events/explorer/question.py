"""A question to the explorer, read from the parameters that the API and the command share."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Self
from zoneinfo import ZoneInfo

from consumers.core.errors import UserError, printable
from consumers.core.moments import (
    UTC,
    parse_end,
    parse_moment,
    reader_zone,
    written_time,
    zone_named,
)
from consumers.core.units import HOUR, Duration, iso_time

MAX_TOP, MAX_ROWS, MAX_FIELDS = 1000, 10_000, 8
AUTO = 0  # A step that suits the range.
SUM, PEAK = "sum", "peak"
PARAMETERS = {
    "where": "A filter, such as: proto = udp and dst_addr in 192.0.2.0/24",
    "by": f"Up to {MAX_FIELDS} fields to group by, with commas. An address may have /24 or /24/48",
    "measure": "bytes (the default), packets or flows; for other events, a weight or records",
    "top": f"How many groups to list: 10 by default, {MAX_TOP} at most",
    "rank": "sum (the default), or peak to list the groups with the highest peaks",
    "start": "RFC 3339, seconds or milliseconds since 1970, 22:00, or -90m. By default, -1h",
    "end": "By default, now",
    "timezone": "Of times that name no zone, and of those in warnings. By default, UTC",
    "step": "A duration or auto: adds a series, a peak and a 95th percentile",
    "rows": f"Also list this many of the sampled records, heaviest first; {MAX_ROWS} at most",
}
COMPARISON_PARAMETERS = {
    "start": "Of the range to explain: RFC 3339, seconds since 1970, 22:00, or -15m",
    "end": "By default, now",
    "against": "Compare with so much earlier, such as 1d. By default, with the time just before",
    **{name: PARAMETERS[name] for name in ("where", "measure", "timezone")},
}


class QueryError(UserError):
    """A question that cannot be answered as it was put."""

    def __init__(
        self, message: str, parameter: str | None = None, position: int | None = None
    ) -> None:
        super().__init__(message)
        self.parameter, self.position = parameter, position


class Expired(QueryError):
    pass


@dataclass(frozen=True)
class Question:
    where: str = ""
    by: tuple[str, ...] = ()
    measure: str = ""
    top: int = 10
    start_ms: int | None = None  # None reaches to the first record, and to the last.
    end_ms: int | None = None
    step_ms: int | None = None
    rows: int = 0
    rank: str = SUM
    zone: ZoneInfo = UTC

    def parameters(self) -> dict[str, str]:
        """As `read` takes them, with times that do not depend on another worker's clock."""
        start, end = ("" if ms is None else iso_time(ms) for ms in (self.start_ms, self.end_ms))
        step = "auto" if self.step_ms == AUTO else str(Duration(self.step_ms or 0))
        return {
            "where": self.where,
            "by": ",".join(self.by),
            "measure": self.measure,
            "top": str(self.top),
            "rank": self.rank,
            "start": start,
            "end": end,
            "timezone": self.zone.key,
            "step": "" if self.step_ms is None else step,
            "rows": str(self.rows),
        }

    def until(self, now_ms: int) -> Self:
        """For a running service: by default the last hour, and never the future."""
        end_ms = now_ms if self.end_ms is None else min(self.end_ms, now_ms)
        start_ms = max(end_ms - HOUR, 0) if self.start_ms is None else self.start_ms
        if start_ms >= end_ms:
            problem = f"that range is in the future: it is now {written_time(now_ms, self.zone)}"
            raise QueryError(problem if end_ms else "that range is empty", "start")
        return replace(self, start_ms=start_ms, end_ms=end_ms)

    @staticmethod
    def read(parameters: Mapping[str, str], now_ms: int) -> "Question":
        """An empty parameter is an absent one, as forms and dashboards send them."""
        given = {name: text for name, text in parameters.items() if text.strip()}
        zone = zone_of(given.get("timezone"))
        start_ms = moment_of(given, "start", now_ms, zone)
        end_ms = moment_of(given, "end", now_ms, zone, start_ms)
        if start_ms is not None and end_ms is not None and start_ms >= end_ms:
            problem = "start ({}) must be before end ({})"
            times = (written_time(ms, zone) for ms in (start_ms, end_ms))
            raise QueryError(problem.format(*times), "start")
        if (rank := given.get("rank", SUM).strip()) not in (SUM, PEAK):
            raise QueryError(f'"rank" must be sum or peak, not "{printable(rank, 60)}"', "rank")
        if rank == PEAK:
            given.setdefault("step", "auto")
        by = tuple(dict.fromkeys(filter(None, map(str.strip, given.get("by", "").split(",")))))
        if len(by) > MAX_FIELDS:
            raise QueryError(f'"by" can name at most {MAX_FIELDS} fields', "by")
        return Question(
            given.get("where", ""),
            by,
            given.get("measure", "").strip(),
            _count(given, "top", 1, MAX_TOP, 10),
            start_ms,
            end_ms,
            _step(given["step"].strip()) if "step" in given else None,
            _count(given, "rows", 0, MAX_ROWS, 0),
            rank,
            zone,
        )


@dataclass(frozen=True)
class Comparison:
    question: Question
    against_ms: int | None = None

    @classmethod
    def read(cls, parameters: Mapping[str, str], now_ms: int) -> Self:
        """Raises QueryError."""
        asked = Question.read(parameters, now_ms)
        if asked.start_ms is None:
            raise QueryError('"start" is required, such as -15m or 2026-01-02T03:00Z', "start")
        text = parameters.get("against", "").strip()
        try:
            return cls(asked, int(Duration.parse(text[:40])) if text else None)
        except ValueError:
            problem = f'"against" must be a duration such as 1d, not "{printable(text, 60)}"'
            raise QueryError(problem, "against") from None

    def parameters(self) -> dict[str, str]:
        against = "" if self.against_ms is None else str(Duration(self.against_ms))
        given = self.question.parameters() | {"against": against}
        return {name: given[name] for name in COMPARISON_PARAMETERS}


def nothing_in_range(extent: tuple[int, int] | None, question: Question) -> QueryError:
    """It gives both ranges, since a time of day does not show which date it was taken for."""
    if extent is None:
        return QueryError("there are no records to ask about")
    held = " to ".join(written_time(ms, question.zone) for ms in extent)
    edges = ("starts", question.start_ms), ("ends", question.end_ms)
    asked = " and ".join(
        f"{edge} at {written_time(ms, question.zone)}" for edge, ms in edges if ms is not None
    )
    return QueryError(f"there are no records in that range: they are from {held}, but it {asked}")


def require_overlap(extent: tuple[int, int] | None, question: Question) -> tuple[int, int]:
    """Gives `extent`, which is that of some files' records, if the range has any part of it."""
    start_ms, end_ms = question.start_ms, question.end_ms
    if (
        extent is None
        or (start_ms is not None and start_ms >= extent[1])
        or (end_ms is not None and end_ms <= extent[0])
    ):
        raise nothing_in_range(extent, question)
    return extent


def zone_of(name: str | None) -> ZoneInfo:
    try:
        return zone_named(name.strip()) if name else reader_zone.get()
    except ValueError as error:
        raise QueryError(str(error), "timezone") from None


def moment_of(
    given: Mapping[str, str], name: str, now_ms: int, zone: ZoneInfo, after_ms: int | None = None
) -> int | None:
    """`after_ms` is the moment of the given start, if this is the end."""
    text = given.get(name, "").strip()
    try:
        if text and after_ms is not None and (start := given.get("start", "").strip()):
            return parse_end(text, start, now_ms, zone)
        return parse_moment(text, now_ms, zone, after_ms) if text else None
    except ValueError as error:
        raise QueryError(f'"{name}" {error}', name) from None


def _count(given: Mapping[str, str], name: str, least: int, most: int, usual: int) -> int:
    text = given.get(name, str(usual)).strip()
    if not (text.isdecimal() and len(text) < 10 and least <= int(text) <= most):
        problem = f'"{name}" must be from {least} to {most}, not "{printable(text, 60)}"'
        raise QueryError(problem, name)
    return int(text)


def _step(text: str) -> int:
    if text == "auto":
        return AUTO
    try:
        if step_ms := Duration.parse(f"{text[:40]}s" if text.isdecimal() else text[:40]):
            return int(step_ms)
    except ValueError:
        pass
    problem = f'"step" must be a duration such as 10s or 5m, or auto, not "{printable(text, 60)}"'
    raise QueryError(problem, "step")
