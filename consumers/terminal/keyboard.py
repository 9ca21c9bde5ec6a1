"""Single key presses from the terminal."""

import os
import re
import select
import sys
import termios
import time
import tty
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

_NAMES = {"A": "up", "B": "down", "5~": "page up", "6~": "page down", "H": "home", "1~": "home"}


@contextmanager
def keyboard() -> Iterator[Callable[[float], list[str]]]:
    """Gives a function that waits up to so many seconds for keys. Ctrl-C is still a signal."""

    def no_keys(seconds: float) -> list[str]:
        time.sleep(seconds)
        return []

    def keys(seconds: float) -> list[str]:
        if not select.select([terminal], [], [], seconds)[0]:
            return []
        try:
            typed = os.read(terminal, 256).decode(errors="replace")
        except OSError:
            typed = ""
        if not typed:  # The terminal has gone.
            return ["q"]
        found = re.findall(r"\x1b[\[O]([\d;]*[A-Z~])|(.)", typed)
        return [plain or _NAMES.get(code, "") for code, plain in found]

    if not _in_foreground():
        yield no_keys
        return
    terminal = sys.stdin.fileno()
    saved = termios.tcgetattr(terminal)
    tty.setcbreak(terminal)
    try:
        yield keys
    finally:
        with suppress(termios.error):
            termios.tcsetattr(terminal, termios.TCSAFLUSH, saved)


def _in_foreground() -> bool:
    """The system stops a background job that touches the terminal's input."""
    try:
        return sys.stdin is not None and os.tcgetpgrp(sys.stdin.fileno()) == os.getpgrp()
    except (OSError, ValueError):
        return False
