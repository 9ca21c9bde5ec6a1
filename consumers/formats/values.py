"""What a field's value means, whichever way it is spelled. Each function raises ValueError."""

import base64
import json
import math
import re
import unicodedata
from collections.abc import Callable
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from decimal import Context, Decimal
from email.utils import parsedate_to_datetime
from ipaddress import IPv4Address, IPv6Address, ip_address
from typing import Any

from consumers.formats import protocols, schema
from consumers.formats.limits import MAX_KEY_BYTES, MAX_LIST_BYTES

LOCAL = 1 << 64  # Added to a time that has no offset.
# Collectors write "no time" as the epoch in their own zone.
FIRST_DATE_MS = 2 * 86_400_000
TCP_FLAGS = "FSRPAUEC"
NOT_UTF8 = 'is not UTF-8; save the file as UTF-8, or set the stream\'s "encoding", such as "cp1252"'
_FLAG_NAMES = ("FIN", "SYN", "RST", "PSH", "ACK", "URG", "ECE", "CWR")
_NUMBER = re.compile(r"[+-]?(\d{1,40}\.?\d{0,40}|\.\d{1,40})([eE][+-]?\d{1,3})?", re.ASCII)
_PLAIN_NUMBER = re.compile(r"-?(0|[1-9]\d{0,37})(\.\d{1,40})?", re.ASCII)
_WITH_SEPARATORS = re.compile(r"-?[0-9]{1,20}([,. \xa0\u202f][0-9]{1,9}){1,7}")
_ADDRESS_LIKE = re.compile(r"[0-9a-fA-F:.]{2,45}")
_BASE64_ADDRESS = re.compile(r"([A-Za-z0-9+/]{6}|[A-Za-z0-9+/]{22})==")
_YEAR_FIRST = re.compile(r"(\d{4})[/.](\d\d)[/.](\d\d)")
_COMPACT_DATE = re.compile(
    r"(197[1-9]|19[89]\d|20\d\d)(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])(\d{4}|\d{6}|\d{9})?", re.ASCII
)
_MAIL_DATE = re.compile(r"(\w{3}, )?\d\d? \w{3} \d{4} \d\d:\d\d:\d\d (GMT|[+-]\d{4})")
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_MONTH = rf"(?P<month>{'|'.join(_MONTHS)})[a-z]{{0,6}}\.?"
_DAY_FIRST = re.compile(rf"(?ai)(?P<day>\d\d?)[ -]{_MONTH}[ -](?P<year>\d{{4}}),?")
_MONTH_FIRST = re.compile(rf"(?ai){_MONTH} (?P<day>\d\d?),? (?P<year>\d{{4}}),?")
_EPOCH, _MS = datetime(1970, 1, 1, tzinfo=UTC), timedelta(milliseconds=1)
_EXACT = Context(prec=200)


class Cell(str):
    """Text from a CSV file, where nothing says whether it is a number."""


class NfdumpCell(Cell):
    """nfdump writes ICMP's type and code in place of a port. Elsewhere, 53.0 is port 53."""


def count(value: Any) -> int:
    if isinstance(value, str) and re.fullmatch(r"[1-9]\d{0,2}\.\d{3}", value):
        raise ValueError("may hold a thousands separator; write it without one")
    number = _number(value)
    if number is None or not 0 <= number < 2**64 or number != int(number):
        raise ValueError(f"is not a whole number from 0 to 2**64{advice_on_separators(value)}")
    return int(number)


def advice_on_separators(value: Any) -> str:
    """Advice to append to an error, if the value is a number with separators. Otherwise empty."""
    if isinstance(value, str) and _WITH_SEPARATORS.fullmatch(value):
        return ' (for CSV with separators, set the stream\'s decimal = "." or ",")'
    return ""


def port(value: Any) -> int:
    icmp = isinstance(value, NfdumpCell) and re.fullmatch(r"(\d{1,3})\.(\d{1,3})", value)
    if icmp and int(icmp[1]) < 256:
        return int(icmp[1]) * 256 + int(icmp[2])
    return count(value)


def protocol(value: Any) -> int:
    if isinstance(value, str) and _number(value) is None:
        name = unicodedata.normalize("NFKC", value).strip().removesuffix(".").lower()
        return protocols.NUMBERS.get(name, protocols.UNKNOWN)
    return count(value)


def tcp_flags(value: Any) -> int:
    if isinstance(value, list):
        names = {str(name).upper() for name in value} - {"NULL"}  # pmacct's word for a clear flag.
        if names.issubset(_FLAG_NAMES):
            return sum(1 << _FLAG_NAMES.index(name) for name in names)
    if isinstance(value, str) and not value.strip("." + TCP_FLAGS):
        return sum(1 << bit for bit, letter in enumerate(TCP_FLAGS) if letter in value)
    if isinstance(value, str) and re.fullmatch(r"0x[0-9a-fA-F]{1,4}", value):
        return int(value, 16)
    return count(value)


def seconds(value: Any) -> int:
    number = _number(value)
    if number is None or not 0 <= number < 10**11:
        raise ValueError("is not a number of seconds")
    return int(_EXACT.multiply(number, 1000))


def address(value: Any) -> IPv4Address | IPv6Address:
    if isinstance(value, list) and value:  # In ECS, any field may be a list.
        value = value[0]
    if isinstance(value, str) and _BASE64_ADDRESS.fullmatch(value):
        value = base64.b64decode(value)
    try:
        if isinstance(value, bytes):
            return ip_address(value)
        if isinstance(value, str) and len(value) < 100:
            return ip_address(value.strip().partition("%")[0])
    except ValueError:
        pass
    raise ValueError("is not an IP address")


def time(value: Any, pattern: str | None = None) -> int | None:
    """Epoch milliseconds, plus LOCAL if no offset is given; None for the ways to write no time."""
    if pattern:
        try:
            return _from_date(datetime.strptime(str(value).strip(), pattern))
        except (ValueError, re.error):
            raise ValueError(f'does not fit the stream\'s "time_format", {pattern}') from None
    number = _number(value)
    if isinstance(value, str | int) and (digits := _COMPACT_DATE.fullmatch(str(value).strip())):
        # As epoch times, these would fall before 1977 or after 2500.
        clock = (digits[4] or "").ljust(9, "0")
        if moment := _date(f"{digits[0][:8]}T{clock[:6]}.{clock[6:]}"):
            return _from_date(moment)
    elif number is not None and 0 <= number < 2**64:
        # The unit follows from the size, which is right for any date from 1974 to 5138.
        per_second = next((10**n for n in (0, 3, 6) if number < 10 ** (11 + n)), 10**9)
        return int(_EXACT.multiply(number, 1000)) // per_second or None
    if number is None and isinstance(value, str) and len(value) < 100:
        if value.startswith("0000-00-00"):
            return None
        if moment := _date(value.strip()):
            return _from_date(moment)
    raise ValueError(
        "is neither an epoch time nor an ISO 8601 date. For other dates set the stream's "
        '"time_format", such as "%d/%m/%Y %H:%M:%S"'
    )


def anything(value: Any) -> Any:
    """A value of an event, as a key or a weight. NaN is a missing value."""
    if isinstance(value, Cell) and _is_just_a_number(value):
        value = Decimal(value)
    if isinstance(value, float) and math.isnan(value):
        return None
    if isinstance(value, str):
        return _text(value)
    if isinstance(value, dict | list):
        raise ValueError("is an object or a list, not a single value")
    if isinstance(value, bool):
        return value
    if not (Decimal(value).is_finite() and -(2**127) < value < 2**127):
        raise ValueError("is not a finite number below 2**127")
    return math.floor(value) if value == math.floor(value) else float(value)


def custom(value: Any) -> Any:
    """A value of a collector's own field."""
    if isinstance(value, dict) or value == []:
        return None
    if isinstance(value, list):
        return _text(_compact(value))
    return anything(value)


def listed(value: Any) -> Any:
    """A list of numbers, in any spelling."""
    text = _compact(value) if isinstance(value, list) else value
    if isinstance(text, str) and len(text) > MAX_KEY_BYTES and text.isascii():
        if len(text) > MAX_LIST_BYTES:
            raise ValueError(f"is longer than the limit of {MAX_LIST_BYTES:,} bytes")
        return str(text)
    return custom(value)


def other_spellings(number: float) -> list[str]:
    """The cells that equal a fraction but stay text, such as 3.10 for 3.1."""
    shortest = f"{Decimal(repr(number)):f}"
    padded = (shortest + "0" * zeros for zeros in range(1, 40))
    return [*padded, *(f"{number:.{digits}g}" for digits in (16, 17))]


def _compact(members: list[Any]) -> str:
    return json.dumps(members, separators=(",", ":"), ensure_ascii=False, default=float)


def _is_just_a_number(cell: str) -> bool:
    """Whether the number gives the cell's digits back, or the cell is whole, such as 7.0."""
    if not _PLAIN_NUMBER.fullmatch(cell):
        return False
    if not cell.partition(".")[2].strip("0"):
        return True
    return not cell.endswith("0") and Decimal(repr(float(cell))) == Decimal(cell)


def _text(value: str) -> Any:
    try:
        size = len(value.encode())
    except UnicodeEncodeError:
        raise ValueError(NOT_UTF8) from None
    if size > MAX_KEY_BYTES:
        raise ValueError(f"is longer than the limit of {MAX_KEY_BYTES:,} bytes")
    if _ADDRESS_LIKE.fullmatch(value):
        with suppress(ValueError):
            return ip_address(value)
    return unicodedata.normalize("NFC", str(value))


def _number(value: Any) -> int | Decimal | None:
    if isinstance(value, str):
        return Decimal(value.strip()) if _NUMBER.fullmatch(value.strip()) else None
    if isinstance(value, float | Decimal):
        return Decimal(value) if Decimal(value).is_finite() else None
    return value if type(value) is int else None


def _from_date(moment: datetime) -> int | None:
    ms = (moment.replace(tzinfo=moment.tzinfo or UTC) - _EPOCH) // _MS
    return None if ms < FIRST_DATE_MS else ms + (0 if moment.tzinfo else LOCAL)


def _date(text: str) -> datetime | None:
    try:
        if _MAIL_DATE.fullmatch(text):
            return parsedate_to_datetime(text)
        if text[2:3] == "/" and text[3:6].isalpha():  # As in a web server's log.
            return datetime.strptime(text, "%d/%b/%Y:%H:%M:%S %z")
        if named := _DAY_FIRST.match(text) or _MONTH_FIRST.match(text):
            month = _MONTHS.index(named["month"].lower()) + 1
            text = f"{named['year']}-{month:02}-{named['day']:0>2}{text[named.end() :]}"
        text = re.sub(r" ?(UTC|GMT|Z)$", "Z", _YEAR_FIRST.sub(r"\1-\2-\3", text.upper()))
        return datetime.fromisoformat(re.sub(r" (?=[+-]\d\d)", "", text))
    except (ValueError, OverflowError):
        return None


READERS: dict[int, Callable[[Any], Any]] = {
    schema.COUNT: count,
    schema.IP: address,
    schema.PORT: port,
    schema.PROTO: protocol,
    schema.FLAGS: tcp_flags,
    schema.SECONDS: seconds,
    schema.ANY: anything,
    schema.CUSTOM: custom,
    schema.LIST: listed,
}
