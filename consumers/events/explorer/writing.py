"""An answer as CSV, for spreadsheets and for Grafana."""

import csv
import io
from collections.abc import Iterable, Iterator
from typing import Any

from consumers.core.errors import printable
from consumers.core.messages.query import QueryResult, Sum
from consumers.core.units import epoch_ms, iso_time

_FORMULA = "=", "+", "-", "@", "＝", "＋", "－", "＠"
_RATES = {"bytes": ("bps", 8), "packets": ("pps", 1)}


def as_csv(result: QueryResult) -> str:
    """The sampled records if they were asked for. Else a line for each group, or each step."""
    return csv_text(_sums(result) if result.records is None else _records(result.records))


def csv_text(lines: Iterable[list[Any]]) -> str:
    out = io.StringIO()
    writer = csv.writer(out, lineterminator="\n")
    writer.writerows([_cell(value) for value in line] for line in lines)
    return out.getvalue()


def _records(records: list[dict[str, Any]]) -> Iterator[list[Any]]:
    yield list(records[0]) if records else ["time"]
    yield from (list(record.values()) for record in records)


def _sums(result: QueryResult) -> Iterator[list[Any]]:
    rate, scale = _RATES.get(result.measure, ("per_second", 1))
    lines: list[tuple[list[Any], Sum]] = [(list(i.key.values()), i) for i in result.items]
    lines = lines if result.by else [([], result.total)]
    columns = [*result.by, "estimate", "lower", "upper", rate]
    if result.step_seconds is None:
        seconds = (epoch_ms(result.window_end) - epoch_ms(result.window_start)) / 1000
        yield [*columns, "rows"]
        for key, own in lines:
            speed = round(scale * own.estimate / seconds, 6)
            yield [*key, own.estimate, own.lower, own.upper, speed, own.rows]
        return
    yield ["time", *columns]
    for points in zip(*(own.series or () for _, own in lines), strict=True):
        for (key, _), (time_ms, *sums) in zip(lines, points, strict=True):
            yield [iso_time(time_ms), *key, *sums, round(scale * sums[0] / result.step_seconds, 6)]


def _cell(value: Any) -> Any:
    """Text that no spreadsheet takes for a formula, and no terminal for a command."""
    if not isinstance(value, str):
        return str(value).lower() if isinstance(value, bool) else value
    # Where the list separator is a semicolon, a spreadsheet starts a new cell after each.
    parts = printable(value, len(value)).split(";")
    return ";".join(f"'{p}" if p.lstrip(' "').startswith(_FORMULA) else p for p in parts)
