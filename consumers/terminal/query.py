"""An explorer's answer as text."""

from collections.abc import Iterator, Sequence
from typing import Any

from rich.cells import cell_len

from consumers.core.errors import printable
from consumers.core.messages.query import KeyedSum, QueryResult, Sum
from consumers.core.units import Duration, counted, epoch_ms, iso_time, with_prefix

_BARS = " ▁▂▃▄▅▆▇█"
_CHART_WIDTH = 40


def lines(result: QueryResult) -> Iterator[str]:
    where = f" where {printable(result.where, 400)}" if result.where else ""
    yield f"{printable(result.measure)}{where}"
    basis = f"{counted(result.rows, 'sampled row')}, {result.confidence:.0%} bounds"
    step = f", in steps of {Duration(result.step_seconds * 1000)}" if result.step_seconds else ""
    yield f"{printable(result.window_start)} to {printable(result.window_end)}{step}; {basis}"
    yield ""
    yield from _sums(result)
    if result.step_seconds and not result.by:
        yield ""
        yield from _steps(result, result.step_seconds)
    if result.records:
        yield ""
        names = list(result.records[0])
        yield from table([names, *(list(map(_text, r.values())) for r in result.records)], 1)


def _sums(result: QueryResult) -> Iterator[str]:
    seconds = (epoch_ms(result.window_end) - epoch_ms(result.window_start)) / 1000
    width = max(len(result.by), 1)
    named: list[tuple[list[str], Sum]] = [(_key(item), item) for item in result.items]
    others = [("other", result.other)] if result.other and result.other.estimate else []
    named += [
        ([name, *[""] * (width - 1)], own) for name, own in (*others, ("total", result.total))
    ]
    rows = [[*(result.by or [""]), result.measure, "bounds", "share", "average"]]
    charts = [""]
    for key, own in named:
        share = (
            f"{min(own.estimate / result.total.estimate, 1):.1%}" if result.total.estimate else ""
        )
        average = _rate(result.measure, own.estimate / seconds) if own.rows else ""
        rows.append(
            [*key, *_amounts(result.measure, own.estimate, own.lower, own.upper), share, average]
        )
        if own.series and result.step_seconds:
            values = [point[1] for point in own.series]
            rows[-1].append(_rate(result.measure, max(values) / result.step_seconds))
            charts.append(_chart(values))
    if len(charts) == 1:
        return table(rows, width)
    rows[0].append("peak")
    return (f"{a}  {b}".rstrip() for a, b in zip(table(rows, width), charts, strict=True))


def _steps(result: QueryResult, step_seconds: float) -> Iterator[str]:
    rows = [["time", result.measure, "bounds", "rate"]]
    for time_ms, *sums in result.total.series or ():
        rate = _rate(result.measure, sums[0] / step_seconds)
        rows.append([iso_time(time_ms), *_amounts(result.measure, *sums), rate])
    return table(rows, 1)


def _amounts(measure: str, estimate: float, lower: float, upper: float) -> tuple[str, str]:
    def amount(value: float) -> str:
        if measure == "bytes":
            return with_prefix(value, "B")
        return f"{value:,.0f}" if value >= 1000 else f"{value:.4g}"

    if lower == upper:
        return amount(estimate), "exact"
    return amount(estimate) if estimate else "?", f"{amount(lower)} to {amount(upper)}"


def _rate(measure: str, per_second: float) -> str:
    unit, scale = {"bytes": ("bps", 8), "packets": ("pps", 1)}.get(measure, ("/s", 1))
    return with_prefix(per_second * scale, unit).replace(" /", "/")


def _key(item: KeyedSum) -> list[str]:
    return [
        f"{_text(value)} ({item.labels[name]})" if name in item.labels else _text(value)
        for name, value in item.key.items()
    ]


def _text(value: Any) -> str:
    return "-" if value is None else str(value).lower() if isinstance(value, bool) else str(value)


def _chart(values: Sequence[float]) -> str:
    """Each character is the highest of the steps that it covers."""
    each = -(-len(values) // _CHART_WIDTH)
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
