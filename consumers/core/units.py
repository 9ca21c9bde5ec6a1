"""Durations, times and sizes as people write them."""

import re
import time
from datetime import UTC, datetime, timedelta
from fractions import Fraction
from typing import Self

SECOND, MINUTE, HOUR, DAY = 1000, 60_000, 3_600_000, 86_400_000
LAST_MS = 253_402_300_799_000  # The last second of the year 9999, where dates end.
_UNITS = {"w": 7 * DAY, "d": DAY, "h": HOUR, "m": MINUTE, "s": SECOND, "ms": 1}
_PART = r"(\d+(?:\.\d+)?) ?(ms|[wdhms]) ?"
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_LONGEST = 100 * 366 * DAY


class Duration(int):
    """Milliseconds, written in a config as "500ms", "10s", "1m30s", "2h" or "7d"."""

    @classmethod
    def parse(cls, text: object) -> Self:
        if not isinstance(text, str) or not re.fullmatch(f"(?:{_PART})+", text.strip()):
            raise ValueError(f'expected a duration such as "10s", "5m" or "1h", got {text!r}')
        ms = sum(Fraction(number) * _UNITS[unit] for number, unit in re.findall(_PART, text))
        if ms > _LONGEST:
            raise ValueError(f"{text!r} is more than 100 years")
        return cls(ms)

    def __str__(self) -> str:
        for unit, size in _UNITS.items():
            if unit != "w" and self % size == 0 and self >= size:
                return f"{self // size}{unit}"
        return "0s"


def now_ms() -> int:
    return time.time_ns() // 1_000_000


def iso_time(ms: int) -> str:
    """RFC 3339 in UTC, with a fraction only where there is one."""
    moment = _EPOCH + timedelta(milliseconds=int(ms))
    return moment.isoformat(timespec="milliseconds" if ms % 1000 else "seconds")[:-6] + "Z"


def epoch_ms(text: str) -> int:
    """The inverse of `iso_time`. A time without an offset is UTC."""
    moment = datetime.fromisoformat(text)
    return (moment.replace(tzinfo=moment.tzinfo or UTC) - _EPOCH) // timedelta(milliseconds=1)


def with_prefix(value: float, unit: str = "") -> str:
    """Three significant digits and a decimal prefix: 1.25 GB, 20 kpps."""
    for prefix in ("", "k", "M", "G", "T", "P", "E"):
        if abs(value) < 999.5:
            return f"{value:.3g} {prefix}{unit}".rstrip()
        value /= 1000
    return f"{value * 1e21:.3g} {unit}".rstrip()


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
