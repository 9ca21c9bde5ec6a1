"""The values that a config or a filter names, read as the stream's decoder would give them."""

import math
import re
from ipaddress import ip_address
from typing import Any

from consumers.core.errors import printable
from consumers.core.prefixes import Prefix, parse_prefix
from consumers.events.filters import conditions
from consumers.events.format import RecordFormat

_FRACTION = re.compile(r"-?[0-9]+\.[0-9]+")


class Choices:
    """The values and prefixes that one field may have. Its methods raise ValueError."""

    def __init__(self, field: str, source: RecordFormat) -> None:
        self._field, self._source = field, source
        self._cells: list[Any] = []
        self._prefixes: list[Prefix] = []

    def add(self, value: Any) -> None:
        if _is_prefix(value) and self._field not in self._source.context.fields:
            self.add_prefix(parse_prefix(value))
            self._cells.append(value)  # A field of text may hold these very characters.
        elif isinstance(value, str):
            self._cells.append(self.cell(value))
            if (info := self._source.describe(self._field)) and info.member:
                # A stored list may be as its producer wrote it.
                shown = self._source.show(self._field, self._cells[-1])
                self._cells += [value, shown.replace(" ", "_")]
        else:
            self._cells += self._source.equal_cells(self.cell(value))

    def add_prefix(self, prefix: Prefix) -> None:
        self.cell(str(prefix.network.network_address))  # Refused if the field has no addresses.
        self._prefixes.append(prefix)

    def condition(self) -> conditions.Condition:
        cells = {(type(cell), cell): cell for cell in self._cells}  # True is not 1.
        return conditions.among(self._field, list(cells.values()), self._prefixes)

    def number(self, value: Any) -> float | None:
        """None if the value suits the field, but is no number."""
        number = self.cell(value)
        if isinstance(number, str) and _FRACTION.fullmatch(number):
            return float(number)
        return number if isinstance(number, int | float) and not isinstance(number, bool) else None

    def cell(self, value: Any) -> Any:
        is_odd_number = isinstance(value, float) and not math.isfinite(value)
        if is_odd_number or not isinstance(value, str | int | float):
            raise ValueError(f"{printable(repr(value), 60)} is not text, a number or a boolean")
        parsed = self._source.parse(self._field, value)
        if parsed is None:
            raise ValueError(f"{value!r} stands for a missing field, which no value matches")
        return parsed


def _is_prefix(value: Any) -> bool:
    if not isinstance(value, str) or "/" not in value:
        return False
    try:
        ip_address(value.partition("/")[0])
    except ValueError:
        return False
    return True
