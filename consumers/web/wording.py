"""A monitor's numbers as the live page and `top` write them."""

from typing import Any, NamedTuple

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
