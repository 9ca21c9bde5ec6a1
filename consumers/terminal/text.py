"""Pieces of a line. Data is never read as markup or as escapes."""

from rich.console import Console
from rich.text import Text

from consumers.core.errors import printable
from consumers.core.screen import Label

STYLES = {"good": "green", "warning": "yellow", "bad": "bold red", "plain": ""}


def plain(text: str, style: str = "") -> Text:
    return Text.assemble((printable(text, 4000), style))


def toned(label: Label) -> Text:
    return plain(label.text, STYLES[label.tone])


def cut(text: Text, width: int, *, pad: bool = False) -> Text:
    text = text.copy()
    text.truncate(max(width, 1), overflow="ellipsis", pad=pad)
    return text


def wrapped(text: Text, width: int) -> list[Text]:
    first, *rest = text.wrap(Console(), max(width - 2, 10))
    return [first, *(Text("  ") + line for line in rest)]
