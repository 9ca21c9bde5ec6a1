"""Decoded records as columns, with whatever monitors derive from them computed once."""

from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from typing import Any, TypeVar

import numpy as np

from consumers.formats.origin import Origin
from sketches.extension import (
    FLOAT,
    INTEGER,
    MAX_WEIGHT,
    MISSING,
    TEXT,
    Array,
    Column,
    helper,
    i64,
    kernel,
    u64,
)

T = TypeVar("T")
_ZERO, _DOT, _MINUS = b"0.-"


class Batch:
    """Records in log order. Several records may come from one message."""

    def __init__(self, columns: Mapping[str, Column], time_ms: Array, message: Array) -> None:
        self.columns = columns
        self.time_ms = time_ms
        self.message = message  # Each record's index in its Messages.
        self.origin: Origin | None = None  # Set by the reader.
        self._steps: tuple[Array | slice, ...] = ()  # How it was taken from the decoded batch.
        self._derived: dict[Hashable, Any] = {}

    def __len__(self) -> int:
        return len(self.time_ms)

    def derive(self, token: Hashable, compute: Callable[[], T]) -> T:
        """Compute a value once for all the monitors that ask with the same token."""
        if token not in self._derived:
            self._derived[token] = compute()
        derived: T = self._derived[token]
        return derived

    def take(self, rows: Array | slice) -> "Batch":
        """A column is copied only if a monitor reads it."""
        taken = Batch(_SelectedRows(self.columns, rows), self.time_ms[rows], self.message[rows])
        taken.origin, taken._steps = self.origin, (*self._steps, rows)
        return taken

    def ids(self) -> Array:
        """A hash of each record's place in the log: the same whenever it is read again."""
        assert self.origin
        return self._select_rows(self.origin.ids)

    def decode(self, fields: Sequence[str]) -> dict[str, Column]:
        """Fields that are too costly to decode for every record. Take a few records first."""
        assert self.origin
        rows = self._select_rows(np.arange(len(self.origin.message)))
        return self.origin.columns(rows, fields)

    def _select_rows(self, of_all: Array) -> Array:
        for rows in self._steps:
            of_all = of_all[rows]
        return of_all

    def numbers(self, field: str | None) -> Array:
        """A field as weights: 0 where it is missing, NaN where it is no number or beyond 2**53.

        With no field, each record weighs 1.
        """
        if field is None:
            return self.derive("ones", lambda: np.ones(len(self)))
        return self.derive(("numbers", field), lambda: _as_numbers(self.columns[field]))


class _SelectedRows(Mapping[str, Column]):
    def __init__(self, columns: Mapping[str, Column], rows: Array | slice) -> None:
        self._columns, self._rows = columns, rows
        self._taken: dict[str, Column] = {}

    def __getitem__(self, name: str) -> Column:
        if name not in self._taken:
            self._taken[name] = self._columns[name].take(self._rows)
        return self._taken[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._columns)

    def __len__(self) -> int:
        return len(self._columns)


def _as_numbers(column: Column) -> Array:
    floats = column.low.view(np.float64)
    numbers = _numeric_cells(column.tags, column.high, column.low, floats, column.data)
    for row in np.flatnonzero(np.isnan(numbers)).tolist():
        text = column.value(row)
        if isinstance(text, str):
            numbers[row] = _parse_number(text)
    return numbers


def _parse_number(text: str) -> float:
    try:
        number = float(text.replace("_", "?") or 0)
    except ValueError:
        return np.nan
    return number if abs(number) < MAX_WEIGHT else np.nan


@helper
def _short_decimal(data: Array, start: int, end: int) -> float:
    """Text such as -1250.50, or else NaN. Up to 15 digits, the quotient is rounded correctly."""
    negative = start < end and data[start] == _MINUS
    number = digits = scale = 0
    for at in range(start + negative, end):
        if data[at] == _DOT and not scale:
            scale = 1
        elif _ZERO <= data[at] <= _ZERO + 9 and digits < 15:
            number, digits, scale = number * 10 + i64(data[at]) - _ZERO, digits + 1, scale * 10
        else:
            return np.nan
    return (-number if negative else number) / max(scale, 1) if digits else np.nan


@kernel
def _numeric_cells(tags: Array, high: Array, low: Array, floats: Array, data: Array) -> Array:
    numbers = np.empty(len(tags))
    for row in range(len(tags)):
        whole = i64(low[row])
        if tags[row] == INTEGER and high[row] == u64(whole >> 63):
            numbers[row] = whole if -MAX_WEIGHT <= whole <= MAX_WEIGHT else np.nan
        elif tags[row] == FLOAT and abs(floats[row]) <= MAX_WEIGHT:
            numbers[row] = floats[row]
        elif tags[row] == TEXT:
            numbers[row] = _short_decimal(data, i64(high[row]), i64(high[row]) + whole)
        else:
            numbers[row] = 0.0 if tags[row] == MISSING else np.nan
    return numbers
