"""The `where` table of a monitor: which records it counts."""

import math
import re
from collections import defaultdict
from ipaddress import IPv4Network, IPv6Network, ip_address, ip_network
from typing import Any

import msgspec
import numpy as np

from consumers.core.errors import ConfigError, printable, suggest
from consumers.events.columns import Field, column_of, last_up_to, matching, parse_field
from consumers.formats.batch import Batch
from consumers.formats.records import RecordFormat
from sketches.extension import FLOAT, INTEGER, MISSING, Array, Column, kernel

_OPERATORS = ("not", "min", "max")
_FRACTION = re.compile(r"-?[0-9]+\.[0-9]+")


class Where:
    """A record passes if it meets the condition of every field."""

    def __init__(self, table: dict[str, Any], source: RecordFormat) -> None:
        self._conditions = {}
        for field, wanted in table.items():
            try:
                if parse_field(field).lengths:
                    raise ValueError('put the prefix in the value, such as src_addr = "10.0.0.0/8"')
                source.check_field(field)
                self._conditions[field] = _Condition(field, wanted, source)
            except (ConfigError, ValueError, OverflowError) as error:
                raise ConfigError(f'where "{printable(field)}": {error}') from None
        self._token = msgspec.json.encode(table, order="sorted")

    @property
    def fields(self) -> tuple[str, ...]:
        return tuple(self._conditions)

    def apply(self, batch: Batch) -> Batch:
        if not self._conditions:
            return batch
        masks = (condition.mask(batch) for condition in self._conditions.values())
        return matching(batch, self._token, lambda: np.logical_and.reduce(list(masks)))


class _Condition:
    """A value, a network, a table of `min`, `max` and `not`, or a list of any of those."""

    def __init__(self, field: str, wanted: Any, source: RecordFormat) -> None:
        self._field, self._source = field, source
        self._tables: list[tuple[tuple[Any, Any] | None, _Condition | None]] = []
        values: dict[Field, list[Any]] = defaultdict(list)
        if wanted == []:
            raise ValueError("an empty list matches nothing")
        for choice in wanted if isinstance(wanted, list) else [wanted]:
            if isinstance(choice, dict):
                self._tables.append(self._table(choice))
            elif (network := _network(choice)) is not None:
                self._value(str(network.network_address))  # Refused if the field has no addresses.
                bits = network.prefixlen
                lengths = (bits, None) if network.version == 4 else (None, bits)
                values[Field(field, lengths)].append(network)
                if not source.is_flows:
                    values[Field(field)].append(choice)  # An event may hold this very text.
            elif isinstance(choice, str):
                values[Field(field)].append(self._value(choice))
            else:
                values[Field(field)] += source.equal_cells(self._value(choice))
        # A network is one value of the field cut to its length, so a long list costs little.
        self._sets = {cut: np.sort(Column.of(cells).hashes) for cut, cells in values.items()}

    def mask(self, batch: Batch) -> Array:
        passed = np.zeros(len(batch), bool)
        for cut, hashes in self._sets.items():
            _mark_among(passed, column_of(batch, cut).hashes, hashes)
        for span, excluded in self._tables:
            inside = ~excluded.mask(batch) if excluded else True
            if span:
                tags, numbers = batch.columns[self._field].tags, self._numbers(batch)
                inside &= (tags != MISSING) & (numbers >= span[0]) & (numbers <= span[1])
            passed |= inside
        return passed

    def _numbers(self, batch: Batch) -> Array:
        """The field as numbers, including those too large to be weights."""

        def compute() -> Array:
            column, numbers = batch.columns[self._field], batch.numbers(self._field)
            large = np.isnan(numbers) & ((column.tags == INTEGER) | (column.tags == FLOAT))
            if large.any():
                numbers = numbers.copy()
                numbers[large] = [column.value(row) for row in np.flatnonzero(large).tolist()]
            return numbers

        return batch.derive(("any numbers", self._field), compute)

    def _table(self, table: dict[str, Any]) -> tuple[tuple[Any, Any] | None, "_Condition | None"]:
        for name in table or [""]:
            if name not in _OPERATORS:
                hint = suggest(name, _OPERATORS)
                if name and not self._source.is_flows:
                    hint += f' For a nested field, write "{printable(f"{self._field}.{name}")}".'
                problem = f'unknown key "{printable(name)}"' if table else "the table is empty"
                raise ValueError(f"{problem}. {hint}")
        least = self._number(table["min"]) if "min" in table else -math.inf
        most = self._number(table["max"]) if "max" in table else math.inf
        if least > most:
            raise ValueError(f"min ({table['min']}) is above max ({table['max']})")
        excluded = _Condition(self._field, table["not"], self._source) if "not" in table else None
        return (least, most) if table.keys() & {"min", "max"} else None, excluded

    def _number(self, value: Any) -> float:
        number = self._value(value)
        if isinstance(number, str) and _FRACTION.fullmatch(number):
            return float(number)
        if isinstance(number, bool) or not isinstance(number, int | float):
            raise ValueError('min and max are for numbers; for addresses use "10.0.0.0/8"')
        return float(number)

    def _value(self, value: Any) -> Any:
        is_odd_number = isinstance(value, float) and not math.isfinite(value)
        if is_odd_number or not isinstance(value, str | int | float):
            raise ValueError(f"{printable(repr(value), 60)} is not text, a number or a boolean")
        parsed = self._source.parse(self._field, value)
        if parsed is None:
            raise ValueError(f"{value!r} stands for a missing field, which no value matches")
        return parsed


def _network(value: Any) -> IPv4Network | IPv6Network | None:
    if not isinstance(value, str) or "/" not in value:
        return None
    try:
        ip_address(value.partition("/")[0])
    except ValueError:
        return None
    try:
        network = ip_network(value)
    except ValueError as error:
        raise ValueError(printable(error)) from None
    # Addresses of this form are read as IPv4.
    if network.version == 6 and network.prefixlen >= 96:
        mapped = getattr(network.network_address, "ipv4_mapped", None)
        return IPv4Network((mapped, network.prefixlen - 96)) if mapped else network
    return network


@kernel
def _mark_among(passed: Array, hashes: Array, wanted: Array) -> None:
    """`wanted` is sorted."""
    for row in range(len(hashes)):
        passed[row] |= wanted[last_up_to(wanted, hashes[row])] == hashes[row]
