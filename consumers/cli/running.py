"""sketchwatch run"""

import contextlib
import logging
import os
import sys
import time
from functools import partial
from pathlib import Path

from consumers import logs, plan
from consumers.cli.compiling import mention_compiling
from consumers.config import loader
from consumers.errors import RestartNeeded
from consumers.service import Service
from consumers.units import Duration

log = logging.getLogger(__name__)


def run_service(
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
    service = Service(plan.build(loader.load(config, flags), config))
    for stream in service.board.plan.streams.values():
        names = ", ".join(dict.fromkeys(monitor.name for monitor in stream.monitors))
        log.info("watching %s (%s): %s", stream.topic, stream.config.format, names)
        stream.format.on_recognised = partial(_log_format, stream)
    service.start_stages(role)
    try:
        service.wait()
    except RestartNeeded as reason:
        log.warning("restarting, because %s", reason)
        time.sleep(1)
        # Native libraries open files that an exec would keep, along with their locks.
        for descriptor in map(int, os.listdir("/dev/fd")):
            with contextlib.suppress(OSError):
                os.set_inheritable(descriptor, descriptor < 3)
        os.execv(sys.executable, [sys.executable, *sys.orig_argv[1:]])


def _log_format(stream: plan.Stream, found: str) -> None:
    log.info("recognised %s on %s; the grace is %s", found, stream.topic, Duration(stream.grace_ms))
