"""Numbers, addresses and times from text. The first result says whether the text was one."""

from typing import Any

from consumers.formats.scan.characters import COLON, DOT, MINUS, PLUS, SPACE, ZERO
from consumers.formats.scan.native import (
    byte_at,
    digit_bits,
    dot_bits,
    hex_bits,
    inline,
    lowest_bit,
    routine,
    swap_bytes,
    word_at,
    zero_bits,
)
from consumers.formats.values import FIRST_DATE_MS
from sketches.extension import IPV4_MAPPED, Array, i64, u64

_T, _Z = b"TZ"


@inline
def count_digits(data: Array, at: int) -> Any:
    """How many digits start here, up to 32."""
    return lowest_bit(~digit_bits(data, at))


@inline
def _few_digits(data: Array, at: int, length: int) -> Any:
    """The value of one to eight digits, summed pairwise within a word."""
    word = (word_at(data, at) & u64(0x0F0F0F0F0F0F0F0F)) << u64(64 - 8 * length)
    word = (word * u64(2561)) >> u64(8) & u64(0x00FF00FF00FF00FF)
    word = (word * u64(6553601)) >> u64(16) & u64(0x0000FFFF0000FFFF)
    return (word * u64(42949672960001)) >> u64(32)


@inline
def digits(data: Array, at: int, length: int) -> Any:
    """The value of 1 to 19 digits."""
    step = ((length - 1) & 7) + 1
    value = _few_digits(data, at, step)
    while step < length:
        value = value * u64(100_000_000) + _few_digits(data, at + step, 8)
        step += 8
    return value


@inline
def ipv4(data: Array, start: int, end: int) -> tuple[bool, Any]:
    if not 7 <= end - start <= 15:
        return False, u64(0)
    one = u64(1)
    past = one << u64(end - start)
    numerals, dots = digit_bits(data, start) & (past - one), dot_bits(data, start) & (past - one)
    firsts, pairs = dots << one | one, numerals & numerals >> one
    # Another character, an octet of no digits or of four, or a zero in front.
    faults = (numerals | dots) ^ (past - one) | firsts & ~numerals | pairs & pairs >> u64(2)
    faults |= firsts & pairs & zero_bits(data, start)
    value, at, stops = u64(0), 0, dots | past
    for _ in range(4):
        stop = lowest_bit(stops)
        places = (word_at(data, start + at) << u64(8 * (3 - stop + at) & 63)) & u64(0x0F0F0F)
        octet = (places & u64(15)) * u64(100)
        octet += ((places >> u64(8)) * u64(2561)) >> u64(8) & u64(255)
        faults |= octet >> u64(8)
        value, at, stops = value << u64(8) | octet, stop + 1, stops & (stops - one)
    return (faults == 0) & (start + at == end + 1), value


@inline
def _hex_group(data: Array, at: int, length: int) -> Any:
    """The value of one to four hexadecimal digits."""
    word = word_at(data, at)
    nibbles = (word & u64(0x0F0F0F0F)) + (word >> u64(6) & u64(0x01010101)) * u64(9)
    nibbles = swap_bytes(nibbles) >> u64(64 - 8 * length & 63)
    nibbles = (nibbles | nibbles >> u64(4)) & u64(0x00FF00FF)
    return i64((nibbles | nibbles >> u64(8)) & u64(0xFFFF))


@routine
def _ipv6(data: Array, at: int, end: int) -> tuple[bool, Any, Any]:
    high = low = head_high = head_low = u64(0)
    groups, gap = 0, -1
    if end - at >= 2 and byte_at(data, at) == COLON and byte_at(data, at + 1) == COLON:
        at, gap = at + 2, 0
    while at < end and groups < 8:
        length = min(lowest_bit(~hex_bits(data, at)), end - at, 4)
        first, at, group, width = at, at + length, _hex_group(data, at, length), 16
        valid = at > first
        if at < end and byte_at(data, at) == DOT:
            valid, tail = ipv4(data, first, end)
            at, group, width = end, i64(tail), 32
        high, low = high << u64(width) | low >> u64(64 - width), low << u64(width) | u64(group)
        groups += width >> 4
        if not valid or (at < end and (byte_at(data, at) != COLON or at + 1 == end)):
            return False, high, low
        at += 1
        if at < end and byte_at(data, at) == COLON and gap < 0:
            at, gap, head_high, head_low, high, low = at + 1, groups, high, low, u64(0), u64(0)
    if gap > 4:
        shift = u64(128 - 16 * min(gap, 7))
        head_high, head_low = head_high << shift | head_low >> (u64(64) - shift), head_low << shift
    elif gap > 0:
        head_high, head_low = head_low << u64(64 - 16 * gap), u64(0)
    return at >= end and (groups == 8 if gap < 0 else groups < 8), high | head_high, low | head_low


@inline
def address(data: Array, start: int, end: int) -> tuple[bool, Any, Any]:
    """Accepts exactly what `ipaddress` does, apart from zones."""
    valid, value = ipv4(data, start, end)
    if valid:
        return True, u64(0), value | u64(IPV4_MAPPED)
    return _ipv6(data, start, end)


@inline
def epoch_ms(number: Any) -> Any:
    if number >= u64(10**17):
        return number // u64(1_000_000)
    if number >= u64(10**14):
        return number // u64(1000)
    return number if number >= u64(10**11) else number * u64(1000)


@routine
def thousandths(data: Array, at: int, end: int) -> tuple[int, int]:
    """The fraction that starts here, if one does, and where it ends."""
    length = min(count_digits(data, at + 1), end - at - 1)
    if length < 1 or byte_at(data, at) != DOT:
        return 0, at
    scale = 100 if length == 1 else 10 if length == 2 else 1
    return i64(_few_digits(data, at + 1, min(length, 3))) * scale, at + 1 + length


@inline
def _pair(data: Array, at: int) -> Any:
    return byte_at(data, at) * 10 + byte_at(data, at + 1) - 11 * ZERO


@inline
def _day_number(year: int, month: int, day: int) -> tuple[bool, int]:
    """Whether there is such a day, and how many days after 1970-01-01 it is."""
    leap = (year % 4 == 0) & ((year % 100 != 0) | (year % 400 == 0))
    last_day = 28 + leap if month == 2 else 30 + ((month + (month >> 3)) & 1)
    valid = (year > 0) & (month >= 1) & (month <= 12) & (day >= 1) & (day <= last_day)
    # Years start in March here, which puts the leap day last.
    year -= month < 3
    days = year * 365 + year // 4 - year // 100 + year // 400 - 719469
    return valid, days + (153 * ((month + 9) % 12) + 2) // 5 + day


@routine
def compact_date(data: Array, at: int, length: int) -> int:
    """Digits that spell YYYYMMDD[hhmm[ss[fff]]], in ms. 0 if they do not, and -1 if nearly."""
    year = _pair(data, at) * 100 + _pair(data, at + 2)
    month, day = _pair(data, at + 4), _pair(data, at + 6)
    if not (1971 <= year <= 2099 and 1 <= month <= 12 and 1 <= day <= 31):
        return 0
    hour = _pair(data, at + 8) if length > 8 else 0
    minute = _pair(data, at + 10) if length > 8 else 0
    second = _pair(data, at + 12) if length > 12 else 0
    fraction = i64(_few_digits(data, at + 14, 3)) if length > 14 else 0
    valid, days = _day_number(year, month, day)
    valid &= (hour < 24) & (minute < 60) & (second < 60)
    return (((days * 24 + hour) * 60 + minute) * 60 + second) * 1000 + fraction if valid else -1


@routine
def iso_date(data: Array, at: int, end: int) -> tuple[bool, Any, Any]:
    """Whether it is YYYY-MM-DDThh:mm:ss with an optional fraction and offset; is it local; ms."""
    year = _pair(data, at) * 100 + _pair(data, at + 2)
    month, day, hour = _pair(data, at + 5), _pair(data, at + 8), _pair(data, at + 11)
    minute, second = _pair(data, at + 14), _pair(data, at + 17)
    valid = (end - at >= 19) & (digit_bits(data, at) & u64(0x7FFFF) == u64(0b1101101101101101111))
    valid &= (byte_at(data, at + 4) == MINUS) & (byte_at(data, at + 7) == MINUS)
    valid &= (byte_at(data, at + 10) == _T) | (byte_at(data, at + 10) == SPACE)
    valid &= (byte_at(data, at + 13) == COLON) & (byte_at(data, at + 16) == COLON)
    if valid and year == 0 and month == 0 and day == 0:
        return True, u64(0), u64(0)
    is_day, days = _day_number(year, month, day)
    valid &= is_day & (hour < 24) & (minute < 60) & (second < 60)
    fraction, at = thousandths(data, at + 19, end)
    sign, left = byte_at(data, at), end - at
    if left == 5 or left == 6:
        valid &= ((sign == PLUS) | (sign == MINUS)) & (count_digits(data, at + 1) >= 2)
        valid &= (count_digits(data, end - 2) >= 2) & ((left == 5) | (byte_at(data, at + 3) == 58))
        hours, minutes = _pair(data, at + 1), _pair(data, end - 2)
        valid &= (hours < 24) & (minutes < 60)
        minute += (hours * 60 + minutes) * (1 if sign == MINUS else -1)
    else:
        valid &= (left == 0) | ((left == 1) & (sign == _Z))
    ms = (((days * 24 + hour) * 60 + minute) * 60 + second) * 1000 + fraction
    return valid, u64(left == 0), u64(ms if ms >= FIRST_DATE_MS else 0)
