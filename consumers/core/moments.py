"""Moments as people type and read them, in their own time zone."""

import re
from contextvars import ContextVar
from datetime import datetime, time, timedelta
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

from consumers.core.errors import printable
from consumers.core.units import SECOND, Duration, epoch_ms, iso_time

UTC = ZoneInfo("UTC")
# Of whoever asked. A page sends its own with each request.
reader_zone = ContextVar("reader_zone", default=UTC)

_LAST_MS = epoch_ms("9000-01-01")
_TIME_OF_DAY = re.compile(r"[0-9]{1,2}:[0-9]{2}(:[0-9]{2})?")


def zone_named(name: str) -> ZoneInfo:
    """Raises ValueError."""
    try:
        return ZoneInfo(name)
    except (ZoneInfoNotFoundError, ValueError, OSError):
        problem = f'no time zone "{printable(name, 60)}". Give one such as Europe/Berlin'
        raise ValueError(problem) from None


def local(time_ms: int, zone: ZoneInfo | None = None) -> datetime:
    return datetime.fromisoformat(iso_time(time_ms)).astimezone(zone or reader_zone.get())


def written_time(time_ms: int, zone: ZoneInfo | None = None) -> str:
    """For a sentence or a table."""
    moment = local(time_ms, zone)
    return iso_time(time_ms) if moment.tzinfo is UTC else f"{moment:%Y-%m-%d %H:%M:%S %Z}"


def parse_moment(
    text: str, now_ms: int, zone: ZoneInfo | None = None, after_ms: int | None = None
) -> int:
    """Epoch milliseconds. The ValueError's message follows the parameter's name.

    A time of day is the last such time, or the next if that is not after `after_ms`. So 22:00 to
    06:00 is the night that is under way, or else the last one.
    """
    try:
        if 0 <= (ms := _read(text, now_ms, zone or reader_zone.get(), after_ms)) <= _LAST_MS:
            return ms
    except (ValueError, OverflowError):
        pass
    raise ValueError(
        "must be a time such as 2026-01-02T03:30Z, 22:00, seconds since 1970, -90m or now, "
        f'not "{printable(text, 60)}"'
    )


def parse_end(text: str, start: str | None, now_ms: int, zone: ZoneInfo | None = None) -> int:
    """The end of a range whose `start` is valid or absent. Raises as `parse_moment` does.

    A time of day is the first such time after the start, unless that counts back from the present:
    -7d to 06:00 ends this morning.
    """
    if not start:
        return parse_moment(text, now_ms, zone)
    start_ms = parse_moment(start, now_ms, zone)
    is_anchored = _TIME_OF_DAY.fullmatch(text) and not start.startswith(("-", "now"))
    return parse_moment(text, start_ms if is_anchored else now_ms, zone, start_ms)


def _read(text: str, now_ms: int, zone: ZoneInfo, after_ms: int | None) -> int:
    if text == "now":
        return now_ms
    if text.startswith(("-", "now-")):
        return now_ms - Duration.parse(text.partition("-")[2][:100])
    if text.isdecimal():  # Grafana sends milliseconds.
        return int(text) * (1 if len(text) == 13 else 1000)
    if _TIME_OF_DAY.fullmatch(text):
        of_day, today = (
            time.fromisoformat("0" * (text[1] == ":") + text),
            local(now_ms, zone).date(),
        )
        moments = (datetime.combine(today + timedelta(days), of_day, zone) for days in (-1, 0, 1))
        times_ms = [round(moment.timestamp()) * SECOND for moment in moments]
        last_ms = max(ms for ms in times_ms if ms <= now_ms)
        is_too_soon = after_ms is not None and last_ms <= after_ms
        return min(ms for ms in times_ms if ms > now_ms) if is_too_soon else last_ms
    # A "+" that was not escaped in the URL arrives as a space.
    moment = datetime.fromisoformat(text[:11] + text[11:].replace(" ", "+"))
    return epoch_ms(moment.replace(tzinfo=moment.tzinfo or zone).isoformat())
