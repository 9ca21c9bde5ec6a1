"""AS paths and communities as operators write them: "1299 3356" and "64500:100 no-export"."""

import re
from typing import Any

from consumers.events.columns import CLIP_MARK
from consumers.formats import lists

AS_PATH, COMMUNITIES = "as_path", "bgp_communities"
EXAMPLES = {AS_PATH: "1299", COMMUNITIES: "64500:100"}  # The fields, with a member of each.
_AS_NUMBER = re.compile(r"(?:as)?([0-9]{1,10})", re.IGNORECASE | re.ASCII)
_COMMUNITY = re.compile(r"([0-9]{1,5}):([0-9]{1,5})")
_NUMBERS = {name.lower(): number for name, number in lists.NAMED.items()}
_NUMBERS["blackhole"] = 65535 << 16 | 666  # RFC 7999.
_SHOWN_NAMES = {number: name for name, number in lists.NAMED.items() if number}


def member(field: str, word: str) -> int | None:
    """The number that a list holds for this word, if there is one."""
    if field == AS_PATH:
        found = _AS_NUMBER.fullmatch(word)
        return int(found[1]) if found and int(found[1]) < 2**32 else None
    if halves := _COMMUNITY.fullmatch(word):
        first, second = int(halves[1]), int(halves[2])
        return first << 16 | second if max(first, second) <= 0xFFFF else None
    return _NUMBERS.get(word.lower())


def show(field: str, value: Any) -> str:
    numbered = ((word, _stored(field, word)) for word in lists.words(str(value)))
    return " ".join(word if n is None else _written(field, n) for word, n in numbered)


def parse(field: str, value: Any) -> str:
    """The cell of a whole list, which may be one that was cut short. Raises ValueError."""
    advice = f'For lists that hold a value, write a filter such as "{field} has {EXAMPLES[field]}"'
    words = lists.words(str(value)) if isinstance(value, str | int) else []
    cut = [words.pop()] if words and CLIP_MARK in words[-1] else []
    members = [_stored(field, word) for word in words]
    if None in members or not (members or cut):
        raise ValueError(f"is not a whole list in quotes. {advice}")
    whole = lists.cell([*members, *cut])
    return whole.removesuffix("]") if cut else whole


def _stored(field: str, word: str) -> int | None:
    """goflow2 writes a community as one number."""
    return member(AS_PATH, word) if word.isdigit() else member(field, word)


def _written(field: str, number: int) -> str:
    if field == AS_PATH:
        return str(number)
    return _SHOWN_NAMES.get(number) or f"{number >> 16}:{number & 0xFFFF}"
