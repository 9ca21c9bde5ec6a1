"""Thresholds for combinations, which are filters on the fields of a key."""

import re
from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np

from consumers.core.errors import ConfigError, printable
from consumers.core.messages.common import Json
from consumers.events.columns import parse_field
from consumers.events.filters import Filter
from consumers.events.format import RecordFormat
from consumers.formats.batch import Batch
from sketches.extension import Column

_COMPARISON = re.compile(r"(?:not\s+|[(\s])*([\w.]+)(?:\s*[=<>!]|\s+(?:in|not|has|exists)\b)", re.I)
_REMEMBERED_KEYS = 4096


class Combinations:
    def __init__(self, fields: Sequence[str], source: RecordFormat) -> None:
        """`fields` are those of the keys that the rule judges."""
        self._source = source
        self._fields = {parse_field(field).name: field for field in fields}
        self._levels: list[tuple[Filter, float]] = []
        self._match = lru_cache(_REMEMBERED_KEYS)(self._evaluate)

    def add(self, text: str, level: float) -> bool:
        """False if the text is a plain value, and no filter."""
        found = _COMPARISON.match(text)
        # Where no field is known beforehand, a value can be any text. That is a filter only if it
        # starts with a field of the key.
        knows_fields = bool(self._source.field_names())
        if not (found and (knows_fields or found[1] in self._fields)):
            return False
        try:
            condition = Filter(text, self._source)
            for name in condition.fields:
                if name not in self._fields:
                    own = ", ".join(self._fields) or "no fields"
                    raise ValueError(
                        f'"{printable(text)}" tests {printable(name)}, but the keys of this rule '
                        f'have {printable(own)}. Add it to the monitor\'s "key" or "group_by"'
                    )
        except (ConfigError, ValueError):
            if knows_fields:
                raise
            return False
        self._levels.append((condition, level))
        return True

    def of(self, key: Json) -> float | None:
        """Of the filters that match, the one on most fields wins, and of equals the highest."""
        return self._match(tuple(key.items())) if self._levels else None

    def _evaluate(self, items: tuple[tuple[str, Any], ...]) -> float | None:
        key, first = dict(items), np.zeros(1, np.int64)
        cells = {
            name: Column.of([self._cell(field, key.get(field))])
            for name, field in self._fields.items()
        }
        batch = Batch(cells, first, first)
        matches = [(len(f.fields), level) for f, level in self._levels if f.mask(batch)[0]]
        return max(matches)[1] if matches else None

    def _cell(self, field: str, shown: Any) -> Any:
        """A shown value as it was decoded. A network stands for its first address."""
        name = parse_field(field).name
        if isinstance(shown, str) and (field != name or name.endswith("_addr")):
            shown = shown.partition("/")[0]
        try:
            return None if shown is None else self._source.parse(name, shown)
        except ValueError:
            return shown
