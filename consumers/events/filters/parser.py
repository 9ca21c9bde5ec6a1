"""Text to a syntax tree. `not` binds tightest, then `and`, then `or`."""

import re
from collections.abc import Callable
from typing import NoReturn, TypeVar

from consumers.core.errors import printable, suggest
from consumers.events.filters.tokens import END, QUOTED, WORD, FilterError, is_keyword, tokens
from consumers.events.filters.tree import And, Compare, Exists, Has, In, Node, Not, Or, Range, Word

MAX_DEPTH = 32
MAX_TERMS = 256
TCP_FLAGS = ("FIN", "SYN", "RST", "PSH", "ACK", "URG", "ECE", "CWR", "NS")
_DASHED_RANGE = re.compile(r"(0|[1-9][0-9]{0,19})-([1-9][0-9]{0,19})")
_MASK = re.compile(r"[0-9]{1,18}|0[xX][0-9a-fA-F]{1,16}")
T = TypeVar("T")


def parse(text: str) -> Node:
    """Raises FilterError. A blank filter is an `And` of nothing, which every record passes."""
    return _Parser(text).whole()


def flag_bits(text: str) -> int:
    """The bits of "SYN", "syn+ack", "18" or "0x12". Raises ValueError."""
    if _MASK.fullmatch(text):
        return int(text, 16 if "x" in text.lower() else 10)
    names = set(re.split(r"[+|-]", text.upper()))
    for name in sorted(names.difference(TCP_FLAGS)):
        raise ValueError(f'"{printable(name, 40)}" is no TCP flag. {suggest(name, TCP_FLAGS)}')
    return sum(1 << TCP_FLAGS.index(name) for name in names)


class _Parser:
    def __init__(self, text: str) -> None:
        self._text, self._ahead, self._terms = text, tokens(text)[::-1], 0

    def whole(self) -> Node:
        if self._take(END):
            return And(())
        tree = self._any(0)
        if self._ahead[-1].kind == ")":
            self._fail("this bracket closes nothing")
        if not self._take(END):
            self._fail('expected "and" or "or". Text with spaces needs quotes')
        return tree

    def _any(self, depth: int) -> Node:
        terms = self._series(lambda: self._all(depth), "or")
        return Or(terms) if len(terms) > 1 else terms[0]

    def _all(self, depth: int) -> Node:
        terms = self._series(lambda: self._term(depth), "and")
        return And(terms) if len(terms) > 1 else terms[0]

    def _term(self, depth: int) -> Node:
        if depth > MAX_DEPTH:
            self._fail(f'brackets and "not" can be nested at most {MAX_DEPTH} deep')
        if self._take("not"):
            return Not(self._term(depth + 1))
        if self._take("("):
            inner = self._any(depth + 1)
            if not self._take(")"):
                self._fail('expected "and", "or" or ")"')
            return inner
        self._terms += 1
        if self._terms > MAX_TERMS:
            self._fail(f"a filter can have at most {MAX_TERMS} comparisons. Use a set: in (1, 2)")
        if self._ahead[-1].kind not in (WORD, QUOTED):
            self._fail("expected a field's name")
        return self._comparison(self._word())

    def _comparison(self, field: Word) -> Node:
        if self._take("="):
            return In(field, self._list(self._choice))
        if self._take("!="):
            return Not(In(field, self._list(self._choice)))
        for operator in ("<", "<=", ">", ">="):
            if self._take(operator):
                return Compare(field, operator, self._word())
        negated = self._take("not")
        term: Node
        if self._take("in"):
            term = In(field, self._list(self._member))
        elif self._take("has"):
            term = Has(field, self._list(self._word))
        elif self._take("exists"):
            term = Exists(field)
        else:
            signs = "" if negated else "=, !=, <, <=, >, >=, "
            self._fail(f'expected {signs}in, has or exists after "{printable(field.text, 40)}"')
        return Not(term) if negated else term

    def _list(self, item: Callable[[], T]) -> tuple[T, ...]:
        """One item, or several in brackets."""
        if not self._take("("):
            only = item()
            if self._ahead[-1].kind == ",":
                self._fail("several values need brackets, such as in (53, 123)")
            return (only,)
        items = self._series(item, ",")
        if not self._take(")"):
            self._fail('expected "," or ")"')
        return items

    def _series(self, item: Callable[[], T], separator: str) -> tuple[T, ...]:
        items = [item()]
        while self._take(separator):
            items.append(item())
        return tuple(items)

    def _choice(self) -> Word | Range:
        first = self._word()
        return Range(first, self._word()) if self._take("..") else first

    def _member(self) -> Word | Range:
        """In a set, a range can also be written as routers do: 1024-65535."""
        word = self._choice()
        if isinstance(word, Range) or word.quoted:
            return word
        if ends := _DASHED_RANGE.fullmatch(word.text):
            return Range(*(Word(ends[n], False, word.position + ends.start(n)) for n in (1, 2)))
        return word

    def _word(self) -> Word:
        token = self._ahead[-1]
        # India's code is IN. Any other keyword in the place of a value means that it was left out.
        if token.kind not in (WORD, QUOTED, "in"):
            hint = f'. For the text "{token.text}", use quotes' if is_keyword(token.text) else ""
            self._fail(f"expected a value{hint}")
        self._ahead.pop()
        return Word(token.text, token.kind == QUOTED, token.position)

    def _take(self, kind: str) -> bool:
        found = self._ahead[-1].kind == kind
        if found:
            self._ahead.pop()
        return found

    def _fail(self, problem: str) -> NoReturn:
        raise FilterError(problem, self._text, self._ahead[-1].position)
