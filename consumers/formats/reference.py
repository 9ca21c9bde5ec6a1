"""Decoding with library parsers: the fallback for scanners, and their reference in tests."""

import json
import re
from collections.abc import Iterator, Sequence
from decimal import Decimal
from typing import Any

from consumers.core.errors import printable
from consumers.formats import schema, values
from consumers.formats.limits import MAX_NESTING
from consumers.formats.schema import Slot, paths

Record = dict[str, Any]
Found = Iterator[Record | str]  # Each record of a message, or the reason why it is unreadable.

_JSON = json.JSONDecoder(parse_float=Decimal)
_GAP = re.compile(r"[ \t\r\n,\ufeff\x1e]*")
_NEXT_OBJECT = re.compile(r"\n(?=\{)")
_ABSENT = object()
_MAX_PARTS = 100_000
_TOO_DEEP = f"it is nested deeper than the limit of {MAX_NESTING} levels"


class WrongFormatError(ValueError):
    """The record is sound, but of another format."""


def json_records(message: bytes) -> Found:
    """One object, several in a row, or an array of them."""
    # Bytes that are not UTF-8 do no harm unless they are in a field that is read.
    text, at = message.decode("utf-8", "surrogateescape"), 0
    while (at := _GAP.match(text, at).end()) < len(text):  # type: ignore[union-attr]
        start = at
        try:
            value, at = _JSON.raw_decode(text, at)
        except (ValueError, ArithmeticError, RecursionError) as error:
            yield _json_problem(error, start, len(text))
            following = _NEXT_OBJECT.search(text, start)
            at = following.end() if following else len(text)
            continue
        brackets = text.count("{", start, at) + text.count("[", start, at)
        for record in value if isinstance(value, list) else [value]:
            if not isinstance(record, dict):
                yield "not a JSON object"
            else:
                yield _TOO_DEEP if brackets > MAX_NESTING and _is_too_deep(record) else record
        if not isinstance(value, dict | list):
            following = _NEXT_OBJECT.search(text, at)
            at = following.end() if following else len(text)


def _json_problem(error: Exception, start: int, size: int) -> str:
    if isinstance(error, RecursionError):
        return _TOO_DEEP
    if not isinstance(error, json.JSONDecodeError):
        return "not valid JSON: a number is too large"
    if error.pos >= size or error.msg.startswith("Unterminated"):
        return "not valid JSON: the record is cut off"
    return f"not valid JSON: {error.msg.removesuffix(' at')} at character {error.pos - start + 1}"


def _is_too_deep(record: Record) -> bool:
    level: list[Any] = [record]
    for _ in range(MAX_NESTING):
        inner = (v for item in level for v in (item.values() if isinstance(item, dict) else item))
        level = [value for value in inner if isinstance(value, dict | list)]
    return bool(level)


def split_prefixed(message: bytes) -> list[bytes]:
    """Nothing unless the lengths add up. A newline may follow each record."""
    for separator in (b"", b"\n"):
        parts: list[bytes] = []
        at = 0
        # An 8 and then a flow type is the first field of a record that has no prefix.
        while at < len(message) and (message[at] != 8 or message[at + 1 : at + 2] >= b"\x08"):
            size = next((n for n in (1, 2, 3) if message[at + n - 1 : at + n] < b"\x80"), 0)
            length = varint(message[at : at + size])
            if not length or len(parts) == _MAX_PARTS:
                break
            parts.append(message[at + size : at + size + length])
            at += size + length
            at += len(separator) if message.startswith(separator, at) else 0
        if at == len(message):
            return parts
    return []


def varint(data: bytes) -> int:
    return sum((byte & 127) << 7 * n for n, byte in enumerate(data))


def read_row(record: Record, slots: Sequence[Slot]) -> list[Any] | None:
    """A value for each slot that gives one; None for a marker. Raises ValueError."""
    row: list[Any] = []
    for kind, names, time_format in slots:
        if kind < schema.MARKER:
            row.append(_read_slot(record, kind, names, time_format))
        elif kind == schema.MARKER:
            if any(record.get(name) in ("purge_init", "purge_close") for name in names):
                return None
        elif kind == schema.EVIDENCE and not has_any(record, names):
            raise WrongFormatError("it has none of the fields of a flow")
    return row


def _read_slot(record: Record, kind: int, names: Sequence[str], time_format: str | None) -> Any:
    for name in names:
        for raw in _values_at(record, name):
            if raw is None or raw == "" or raw == b"":
                continue
            try:
                is_time = kind == schema.TIME
                value = values.time(raw, time_format) if is_time else values.READERS[kind](raw)
            except ValueError as error:
                shown = repr(raw[:80] if isinstance(raw, str | bytes) else raw)
                shown = str(raw) if isinstance(raw, Decimal) else shown
                raise ValueError(f'"{name}" {error}: {printable(shown, 60)}') from None
            if value is not None:
                return value
    return 0 if kind in schema.NUMERIC else None


def has_any(record: Record, names: Sequence[str]) -> bool:
    return any(_values_at(record, name) if "." in name else name in record for name in names)


def _values_at(record: Record, name: str) -> list[Any]:
    """What stands at each of the places that the name may mean."""
    found = []
    for path in paths(name):
        value: Any = record
        for key in path:
            value = value.get(key, _ABSENT) if isinstance(value, dict) else _ABSENT
        if value is not _ABSENT:
            found.append(value)
    return found
