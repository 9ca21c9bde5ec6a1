"""A usage report as text."""

from collections.abc import Iterator

from consumers.core.errors import printable
from consumers.core.messages.usage import UsageItem, UsageReport, Volume
from consumers.core.units import with_prefix
from consumers.core.wording import percent
from consumers.terminal.query import table

_HEADINGS = "total", "average", "95th pct", "peak", "sampling", "whole"
_OF_LINKS = "of speed", "a month", "full on"
_TWICE = "* Some of these flows were exported at two places, so they may be counted twice."


def lines(report: UsageReport) -> Iterator[str]:
    yield f"{printable(report.window_start)} to {printable(report.window_end)}, in steps of 5m"
    if not report.items:
        return
    names, is_link = list(report.items[0].key), "router" in report.items[0].key
    rows = [[*names, "", *_HEADINGS, *_OF_LINKS * is_link]]
    for item in report.items:
        for direction, volume in ("in", item.inbound), ("out", item.outbound):
            key = [value * (direction == "in") for value in item.key.values()]
            rows.append([*key, direction, *_cells(item, volume)][: len(rows[0])])
    yield ""
    yield from table(rows, len(names) + 1)
    if any(v.maybe_counted_twice for item in report.items for v in (item.inbound, item.outbound)):
        yield from ("", _TWICE)


def _cells(item: UsageItem, volume: Volume) -> list[str]:
    rates, growth = (volume.average_bps, volume.p95_bps, volume.peak_bps), volume.growth_per_month
    return [
        "*" * volume.maybe_counted_twice + with_prefix(volume.bytes, "B"),
        *(with_prefix(bps, "bps") for bps in rates),
        f"±{percent(volume.p95_error)}".replace("±<", "<") if volume.p95_error else "",
        "100%" if item.coverage == 1 else f"{int(1000 * item.coverage) / 10}%",
        percent(volume.p95_bps / item.speed_bps) if item.speed_bps else "",
        "" if growth is None else f"{growth:+.1%}",
        volume.full_on or "",
    ]
