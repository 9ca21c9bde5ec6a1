"""A filter's syntax tree, checked against a stream and turned into tests on columns."""

import math
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from ipaddress import ip_address, summarize_address_range
from typing import Any

from consumers.core.errors import ConfigError, printable
from consumers.core.prefixes import Prefix
from consumers.events.columns import parse_field
from consumers.events.filters import conditions
from consumers.events.filters.choices import Choices
from consumers.events.filters.conditions import Condition
from consumers.events.filters.parser import parse
from consumers.events.filters.tokens import FilterError
from consumers.events.filters.tree import And, Compare, Exists, Has, In, Node, Not, Or, Range, Word
from consumers.events.format import RecordFormat
from consumers.formats.batch import Batch
from sketches.extension import Array

_WHOLE = re.compile(r"[+-]?[0-9]{1,38}")
_DECIMAL = re.compile(r"[+-]?[0-9]{0,38}\.?[0-9]{1,38}([eE][+-]?[0-9]{1,2})?")
_LONGEST_FIELD = 255
_TRUTH = {"true": True, "false": False}


class Filter:
    """Which records of a stream a text selects. The constructor raises FilterError."""

    def __init__(self, text: str, source: RecordFormat) -> None:
        self.text, self._source = text, source
        self._fields: dict[str, None] = {}
        self._condition = self._compile(parse(text))

    @property
    def fields(self) -> tuple[str, ...]:
        """The columns that `mask` reads."""
        return tuple(self._fields)

    def mask(self, batch: Batch) -> Array:
        """Whether each record passes."""
        return self._condition(batch)

    def _compile(self, node: Node) -> Condition:
        match node:
            case And(terms):
                return conditions.all_of([self._compile(term) for term in terms])
            case Or(terms):
                return conditions.any_of([self._compile(term) for term in terms])
            case Not(term):
                return conditions.negated(self._compile(term))
            case Exists(field):
                return conditions.exists(self._field(field))
            case Has(field, bits):
                name = self._field(field)
                with self._at(field):
                    if not self._holds_numbers(name):
                        raise ValueError(f'"{printable(name)}" holds no flags; use "=" or "in"')
                return conditions.has_bits(name, bits)
            case Compare(field, operator, value):
                name = self._field(field)
                limit = self._number(name, value)
                ends = (limit, math.inf) if ">" in operator else (-math.inf, limit)
                return conditions.between(name, *ends, strictly="=" not in operator)
            case In(field, values):
                return self._member(self._field(field), values)

    def _field(self, word: Word) -> str:
        name, known = word.text, self._source.field_names()
        if name not in known and name.lower() in known:
            name = name.lower()
        with self._at(word):
            if not 0 < len(name) <= _LONGEST_FIELD:
                raise ValueError(f"a field's name has 1 to {_LONGEST_FIELD} characters")
            if parse_field(name).lengths:
                raise ValueError("put the prefix in the value, such as src_addr in 10.0.0.0/8")
            self._source.check_field(name)
        self._fields[name] = None
        return name

    def _member(self, field: str, values: tuple[Word | Range, ...]) -> Condition:
        choices, spans = Choices(field, self._source), []
        for value in values:
            if isinstance(value, Word):
                with self._at(value):
                    self._choose(choices, field, value)
                continue
            with self._at(value.first):
                if prefixes := _address_range(value):
                    for prefix in prefixes:
                        choices.add_prefix(prefix)
                    continue
                least, most = self._number(field, value.first), self._number(field, value.last)
                if least > most:
                    raise ValueError("a range goes from its lower end to its higher")
                spans.append(conditions.between(field, least, most))
        return conditions.any_of([choices.condition(), *spans])

    def _choose(self, choices: Choices, field: str, word: Word) -> None:
        """Without quotes, 404 is both the number and the text, since producers write either."""
        meaning = self._meaning(field, word)
        if meaning is not None:
            with suppress(ValueError, OverflowError):
                choices.add(meaning)
                with suppress(ValueError):
                    choices.add(word.text)
                return
        choices.add(word.text)

    def _meaning(self, field: str, word: Word) -> Any:
        """The number or truth value that a word stands for, if any."""
        text = word.text
        if (number := self._source.number_named(field, text)) is not None:
            return number
        if word.quoted:
            return None
        if _WHOLE.fullmatch(text):
            return int(text)
        return float(text) if _DECIMAL.fullmatch(text) else _TRUTH.get(text.lower())

    def _number(self, field: str, word: Word) -> float:
        meaning = self._meaning(field, Word(word.text))
        with self._at(word):
            if not self._holds_numbers(field):
                raise ValueError(f'"{printable(field)}" holds no numbers; use "=" or "in"')
            if type(meaning) in (int, float):
                number: float | None = meaning
            else:
                number = Choices(field, self._source).number(word.text)
            if number is None:
                raise ValueError(f'"{printable(word.text, 60)}" is not a number')
        return number

    def _holds_numbers(self, field: str) -> bool:
        try:
            return Choices(field, self._source).number(2) is not None
        except ValueError:
            return False

    @contextmanager
    def _at(self, word: Word) -> Iterator[None]:
        try:
            yield
        except FilterError:
            raise
        except (ConfigError, ValueError, OverflowError) as error:
            raise FilterError(str(error), self.text, word.position) from None


def _address_range(ends: Range) -> list[Prefix]:
    """The prefixes that make up a range of addresses; none if it is of something else."""
    try:
        first, last = ip_address(ends.first.text), ip_address(ends.last.text)
    except ValueError:
        return []
    if first.version != last.version or int(first) > int(last):
        raise ValueError("a range goes from a lower address to a higher one of the same family")
    return list(map(Prefix.of, summarize_address_range(first, last)))
