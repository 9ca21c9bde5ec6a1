"""Keeps the screen up to date: full-screen in a terminal, and as plain snapshots elsewhere."""

import io
import os
import sys
import threading
import time
from collections.abc import Callable, Sequence

from rich.console import Console, Group
from rich.live import Live
from rich.text import Text

from consumers.core.errors import UserError
from consumers.core.screen import Screen
from consumers.terminal.drawing import draw
from consumers.terminal.keyboard import keyboard

_REFRESH_S, _SNAPSHOT_S, _KEY_WAIT_S = 1.0, 2.0, 0.1
_PLAIN_WIDTH = 120


class Viewer:
    def __init__(
        self,
        fetch: Callable[[bool], Screen],
        stop: threading.Event,
        banner: Callable[[], Sequence[Text]] = tuple,
        open_windows: bool = False,
    ) -> None:
        """`fetch` is told whether to show open windows, and raises UserError if it cannot."""
        self._fetch, self._stop, self._banner, self._open = fetch, stop, banner, open_windows
        if isinstance(sys.stdout, io.TextIOWrapper):
            sys.stdout.reconfigure(errors="replace")  # Not every locale has the bars.
        self._console = Console(markup=False, highlight=False, emoji=False)
        self._screen: Screen | None = None
        self._failure = ""
        self._scroll = 0
        self._outdated, self._fetched = threading.Event(), threading.Event()

    def run(self) -> None:
        """Until `stop` is set or the user quits."""
        # In a thread, so that keys and signals do not wait for a slow worker.
        threading.Thread(target=self._keep_fetching, daemon=True).start()
        if sys.stdout.isatty() and not self._console.is_dumb_terminal:
            self._run_full_screen()
            return
        while not self._stop.is_set():
            if self._fetched.wait(_KEY_WAIT_S):
                self.print(self._screen)
                self._stop.wait(_SNAPSHOT_S)
                self._fetched.clear()
                self._outdated.set()

    def print(self, screen: Screen | None) -> None:
        width = self._console.width if sys.stdout.isatty() else _PLAIN_WIDTH
        lines = [*self._banner()]
        lines += [Text(self._failure)] if self._failure or not screen else draw(screen, width)
        try:
            print(*(line.plain.rstrip() for line in lines), "", sep="\n", flush=True)
        except BrokenPipeError:
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            self._stop.set()

    def _refresh(self) -> None:
        try:
            self._screen, self._failure = self._fetch(self._open), ""
        except UserError as error:
            self._failure = str(error)

    def _keep_fetching(self) -> None:
        while not self._stop.is_set():
            self._outdated.clear()
            self._refresh()
            self._fetched.set()
            self._outdated.wait(_REFRESH_S)

    def _run_full_screen(self) -> None:
        drawn: object = None
        with (
            keyboard() as keys,
            Live(console=self._console, screen=True, auto_refresh=False) as live,
        ):
            while not self._stop.is_set():
                size = self._console.size
                state = self._screen, self._failure, self._scroll, size, int(time.monotonic())
                if state != drawn:
                    drawn = state
                    live.update(Group(*self._frame(*size)), refresh=True)
                for key in keys(_KEY_WAIT_S):
                    self._press(key, size.height)

    def _press(self, key: str, height: int) -> None:
        page = max(height - 6, 1)
        moves = {"j": 1, "down": 1, "k": -1, "up": -1, " ": page, "page down": page}
        moves |= {"b": -page, "page up": -page, "g": -self._scroll, "home": -self._scroll}
        self._scroll = max(self._scroll + moves.get(key, 0), 0)
        if key == "q":
            self._stop.set()
        elif key == "o":
            self._open = not self._open
            self._outdated.set()

    def _frame(self, width: int, height: int) -> list[Text]:
        top = [*self._banner()]
        if self._failure:
            age = " The numbers below are old." if self._screen else ""
            top += Text(self._failure + age, "bold red").wrap(self._console, width)
        room = max(height - len(top) - 1, 1)
        lines = draw(self._screen, width, room) if self._screen else []
        self._scroll = min(self._scroll, max(len(lines) - room, 0))
        body = lines[self._scroll : self._scroll + room]
        hint = f"q quit   o {'last final' if self._open else 'open'} windows"
        if len(lines) > room:
            below = len(lines) - room - self._scroll
            hint += "   ↑ ↓ space scroll" + (f" ({below} more lines)" if below else "")
        frame = [*top, *body, *(Text() for _ in range(room - len(body))), Text(hint, "dim")]
        for line in frame:
            line.truncate(width, overflow="ellipsis")
        return frame
