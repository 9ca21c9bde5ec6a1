"""Numbers and times as the live page and `top` write them."""

from typing import Any, NamedTuple

from consumers.core.units import DAY, HOUR, MINUTE, SECOND, iso_time, with_prefix
from consumers.events.monitor import WindowMonitor

_RATES = {"bytes": (8, "bps"), "packets": (1, "pps")}


class Scale(NamedTuple):
    factor: float = 1
    unit: str = ""

    def __call__(self, value: float) -> str:
        value *= self.factor
        if self.unit in ("", "/s") and abs(value) < 1e6:
            whole = abs(value) >= 100 or value == int(value)
            return (f"{value:,.0f}" if whole else f"{value:.3g}") + self.unit
        if not self.unit and abs(value) >= 1e12:
            return f"{value:.2e}".replace("e+", "e")
        return with_prefix(value, self.unit)


def scale_of(monitor: WindowMonitor[Any], length_ms: int | None) -> Scale:
    """Weights as rates over `length_ms`, or as amounts where the length is not known."""
    weight = monitor.config.weight or ""
    if not monitor.sums_weights:
        return Scale()
    if length_ms is None:
        return Scale(1, "B" if weight == "bytes" else "")
    factor, unit = _RATES.get(weight, (1, "/s"))
    return Scale(factor * SECOND / length_ms, unit)


def margin(estimate: float, lower: float, upper: float) -> str:
    """The distance to the further bound."""
    if lower == upper:
        return "exact"
    share = max(upper - estimate, estimate - lower) / abs(estimate) if estimate else 10
    return f"±{percent(share)}".replace("±<", "<") if share < 10 else "wide"


def percent(share: float) -> str:
    if 0 < share < 0.001:
        return "<0.1%"
    return f"{share:.1%}" if share < 0.0995 else f"{share:.0%}"


def clock(time_ms: int, today_ms: int) -> str:
    """The time of day in UTC, after the date if that is not the one of `today_ms`."""
    day, _, time = iso_time(time_ms).rstrip("Z").partition("T")
    return time if time_ms // DAY == today_ms // DAY else f"{day} {time}"


def roughly(ms: float) -> str:
    for size, unit in ((DAY, "d"), (HOUR, "h"), (MINUTE, "m")):
        if ms >= 2 * size:
            return f"{ms // size:.0f}{unit}"
    return f"{max(ms, 0) / SECOND:.0f}s"
