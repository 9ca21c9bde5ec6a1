"""What changed, as text."""

from collections.abc import Iterator
from zoneinfo import ZoneInfo

from consumers.core.errors import printable
from consumers.core.messages.explanations import Explanation
from consumers.core.messages.results import Interval
from consumers.core.rate_units import rate_text
from consumers.terminal.query import range_text, rate_with_margin


def lines(found: Explanation, zone: ZoneInfo) -> Iterator[str]:
    def rate(own: Interval) -> str:
        if own.lower < own.upper and not own.estimate:
            return f"under {rate_text(found.measure, own.upper)}"
        return rate_with_margin(found.measure, own)

    where = f" where {printable(found.where, 400)}" if found.where else ""
    yield f"{printable(found.measure)}{where}"
    yield range_text(found.window_start, found.window_end, zone)
    yield f"against {range_text(found.against_start, found.against_end, zone)}"
    yield f"{printable(found.summary, 400)}."
    said = None
    for cause in found.causes:
        if cause.summary != said:
            yield ""
            yield printable(said := cause.summary, 1000)
        yield f"  {rate(cause.before)} -> {rate(cause.after)}: {printable(cause.filter, 2000)}"
        if cause.mostly:
            yield f"    mostly {printable(cause.mostly, 1000)}"
