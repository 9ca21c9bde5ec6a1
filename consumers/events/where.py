"""The `where` of a monitor, a filter or a table: which records it counts."""

import math
from typing import Any

import msgspec

from consumers.core.errors import ConfigError, printable, suggest
from consumers.events.columns import matching, parse_field
from consumers.events.filters import Filter, FilterError, conditions
from consumers.events.filters.choices import Choices
from consumers.events.filters.conditions import Condition
from consumers.events.format import RecordFormat
from consumers.formats.batch import Batch

_OPERATORS = ("not", "min", "max")


class Where:
    """With a table, a record passes if it meets the condition of every field."""

    def __init__(self, wanted: str | dict[str, Any], source: RecordFormat) -> None:
        self._condition: Condition
        if isinstance(wanted, str):
            try:
                compiled = Filter(wanted, source)
            except FilterError as error:
                raise ConfigError(f'"where", {error}') from None
            self.fields, self._condition = compiled.fields, compiled.mask
        else:
            self.fields = tuple(wanted)
            self._condition = conditions.all_of([_entry(*item, source) for item in wanted.items()])
        self._token = msgspec.json.encode(wanted, order="sorted")

    def apply(self, batch: Batch) -> Batch:
        if not self.fields:
            return batch
        return matching(batch, self._token, lambda: self._condition(batch))


def _entry(field: str, wanted: Any, source: RecordFormat) -> Condition:
    try:
        if parse_field(field).lengths:
            raise ValueError('put the prefix in the value, such as src_addr = "10.0.0.0/8"')
        source.check_field(field)
        return _condition(field, wanted, source)
    except (ConfigError, ValueError, OverflowError) as error:
        raise ConfigError(f'where "{printable(field)}": {error}') from None


def _condition(field: str, wanted: Any, source: RecordFormat) -> Condition:
    """A value, a network, a table of `min`, `max` and `not`, or a list of any of those."""
    if wanted == []:
        raise ValueError("an empty list matches nothing")
    choices, tables = Choices(field, source), []
    for choice in wanted if isinstance(wanted, list) else [wanted]:
        if isinstance(choice, dict):
            tables.append(_table(field, choice, source))
        else:
            choices.add(choice)
    return conditions.any_of([choices.condition(), *tables])


def _table(field: str, table: dict[str, Any], source: RecordFormat) -> Condition:
    for name in table or [""]:
        if name not in _OPERATORS:
            hint = suggest(name, _OPERATORS)
            if name and not source.field_names():
                hint += f' For a nested field, write "{printable(f"{field}.{name}")}".'
            problem = f'unknown key "{printable(name)}"' if table else "the table is empty"
            raise ValueError(f"{problem}. {hint}")
    parts = []
    if table.keys() & {"min", "max"}:
        number = Choices(field, source).number
        least = number(table["min"]) if "min" in table else -math.inf
        most = number(table["max"]) if "max" in table else math.inf
        if least is None or most is None:
            raise ValueError('min and max are for numbers; for addresses use "10.0.0.0/8"')
        if least > most:
            raise ValueError(f"min ({table['min']}) is above max ({table['max']})")
        parts.append(conditions.between(field, least, most))
    if "not" in table:
        parts.append(conditions.negated(_condition(field, table["not"], source)))
    return conditions.all_of(parts)
