"""An answer as CSV: plain for programs and Grafana, or the whole table for a spreadsheet."""

import csv
import io
from collections.abc import Iterable, Iterator
from typing import Any
from zoneinfo import ZoneInfo

from consumers.core.errors import printable
from consumers.core.messages.query import QueryResult, Sum
from consumers.core.messages.results import Interval
from consumers.core.moments import local
from consumers.core.rate_units import ANY, unit_of
from consumers.core.units import epoch_ms, iso_time

_FORMULA = "=", "+", "-", "@", "＝", "＋", "－", "＠"
_UTF8_MARK = "\ufeff"  # Without it, Excel reads the local code page.


def as_csv(result: QueryResult) -> str:
    """The sampled records if they were asked for. Else a line for each group, or each step."""
    return csv_text(_sums(result) if result.records is None else _records(result.records))


def as_spreadsheet(result: QueryResult, zone: ZoneInfo) -> str:
    """The records if they were asked for. Else each group, the others and the total."""
    lines = _table(result, zone)
    if result.records is not None:
        dated = [{"time": "", "timezone": zone.key} | record for record in result.records]
        lines = _records([own | {"time": _date(own["time"], zone)} for own in dated])
    return _UTF8_MARK + csv_text(lines, "\r\n")


def csv_text(lines: Iterable[list[Any]], ending: str = "\n") -> str:
    out = io.StringIO()
    writer = csv.writer(out, lineterminator=ending)
    writer.writerows([_cell(value) for value in line] for line in lines)
    return out.getvalue()


def _records(records: list[dict[str, Any]]) -> Iterator[list[Any]]:
    yield list(records[0]) if records else ["time"]
    yield from (list(record.values()) for record in records)


def _rate_of(measure: str) -> tuple[str, int]:
    unit = unit_of(measure)
    return "per_second" if unit is ANY else unit.symbol, unit.per_weight


def _sums(result: QueryResult) -> Iterator[list[Any]]:
    rate, scale = _rate_of(result.measure)
    lines: list[tuple[list[Any], Sum]] = [(list(i.key.values()), i) for i in result.items]
    lines = lines if result.by else [([], result.total)]
    columns = [*result.by, "estimate", "lower", "upper", rate]
    if result.step_seconds is None:
        yield [*columns, "rows"]
        for key, own in lines:
            speed = round(scale * own.estimate / result.seconds, 6)
            yield [*key, own.estimate, own.lower, own.upper, speed, own.rows]
        return
    yield ["time", *columns]
    for points in zip(*(own.series or () for _, own in lines), strict=True):
        for (key, _), (time_ms, *sums) in zip(lines, points, strict=True):
            speed = round(scale * sums[0] / result.seconds_of(time_ms), 6)
            yield [iso_time(time_ms), *key, *sums, speed]


def _table(result: QueryResult, zone: ZoneInfo) -> Iterator[list[Any]]:
    (rate, scale), measure = _rate_of(result.measure), result.measure
    named = [name for name in result.by if any(name in item.labels for item in result.items)]
    width = max(len(result.by), 1) + len(named)
    lines: list[tuple[list[Any], Sum]] = [
        ([*item.key.values(), *map(item.labels.get, named)], item) for item in result.items
    ]
    others = [("Other", result.other)] if result.other and result.other.estimate else []
    lines += [([n, *[None] * (width - 1)], own) for n, own in (*others, ("Total", result.total))]
    levels = ["p95", "peak"] if result.step_seconds else []
    figures = measure, *(f"{name}_{rate}" for name in ("average", *levels))
    yield [
        *("start", "end", "timezone", *(result.by or ["key"]), *(f"{n}_name" for n in named)),
        *(f"{name}{edge}" for name in figures for edge in ("", "_lower", "_upper")),
        "records" if result.exact else "sampled_rows",
        "complete",
    ]
    times = _date(result.window_start, zone), _date(result.window_end, zone), zone.key
    for key, own in lines:
        cells = [*_numbers(own, 1), *_numbers(own, scale / result.seconds)]
        cells += (cell for name in levels for cell in _numbers(getattr(own, name), scale))
        yield [*times, *key, *cells, own.rows, not result.shortfall]


def _numbers(own: Sum | Interval | None, factor: float) -> list[float | None]:
    """Whole where that loses little, since the decimal mark differs by country."""
    if own is None:
        return [None] * 3
    values = (factor * value for value in (own.estimate, own.lower, own.upper))
    return [round(x) if x >= 1000 or x == round(x) else float(f"{x:.4g}") for x in values]


def _date(time: str, zone: ZoneInfo) -> str:
    """A spreadsheet takes a time with a T or a zone for text."""
    return f"{local(epoch_ms(time), zone):%Y-%m-%d %H:%M:%S}"


def _cell(value: Any) -> Any:
    """Text that no spreadsheet takes for a formula, and no terminal for a command."""
    if not isinstance(value, str):
        return str(value).lower() if isinstance(value, bool) else value
    # Where the list separator is a semicolon, a spreadsheet starts a new cell after each.
    parts = printable(value, len(value)).split(";")
    return ";".join(f"'{p}" if p.lstrip(' "').startswith(_FORMULA) else p for p in parts)
