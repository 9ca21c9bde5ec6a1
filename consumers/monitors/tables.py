"""Windowed results for a terminal."""

from rich import box
from rich.console import Group, RenderableType
from rich.padding import Padding
from rich.table import Table
from rich.text import Text

from consumers.errors import printable
from consumers.monitors.readings import readings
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
    rows = list(readings(result))
    if len(rows) == 1 and not rows[0].key:
        line = f"  {number(rows[0].estimate)}  ({number(rows[0].lower)} to {number(rows[0].upper)}"
        line += f", {result['confidence']:.0%} confidence)" if "confidence" in result else ")"
        if "variance" in result:
            line += f"  variance {number(result['variance'])}"
        return Group(title, Text(line))
    if not rows:
        return Group(title, Text("  no keys"))
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    fields = list(dict.fromkeys(field for row in rows for field in row.key))
    for field in fields:
        table.add_column(Text(printable(field)), overflow="fold")
    for heading in ("estimate", "lower", "upper"):
        table.add_column(heading, justify="right", no_wrap=True)
    for row in rows:
        cells = (Text(printable(row.key.get(field, ""))) for field in fields)
        table.add_row(*cells, *map(number, (row.estimate, row.lower, row.upper)))
    return Group(title, Padding(table, (0, 0, 0, 2), expand=False))
