"""Errors that are shown to the user as one line, without a traceback."""

from collections.abc import Iterable
from difflib import get_close_matches


class UserError(Exception):
    """The message names the cause, the place and, where there is one, the remedy."""


class ConfigError(UserError):
    pass


class InputError(UserError):
    """A file cannot be read at all. One bad record is a reject, not an error."""


class Unavailable(InputError):
    """Decoding needs a service that does not answer. The same messages can be tried again."""


class RestartNeeded(Exception):
    """The process must start afresh. Faust, once it has stopped, cannot be started again."""


def suggest(wrong: str, known: Iterable[str]) -> str:
    """A sentence to follow an unknown name: the nearest known name, or all of them."""
    names = {name.lower(): name for name in known}
    if nearest := get_close_matches(wrong.lower(), names, 1, 0.5):
        return f'Did you mean "{names[nearest[0]]}"?'
    return f"Choose from {', '.join(names.values())}."


def printable(text: object, limit: int = 200) -> str:
    """Users' text made safe for a log or a terminal: control characters escaped, length capped."""
    shown = str(text)
    cut = "..." if len(shown) > limit else ""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in shown[:limit]) + cut
