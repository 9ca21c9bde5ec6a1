"""Windowed results for a terminal."""

from rich import box
from rich.console import Group, RenderableType
from rich.padding import Padding
from rich.table import Table
from rich.text import Text

from consumers.errors import printable
from consumers.stages.merger import Json


def number(value: float) -> str:
    if abs(value) >= 1e13:
        return f"{value:.3e}"
    return f"{value:,.0f}" if abs(value) >= 1000 or value == int(value) else f"{value:.4g}"


def window_table(result: Json, weight: str | None) -> RenderableType:
    title = Text(result["monitor"], "bold")
    start, end = result["window_start"], result["window_end"]
    counts = f"{result['records']:,} records"
    if weight:
        counts += f", {number(result['total'])} {printable(weight)}"
    title.append(
        f"  {start} to {end[11:] if end[:10] == start[:10] else end}  {counts}", "not bold"
    )
    if not result["final"]:
        title.append("  so far", "yellow")
    if result.get("incomplete"):
        title.append("  incomplete", "red")
    parts = result.get("groups", [result])
    if any("samples" in part for part in parts):
        body = _samples(parts)
    elif "estimate" in result:
        body = _single(result)
    else:
        body = _estimates(parts)
    return Group(title, Padding(body, (0, 0, 0, 2), expand=False), *_notes(result))


def _single(result: Json) -> Text:
    line = f"{number(result['estimate'])}  ({number(result['lower'])} to {number(result['upper'])}"
    line += f", {100 * result['confidence']:.10g}% confidence)"
    return Text("  ".join([line, *(f"{name} {text}" for name, text in _extras(result).items())]))


def _extras(entry: Json) -> dict[str, str]:
    """What some kinds give beside an estimate and its bounds."""
    found: Json = {name: entry[name] for name in ("whole", "previous", "variance") if name in entry}
    found |= {name: entry[name]["estimate"] for name in ("new", "returning") if name in entry}
    return {name: number(value) for name, value in found.items()}


def _estimates(parts: list[Json]) -> RenderableType:
    rows = []
    for part in parts:
        for entry in part.get("items", [part]):
            figures = {name: number(entry[name]) for name in ("estimate", "lower", "upper")}
            if "confirmed" in part:
                figures["majority"] = "confirmed" if part["confirmed"] else "unconfirmed"
            rows.append((part.get("group", {}) | entry.get("key", {}), figures | _extras(entry)))
    if rows:
        return _table(rows)
    if parts and all(part.get("previous_total", 0) is None for part in parts):
        return Text("no earlier window to compare with")
    return Text("no majority" if parts and "confirmed" in parts[0] else "no keys")


def _samples(parts: list[Json]) -> RenderableType:
    """A line for each record: a flow has too many fields for a table."""
    lines = []
    for part in parts:
        for sample in part["samples"]:
            line = Text(sample["time"])
            for field, value in (part.get("group", {}) | sample["record"]).items():
                if value is not None:
                    line.append(f" {printable(field)}=", "dim").append(printable(value))
            lines.append(line)
    return Group(*lines) if lines else Text("no records")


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


def _notes(result: Json) -> list[Text]:
    if "overflow" not in result:
        return []
    records = result["overflow"]["records"]
    return [Text(f"  {records:,} records are in groups beyond max_groups", "yellow")]
