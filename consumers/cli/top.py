"""sketchwatch top"""

import signal
import threading
from collections.abc import Sequence
from pathlib import Path

import click

from consumers.cli import answers, options
from consumers.core.errors import UserError, printable, suggest
from consumers.core.screen import Screen
from consumers.service import loader
from consumers.terminal.viewer import Viewer


@click.command()
@options.config
@options.from_environment(
    "--url", metavar="URL", help="Any merge worker. By default, the config's own address."
)
@click.option("--open", "open_windows", is_flag=True, help="Show the windows that are still open.")
@click.option("--once", is_flag=True, help="Print one snapshot and exit.")
@click.argument("monitors", nargs=-1, metavar="[MONITOR]...")
def top(
    config: Path | None, url: str | None, once: bool, open_windows: bool, monitors: Sequence[str]
) -> None:
    http = loader.load(config).http
    client = answers.client_for(http, url)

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
