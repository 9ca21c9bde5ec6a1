"""A question to the explorer, read from the parameters that the API and the command share."""

from collections.abc import Mapping
from dataclasses import dataclass

from consumers.core.errors import UserError, printable
from consumers.core.moments import parse_moment
from consumers.core.units import Duration, iso_time

MAX_TOP, MAX_ROWS, MAX_FIELDS = 1000, 10_000, 8
AUTO = 0  # A step that suits the range.
PARAMETERS = {
    "where": "A filter, such as: proto = udp and dst_addr in 192.0.2.0/24",
    "by": f"Up to {MAX_FIELDS} fields to group by, with commas. An address may have /24 or /24/48",
    "measure": "bytes (the default), packets or flows; for other events, a weight or records",
    "top": f"How many groups to list: 10 by default, {MAX_TOP} at most",
    "start": "RFC 3339, seconds or milliseconds since 1970, 22:00, or -90m. By default, -1h",
    "end": "By default, now",
    "step": "A duration or auto: adds a series, in which records are spread over their duration",
    "rows": f"Also list this many of the sampled records, heaviest first; {MAX_ROWS} at most",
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

    @staticmethod
    def read(parameters: Mapping[str, str], now_ms: int) -> "Question":
        """An empty parameter is an absent one, as forms and dashboards send them."""
        given = {name: text for name, text in parameters.items() if text.strip()}
        start_ms, end_ms = (_time(given, name, now_ms) for name in ("start", "end"))
        if start_ms is not None and end_ms is not None and start_ms >= end_ms:
            problem = f"start ({iso_time(start_ms)}) must be before end ({iso_time(end_ms)})"
            raise QueryError(problem, "start")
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
        )


def _time(given: Mapping[str, str], name: str, now_ms: int) -> int | None:
    try:
        return parse_moment(given[name].strip(), now_ms) if name in given else None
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
