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
from consumers.events.filters.parser import flag_bits, parse
from consumers.events.filters.tokens import FilterError
from consumers.events.filters.tree import (
    And,
    Compare,
    Exists,
    Has,
    In,
    Node,
    Not,
    Or,
    Range,
    Test,
    Word,
)
from consumers.events.filters.unknowns import RowVerdict, Unknowns, verdict
from consumers.events.format import RecordFormat
from consumers.formats import lists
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
        self._tests: dict[Test, tuple[str, Condition]] = {}  # With the field that each reads.
        self._tree = parse(text)
        self._condition = self._compile(self._tree)

    @property
    def fields(self) -> tuple[str, ...]:
        """The columns that `mask` reads."""
        return tuple(self._fields)

    def mask(self, batch: Batch) -> Array:
        """Whether each record passes."""
        return self._condition(batch)

    def verdict(self, batch: Batch, unknowns: Unknowns) -> RowVerdict:
        """As `mask`, for rows of which not all is known."""

        def of_test(test: Test) -> RowVerdict:
            field, condition = self._tests[test]
            passed, unstored = condition(batch), unknowns.unstored.get(field, False)
            cut = unknowns.cut.get(field, False) if isinstance(test, Has) else False
            return RowVerdict(passed, passed | unstored | cut)

        return verdict(self._tree, len(batch), of_test)

    def _compile(self, node: Node) -> Condition:
        match node:
            case And(terms):
                return conditions.all_of([self._compile(term) for term in terms])
            case Or(terms):
                return conditions.any_of([self._compile(term) for term in terms])
            case Not(term):
                return conditions.negated(self._compile(term))
        name = self._field(node.field)
        info = self._source.describe(name)
        is_list = info and info.member and not isinstance(node, Exists)
        test = self._of_list(name, node, info.member) if info and is_list else self._of(name, node)
        self._tests[node] = name, test
        return test

    def _of(self, name: str, test: Test) -> Condition:
        match test:
            case Exists():
                return conditions.exists(name)
            case Has(field, flags):
                return self._flags(name, field, flags)
            case Compare(_, operator, value):
                limit = self._number(name, value)
                ends = (limit, math.inf) if ">" in operator else (-math.inf, limit)
                return conditions.between(name, *ends, strictly="=" not in operator)
            case In(_, values):
                return self._member(name, values)

    def _flags(self, name: str, field: Word, flags: tuple[Word, ...]) -> Condition:
        with self._at(field):
            self._source.check_flags(name)
            if not self._holds_numbers(name):
                raise ValueError(f'"{printable(name)}" holds no flags; use "=" or "in"')
        bits = 0
        for flag in flags:
            with self._at(flag):
                bits |= flag_bits(flag.text)
        return conditions.has_bits(name, bits)

    def _of_list(self, name: str, test: Test, example: str) -> Condition:
        if isinstance(test, Has):
            members = (self._listed(name, word, example) for word in test.values)
            return conditions.all_of([conditions.has_member(name, each) for each in members])
        values = test.values if isinstance(test, In) else ()
        words = [value for value in values if isinstance(value, Word)]
        lone = [word.text for word in words if not word.quoted and len(lists.words(word.text)) < 2]
        # Released configs have a bare number for a list of one.
        if words and len(words) == len(values) and all(map(str.isdigit, lone)):
            return self._member(name, values)
        problem = (
            f'"{name}" is a list. Write {name} has {example}, or for a whole list '
            f'{name} = "{example}"'
        )
        raise FilterError(problem, self.text, test.field.position)

    def _listed(self, name: str, word: Word, example: str) -> int:
        number = self._source.number_named(name, word.text)
        if number is None:
            problem = (
                f'"{printable(word.text, 60)}" cannot be in {name}. Write one value, such as '
                f"{name} has {example}, or several in brackets with commas"
            )
            raise FilterError(problem, self.text, word.position)
        return number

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
