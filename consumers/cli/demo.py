"""sketchwatch demo"""

import signal
import sys
import tempfile
import threading
from pathlib import Path

import click
from rich.text import Text

from consumers.cli import options
from consumers.core import logs
from consumers.core.errors import UserError, printable
from consumers.service import loader


@click.command()
@click.option("--bootstrap", metavar="HOSTS", help="Run through these brokers, not in-process.")
@options.listen
@click.option("--seconds", type=float, help="Stop after this long.")
@click.option(
    "--write", type=Path, metavar="FILE", help="Only write five minutes of flows, with an attack."
)
def demo(
    bootstrap: str | None, listen: str | None, seconds: float | None, write: Path | None
) -> None:
    if write:
        _write(write)
        return
    # Until the service takes over the signals, there is nothing to wind down.
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, _exit)
    logs.set_up("warning")
    settings = loader.load(None, {"kafka.bootstrap": bootstrap, "http.listen": listen})
    where = f"on Kafka at {printable(bootstrap)}" if bootstrap else "in-process, with no broker"
    print(f"Starting the demo {where}. Ctrl-C stops it.", flush=True)

    from consumers.demo import FEEDS, flows
    from consumers.service.demo import Demo
    from consumers.terminal.client import Client
    from consumers.terminal.viewer import Viewer

    def banner() -> list[Text]:
        story = flows.story(running.elapsed_s)
        return [
            Text.assemble(f"Demo {where}. Live page: ", (url, "bold underline")),
            Text(f"Incident: {story}", "bold yellow")
            if story
            else Text(between_incidents(running.elapsed_s)),
        ]

    def between_incidents(elapsed_s: float) -> str:
        if not elapsed_s:
            return "Warming up. The first start compiles the kernels, which takes a while."
        wait_s = next((s for s in range(1, 600) if flows.story(elapsed_s + s)), None)
        return "Ordinary traffic." + (f" The next incident starts in {wait_s}s." if wait_s else "")

    with tempfile.TemporaryDirectory(prefix="sketchwatch-", ignore_cleanup_errors=True) as folder:
        running = Demo(
            settings, Path(folder), FEEDS, use_kafka=bootstrap is not None, any_port=listen is None
        )
        running.start()
        service, url = running.service, running.service.worker_state.url
        follow = f"sketchwatch mitigate --url {url}"
        print(f"Live page: {url}  Metrics: {url}/metrics")
        print(f"To see the routes that would stop the attack: {follow}\n", flush=True)
        if seconds is not None:
            timer = threading.Timer(min(seconds, threading.TIMEOUT_MAX), service.stop.set)
            timer.daemon = True
            timer.start()
        try:
            Viewer(Client(url, settings.http.read_token()).screen, service.stop, banner).run()
        finally:
            service.stop.set()
        service.wait()


def _write(path: Path) -> None:
    from consumers.demo import flows

    count, to_pipe = 0, str(path) == "-"
    try:
        with open(1 if to_pipe else path, "wb", closefd=not to_pipe) as file:
            for lines in flows.recording():
                file.write(b"\n".join(lines) + b"\n")
                count += len(lines)
    except BrokenPipeError:
        return
    except OSError as error:
        raise UserError(f"cannot write {printable(path)}: {error.strerror}") from None
    place = "standard output" if to_pipe else printable(path)
    print(f"Wrote {count:,} flows to {place}: five minutes, with an attack.", file=sys.stderr)


def _exit(*_: object) -> None:
    raise SystemExit(0)
