"""The syntax tree of a filter. It says what was written; the stream decides what values mean."""

from dataclasses import dataclass, field
from typing import Literal


@dataclass(frozen=True)
class Word:
    """A field's name or a value, without its quotes."""

    text: str
    quoted: bool = False
    position: int = field(default=0, compare=False)


@dataclass(frozen=True)
class Range:
    """Both ends are included."""

    first: Word
    last: Word


@dataclass(frozen=True)
class In:
    """Also `field = value`. `!=` and `not in` are a `Not` of this."""

    field: Word
    values: tuple[Word | Range, ...]


@dataclass(frozen=True)
class Compare:
    field: Word
    operator: Literal["<", "<=", ">", ">="]
    value: Word


@dataclass(frozen=True)
class Has:
    """All these flags are set, or a list holds all these members."""

    field: Word
    values: tuple[Word, ...]


@dataclass(frozen=True)
class Exists:
    field: Word


@dataclass(frozen=True)
class Not:
    term: "Node"


@dataclass(frozen=True)
class And:
    terms: tuple["Node", ...]


@dataclass(frozen=True)
class Or:
    terms: tuple["Node", ...]


Test = In | Compare | Has | Exists
Node = Test | Not | And | Or
