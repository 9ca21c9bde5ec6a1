"""Filters made from others, with brackets where the parser needs them. All raise FilterError."""

from consumers.events.filters.parser import parse
from consumers.events.filters.tree import Or


def both(*texts: str) -> str:
    """The records that pass them all. A blank one passes every record."""
    parts = [text.strip() for text in texts if text.strip()]
    if len(parts) < 2:
        return "".join(parts)
    return " and ".join(f"({text})" if isinstance(parse(text), Or) else text for text in parts)


def without(text: str, unwanted: str) -> str:
    return both(text, f"not ({unwanted.strip()})") if unwanted.strip() else text.strip()
