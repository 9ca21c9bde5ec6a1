"""Windowed results for a terminal."""

from collections.abc import Sequence

from rich import box
from rich.console import Group, RenderableType
from rich.padding import Padding
from rich.table import Table
from rich.text import Text

from consumers.core.errors import printable
from consumers.core.messages.common import Json
from consumers.core.messages.results import Entry, Rate, Report, WindowResult
from consumers.core.messages.results import Group as ResultGroup
from consumers.core.units import with_prefix


def number(value: float) -> str:
    if abs(value) >= 1e13:
        return f"{value:.3e}"
    if abs(value) >= 1e6 or value == int(value):
        return f"{value:,.0f}"
    return f"{round(value, 2):,}" if abs(value) >= 100 else f"{value:.4g}"


def window_table(result: WindowResult, weight: str | None) -> RenderableType:
    title = Text(result.monitor, "bold")
    start, end = result.window_start, result.window_end
    counts = f"{result.records:,} records"
    if weight:
        counts += f", {number(result.total)} {printable(weight)}"
    if rates := _rates(result):
        counts += f", {', '.join(rates.values())}"
    title.append(
        f"  {start} to {end[11:] if end[:10] == start[:10] else end}  {counts}", "not bold"
    )
    if not result.final:
        title.append("  so far", "yellow")
    if result.incomplete:
        title.append("  incomplete", "red")
    parts = result.parts
    if any(part.samples is not None for part in parts):
        body = _samples(result)
    elif result.estimate is not None:
        body = _single(result)
    else:
        body = _estimates(result)
    return Group(title, Padding(body, (0, 0, 0, 2), expand=False), *_notes(result))


def _single(result: WindowResult) -> Text:
    estimate, lower, upper = map(number, next(result.readings())[1:4])
    sure = "" if result.confidence is None else f", {100 * result.confidence:.10g}% confidence"
    extras = (f"{name} {text}" for name, text in _extras(result).items())
    return Text("  ".join([f"{estimate}  ({lower} to {upper}{sure})", *extras]))


def _extras(entry: Entry | Report) -> dict[str, str]:
    """What some kinds give beside an estimate and its bounds."""
    if isinstance(entry, Entry):
        found = {"whole": entry.whole, "previous": entry.previous}
    else:
        found = {"variance": entry.variance}
        if entry.new and entry.returning:
            found |= {"new": entry.new.estimate, "returning": entry.returning.estimate}
    extras = {name: number(value) for name, value in found.items() if value is not None}
    if sampling := entry.sampling if isinstance(entry, Entry) else entry.total_sampling:
        extras["with sampling"] = f"{number(sampling.lower)} to {number(sampling.upper)}"
    # A window's own rates are in its title.
    return extras if isinstance(entry, WindowResult) else extras | _rates(entry)


def _rates(rated: Entry | Rate | Report) -> dict[str, str]:
    found = ("rate", rated.bps, "bps"), ("packet rate", rated.pps, "pps")
    return {name: with_prefix(rate, unit) for name, rate, unit in found if rate is not None}


def _named(key: Json, names: dict[str, str] | None) -> Json:
    return key | {field: f"{key[field]} ({name})" for field, name in (names or {}).items()}


def _estimates(result: WindowResult) -> RenderableType:
    rows, parts = [], result.parts
    for part in parts:
        entries: Sequence[Entry | Report] = [part] if part.items is None else part.items
        for entry in entries if not result.error else ():
            bounds = {"estimate": entry.estimate, "lower": entry.lower, "upper": entry.upper}
            figures = {name: number(value or 0) for name, value in bounds.items()}
            if part.confirmed is not None:
                figures["majority"] = "confirmed" if part.confirmed else "unconfirmed"
            key = _named(entry.key, entry.names) if isinstance(entry, Entry) else {}
            rows.append((_group_of(part) | key, figures | _extras(entry)))
        # A long flow has a rate in windows that hold none of its records.
        listed = [item.key for item in part.items or ()]
        for rate in (part.rates or ()) if part.items is not None else ():
            if rate.key not in listed:
                rows.append((_group_of(part) | _named(rate.key, rate.names), _rates(rate)))
    if rows:
        return _table(rows)
    if parts and all(part.previous_total is None for part in parts):
        return Text("no earlier window to compare with")
    if result.error:
        return Text(f"the monitor failed: {printable(result.error)}", "red")
    return Text("no majority" if parts and parts[0].confirmed is not None else "no keys")


def _samples(result: WindowResult) -> RenderableType:
    """A line for each record: a flow has too many fields for a table."""
    lines = []
    for part in result.parts:
        for sample in part.samples or ():
            line = Text(sample.time)
            for field, value in (_group_of(part) | sample.record).items():
                if value is not None:
                    line.append(f" {printable(field)}=", "dim").append(printable(value))
            lines.append(line)
    return Group(*lines) if lines else Text("no records")


def _group_of(part: Report) -> Json:
    return _named(part.group, part.names) if isinstance(part, ResultGroup) else {}


def _table(rows: list[tuple[Json, dict[str, str]]]) -> Table:
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    fields, headings = (dict.fromkeys(name for row in rows for name in row[at]) for at in (0, 1))
    for field in fields:
        table.add_column(Text(printable(field)), overflow="fold")
    for heading in headings:
        table.add_column(heading, justify="right", no_wrap=True)
    for key, figures in rows:
        cells = (Text("-" if key[field] is None else printable(key[field])) for field in fields)
        table.add_row(*cells, *(figures.get(heading, "") for heading in headings))
    return table


def _notes(result: WindowResult) -> list[Text]:
    if not result.overflow:
        return []
    records = result.overflow.records
    return [Text(f"  {records:,} records are in groups beyond max_groups", "yellow")]
