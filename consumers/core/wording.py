"""Shares and times as the live page, `top` and `replay` write them."""

from consumers.core.moments import local
from consumers.core.units import DAY, HOUR, MINUTE, SECOND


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
    """The reader's time of day, after the date if that is not the one of `today_ms`."""
    moment = local(time_ms)
    time = moment.time().isoformat("milliseconds" if time_ms % SECOND else "seconds")
    return time if moment.date() == local(today_ms).date() else f"{moment.date()} {time}"


def roughly(ms: float) -> str:
    for size, unit in ((DAY, "d"), (HOUR, "h"), (MINUTE, "m")):
        if ms >= 2 * size:
            return f"{ms // size:.0f}{unit}"
    return f"{max(ms, 0) / SECOND:.0f}s"


def lasting(seconds: float) -> str:
    """The two largest units, such as "4m 10s" or "2h 05m"."""
    minutes, rest = divmod(max(round(seconds), 0), 60)
    if minutes >= 60:
        return f"{minutes // 60}h {minutes % 60:02}m"
    return f"{minutes}m {rest:02}s" if minutes else f"{rest}s"
