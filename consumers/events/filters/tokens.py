"""A filter's text cut into words and signs, and the error that points into it."""

import re
from typing import NamedTuple

from consumers.core.errors import ConfigError, printable

MAX_LENGTH = 8192
WORD, QUOTED, END = "word", "quoted", "end"
_KEYWORDS = ("and", "or", "not", "in", "has", "exists")
_SYNONYMS = {"==": "=", "<>": "!=", "&&": "and", "||": "or", "!": "not", "[": "(", "]": ")"}
_TOKEN = re.compile(
    r"""(?P<sign>==|!=|<>|<=|>=|&&|\|\||\.\.|[=<>!(),\[\]])
      | (?P<quoted>"(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*')
      | (?P<word>(?:[\w:/@$%+*-]|\.(?!\.)|\|(?!\|))+)""",
    re.VERBOSE | re.DOTALL,
)
_SPACE = re.compile(r"\s*")
_NOT_UTF8 = re.compile("[\ud800-\udfff]")
_SHOWN = 24


class FilterError(ConfigError):
    """`position` is the index in the filter's text of the character at fault."""

    def __init__(self, problem: str, text: str, position: int) -> None:
        rest = " ".join(text[position : position + 2 * _SHOWN].split())
        near = f"`{printable(rest, _SHOWN)}`" if rest else "the end"
        super().__init__(f"at character {position + 1} ({near}): {problem}")
        self.problem, self.position = problem, position


class Token(NamedTuple):
    kind: str  # WORD, QUOTED, END, or else the keyword or sign in its usual spelling.
    text: str
    position: int


def tokens(text: str) -> list[Token]:
    if len(text) > MAX_LENGTH:
        raise FilterError(f"a filter can have at most {MAX_LENGTH:,} characters", text, MAX_LENGTH)
    if undecoded := _NOT_UTF8.search(text):
        raise FilterError("this is not UTF-8 text", text, undecoded.start())
    found, at = [], _skip_space(text, 0)
    while at < len(text):
        match = _TOKEN.match(text, at)
        if not match:
            problem = (
                "this quote is not closed"
                if text[at] in "\"'"
                else f'unexpected "{printable(text[at])}". Put text that holds it in plain quotes'
            )
            raise FilterError(problem, text, at)
        written = match[0]
        if match.lastgroup == QUOTED:
            found.append(Token(QUOTED, re.sub(r"""\\(["'\\])""", r"\1", written[1:-1]), at))
        elif match.lastgroup == WORD:
            found.append(Token(written.lower() if is_keyword(written) else WORD, written, at))
        else:
            found.append(Token(_SYNONYMS.get(written, written), written, at))
        at = _skip_space(text, match.end())
    return [*found, Token(END, "", len(text))]


def is_keyword(word: str) -> bool:
    return word.lower() in _KEYWORDS


def _skip_space(text: str, at: int) -> int:
    match = _SPACE.match(text, at)
    return match.end() if match else at


def quoted(text: str) -> str:
    """Any text as a value of a filter."""
    return '"' + text.replace("\\", "\\\\").replace('"', '\\"') + '"'
