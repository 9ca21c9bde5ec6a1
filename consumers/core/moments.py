"""A moment as it is typed in a query."""

import re

from consumers.core.errors import printable
from consumers.core.units import DAY, Duration, epoch_ms

_LAST_MS = epoch_ms("9000-01-01")
_TIME_OF_DAY = re.compile(r"[0-9]{1,2}:[0-9]{2}(:[0-9]{2})?")


def parse_moment(text: str, now_ms: int) -> int:
    """Epoch milliseconds. The ValueError's message follows the parameter's name."""
    try:
        if 0 <= (ms := _read(text, now_ms)) <= _LAST_MS:
            return ms
    except (ValueError, OverflowError):
        pass
    raise ValueError(
        "must be a time such as 2026-01-02T03:30Z, seconds since 1970, -90m or now, "
        f'not "{printable(text, 60)}"'
    )


def _read(text: str, now_ms: int) -> int:
    if text == "now":
        return now_ms
    if text.startswith(("-", "now-")):
        return now_ms - Duration.parse(text.partition("-")[2][:100])
    if text.isdecimal():  # Grafana sends milliseconds.
        return int(text) * (1 if len(text) == 13 else 1000)
    if _TIME_OF_DAY.fullmatch(text):  # The last such time, in UTC.
        return now_ms - (now_ms - epoch_ms(f"1970-01-01T{'0' * (text[1] == ':')}{text}")) % DAY
    # A "+" that was not escaped in the URL arrives as a space.
    return epoch_ms(text[:11] + text[11:].replace(" ", "+"))
