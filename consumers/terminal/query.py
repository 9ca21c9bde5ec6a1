"""An explorer's answer as text."""

from collections.abc import Iterator, Sequence
from typing import Any
from zoneinfo import ZoneInfo

from rich.cells import cell_len

from consumers.core.errors import printable
from consumers.core.messages.query import AT_LEAST, KeyedSum, QueryResult, Sum
from consumers.core.messages.results import Interval
from consumers.core.moments import UTC, written_time
from consumers.core.rate_units import rate_text
from consumers.core.units import Duration, counted, epoch_ms, with_prefix
from consumers.core.wording import margin

_BARS = " ▁▂▃▄▅▆▇█"
_CHART_WIDTH = 40


def lines(result: QueryResult, zone: ZoneInfo = UTC) -> Iterator[str]:
    where = f" where {printable(result.where, 400)}" if result.where else ""
    yield f"{printable(result.measure)}{where}"
    basis = f"{counted(result.rows, 'sampled row')}, {result.confidence:.0%} bounds"
    basis = counted(result.rows, "record") if result.exact else basis
    step = f", in steps of {Duration(result.step_seconds * 1000)}" if result.step_seconds else ""
    yield f"{range_text(result.window_start, result.window_end, zone)}{step}; {basis}"
    if result.complete_until:
        last = written_time(epoch_ms(result.complete_until), zone)
        yield f"Records may yet come for the time after {last}."
    yield ""
    yield from _sums(result)
    if result.total.series and not result.by:
        yield ""
        yield from _steps(result, zone)
    if result.records:
        yield ""
        dated = [r | {"time": written_time(epoch_ms(r["time"]), zone)} for r in result.records]
        yield from table([list(dated[0]), *(list(map(_text, r.values())) for r in dated)], 1)


def range_text(start: str, end: str, zone: ZoneInfo) -> str:
    return " to ".join(written_time(epoch_ms(time), zone) for time in (start, end))


def _sums(result: QueryResult) -> Iterator[str]:
    width = max(len(result.by), 1)
    named: list[tuple[list[str], Sum]] = [(_key(item), item) for item in result.items]
    others = [("other", result.other)] if result.other and result.other.estimate else []
    named += [
        ([name, *[""] * (width - 1)], own) for name, own in (*others, ("total", result.total))
    ]
    titles = {"p95": "95th pct", "peak": f"peak {Duration((result.peak_step_seconds or 0) * 1000)}"}
    levels = [name for name in titles if any(getattr(own, name) for _, own in named)]
    rows = [[*(result.by or [""]), result.measure, "bounds", "share", "average"]]
    rows[0] += (titles[name] for name in levels)
    charts = [""]
    for key, own in named:
        share = (
            f"{min(own.estimate / result.total.estimate, 1):.1%}" if result.total.estimate else ""
        )
        average = rate_text(result.measure, own.estimate / result.seconds) if own.rows else ""
        rows.append([*key, *_amounts(result, own.estimate, own.lower, own.upper), share, average])
        rows[-1] += (_level(result.measure, getattr(own, name)) for name in levels)
        charts.append(_chart([sums[0] / result.seconds_of(ms) for ms, *sums in own.series or ()]))
    return (f"{a}  {b}".rstrip() for a, b in zip(table(rows, width), charts, strict=True))


def _steps(result: QueryResult, zone: ZoneInfo) -> Iterator[str]:
    rows = [["time", result.measure, "bounds", "rate"]]
    for time_ms, estimate, lower, upper in result.total.series or ():
        rate = rate_text(result.measure, estimate / result.seconds_of(time_ms))
        amounts = _amounts(result, estimate, lower, upper, result.shortfall_of(time_ms))
        rows.append([written_time(time_ms, zone), *amounts, rate])
    return table(rows, 1)


def _amounts(
    result: QueryResult, estimate: float, lower: float, upper: float, said: str | None = None
) -> tuple[str, str]:
    def amount(value: float) -> str:
        if result.measure == "bytes":
            return with_prefix(value, "B")
        return f"{value:,.0f}" if value >= 1000 else f"{value:.4g}"

    said = result.shortfall if said is None else said
    if lower == upper:
        return (
            ("?", "unknown")
            if said == AT_LEAST and not estimate
            else (amount(estimate), said or "exact")
        )
    bounds = f"{amount(lower)} to {amount(upper)}"
    return amount(estimate) if estimate else "?", f"{bounds}, {said}" if said else bounds


def _level(measure: str, level: Interval | None) -> str:
    return "?" if level is None else rate_with_margin(measure, level)


def rate_with_margin(measure: str, rate: Interval) -> str:
    """The least margin is rounded up, since a bare "<0.1%" after a rate reads as a share."""
    error = margin(rate.estimate, rate.lower, rate.upper) if rate.lower < rate.upper else ""
    return f"{rate_text(measure, rate.estimate)} {error.replace('<', '±')}".rstrip()


def _key(item: KeyedSum) -> list[str]:
    return [
        f"{_text(value)} ({item.labels[name]})" if name in item.labels else _text(value)
        for name, value in item.key.items()
    ]


def _text(value: Any) -> str:
    return "-" if value is None else str(value).lower() if isinstance(value, bool) else str(value)


def _chart(values: Sequence[float]) -> str:
    """Each character is the highest of the steps that it covers."""
    each = -(-len(values) // _CHART_WIDTH) or 1
    peaks = [max(values[at : at + each]) for at in range(0, len(values), each)]
    return "".join(_BARS[-int(-8 * peak // (max(peaks) or 1))] for peak in peaks)


def table(rows: Sequence[Sequence[str]], left: int) -> Iterator[str]:
    """The first `left` columns are text, and the others are aligned right."""
    shown = [[printable(cell, 120) for cell in row] for row in rows]
    widths = [max(map(cell_len, column)) for column in zip(*shown, strict=True)]
    for row in shown:
        gaps = (" " * (width - cell_len(cell)) for cell, width in zip(row, widths, strict=True))
        cells = enumerate(zip(row, gaps, strict=True))
        yield "  ".join(c + gap if at < left else gap + c for at, (c, gap) in cells).rstrip()
