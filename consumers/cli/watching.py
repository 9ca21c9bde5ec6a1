"""sketchwatch top"""

import signal
import threading
from collections.abc import Sequence
from pathlib import Path

from consumers.config import loader
from consumers.errors import UserError, printable, suggest
from consumers.terminal.client import Client
from consumers.terminal.viewer import Viewer
from consumers.web import address
from consumers.web.screen import Screen


def run_top(
    config: Path | None, url: str | None, once: bool, open_windows: bool, monitors: Sequence[str]
) -> None:
    http = loader.load(config).http
    client = Client(url or address.local(http), http.read_token())

    def fetch(open_windows: bool) -> Screen:
        screen = client.screen(open_windows)
        cards = {card.name: card for card in screen.cards}
        for name in monitors:
            if name not in cards:
                raise UserError(
                    f'no monitor "{printable(name)}". {printable(suggest(name, cards))}'
                )
        screen.cards = [cards[name] for name in monitors] or screen.cards
        return screen

    # A wrong address or token ends the command. A worker that goes away later is waited for.
    first, stop = fetch(open_windows), threading.Event()
    viewer = Viewer(fetch, stop, open_windows=open_windows)
    if once:
        viewer.print(first)
        return
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda *_: stop.set())
    viewer.run()
