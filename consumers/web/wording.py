"""A monitor's numbers as the live page and `top` write them."""

from typing import Any, NamedTuple

from consumers.core.messages.results import Entry, Rate, Report
from consumers.core.units import SECOND, with_prefix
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


def rate_unit(monitor: WindowMonitor[Any], result: Report) -> str | None:
    """bps or pps, if the result has the true rate of the monitor's weight."""
    _, unit = _RATES.get(monitor.config.weight or "", (1, None))
    return unit if unit and monitor.sums_weights and getattr(result, unit) is not None else None


def other_rate(rated: Entry | Rate | Report, unit: str) -> str:
    rate, other = (rated.pps, "pps") if unit == "bps" else (rated.bps, "bps")
    return "" if rate is None else with_prefix(rate, other)
