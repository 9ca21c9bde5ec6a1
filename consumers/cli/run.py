"""sketchwatch run"""

import contextlib
import logging
import os
import signal
import sys
import time
from functools import partial
from pathlib import Path

import click

from consumers.cli import options
from consumers.cli.compile_notice import mention_compiling
from consumers.core import logs
from consumers.core.errors import RestartNeeded
from consumers.core.units import Duration
from consumers.runtime.plan import Stream
from consumers.service import loader
from consumers.service.reloading import Reloader
from consumers.service.worker import Service

log = logging.getLogger(__name__)


@click.command()
@options.config
@options.bootstrap
@options.from_environment(
    "--role", type=click.Choice(["all", "ingest", "merge"]), default="all", help="The stage to run."
)
@options.from_environment("--state-dir", metavar="DIR", help="Where the merge stage keeps RocksDB.")
@options.listen
@options.from_environment(
    "--log-level", type=click.Choice(["debug", "info", "warning"]), default="info"
)
def run(
    config: Path | None,
    bootstrap: str | None,
    role: str,
    state_dir: str | None,
    listen: str | None,
    log_level: str,
) -> None:
    logs.set_up(log_level)
    mention_compiling()
    flags = {"kafka.bootstrap": bootstrap, "state.dir": state_dir, "http.listen": listen}
    reloader = Reloader(partial(loader.load, config, flags), config)
    signal.signal(signal.SIGHUP, lambda *_: reloader.ask())
    service = Service(reloader.start())
    for stream in service.worker_state.plan.streams.values():
        names = ", ".join(dict.fromkeys(monitor.name for monitor in stream.monitors))
        log.info("watching %s (%s): %s", stream.topic, stream.config.format, names)
        stream.format.on_recognised = partial(_log_format, stream)
    service.start_stages(role, reloader)
    try:
        service.wait()
    except RestartNeeded as reason:
        log.warning("restarting, because %s", reason)
        time.sleep(1)
        # Native libraries open files that an exec would keep, along with their locks.
        for descriptor in map(int, os.listdir("/dev/fd")):
            with contextlib.suppress(OSError):
                os.set_inheritable(descriptor, descriptor < 3)
        # A SIGTERM that a handler caught just before the exec would be lost.
        signal.signal(signal.SIGTERM, signal.SIG_DFL)
        signal.signal(signal.SIGHUP, signal.SIG_IGN)  # The new process reads the config anyway.
        if service.is_signalled:
            return
        os.execv(sys.executable, [sys.executable, *sys.orig_argv[1:]])


def _log_format(stream: Stream, found: str) -> None:
    log.info(
        "recognised %s on %s; the grace is %s",
        found,
        stream.topic,
        Duration(stream.format.grace_ms),
    )
