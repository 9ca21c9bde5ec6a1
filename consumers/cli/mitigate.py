"""sketchwatch mitigate"""

import logging
import os
import shutil
import signal
import stat
import sys
import threading
from collections.abc import Iterator
from ipaddress import ip_network
from pathlib import Path

import click

from consumers.cli import answers, options
from consumers.core import logs
from consumers.core.config.settings import Settings
from consumers.core.errors import ConfigError, InputError, printable
from consumers.core.units import Duration
from consumers.flows.inventory.networks import Networks
from consumers.mitigation import alerts, control, runner
from consumers.mitigation.controller import Controller
from consumers.mitigation.exabgp import read_replies
from consumers.mitigation.flowspec import Prefix
from consumers.mitigation.history import History
from consumers.mitigation.journal import Journal, journal_path
from consumers.mitigation.leases import USUAL_AGE_MS, Leases
from consumers.mitigation.outputs import DryRun, Enforcer
from consumers.mitigation.policy import Policy
from consumers.service import loader

log = logging.getLogger(__name__)


@click.command(
    epilog="It follows the service, or reads alerts from FILE as JSON lines; - is standard input."
)
@options.config
@options.from_environment(
    "--url", metavar="URL", help="Any merge worker. By default, the config's own address."
)
@click.option("--enforce", is_flag=True, help="Send the commands to ExaBGP, and call the script.")
@click.argument("file", required=False, type=Path)
def mitigate(config: Path | None, url: str | None, enforce: bool, file: Path | None) -> None:
    stop = threading.Event()
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, lambda *_: stop.set())
    logs.set_up("info")
    settings = loader.load(config)
    section, script = settings.mitigation, settings.mitigation.notify_script
    policy = Policy(section, _networks(settings, enforce))
    # A dry run on a file shows what would have been done at the time.
    leases = Leases(section, policy, _max_age_ms(settings) if enforce or not file else None)
    if script and not shutil.which(script):
        raise ConfigError(f'[mitigation] "notify_script": cannot execute {printable(script)}')
    reports = _from_file(file) if file else _from_service(settings, url)
    path, journal, history = journal_path(settings), None, History(None)
    output: DryRun | Enforcer = DryRun(script)
    if enforce:
        journal, history, replies = Journal(path), History(path), None
        if str(file) != "-" and sys.stdin and stat.S_ISFIFO(os.fstat(0).st_mode):
            replies = read_replies(sys.stdin.buffer)
        output = Enforcer(script, journal, history=history, replies=replies)
    else:
        log.info("this is a dry run. With --enforce, the commands go to standard output")
    controller = Controller(leases, output, history, journal, url)
    with control.listening(path, controller.answer):
        count = runner.run(reports, controller, stop)
    if not count and file:
        log.info("there was no attack alert")


def _max_age_ms(settings: Settings) -> int:
    if settings.mitigation.max_age:
        return settings.mitigation.max_age
    waits = [s[key] for s in settings.streams for key in ("flush", "grace") if key in s]
    try:
        return USUAL_AGE_MS + max(map(Duration.parse, waits), default=0)
    except ValueError as error:
        raise ConfigError(f"[[streams]]: {printable(error)}") from None


def _networks(settings: Settings, enforce: bool) -> list[Prefix]:
    networks = Networks.load(settings.networks)
    if ours := [p for name in networks.names for p in networks.prefixes(name)]:
        return ours
    if enforce:
        raise ConfigError("--enforce acts only inside the config's [[networks]], and it has none")
    log.warning(
        "--enforce needs [[networks]]. Until then, every victim is shown as if it were yours"
    )
    return [ip_network("0.0.0.0/0"), ip_network("::/0")]


def _from_file(path: Path) -> Iterator[alerts.AlertUpdate]:
    name = "standard input" if str(path) == "-" else printable(path)
    try:
        with open(0 if str(path) == "-" else path, "rb") as file:
            yield from alerts.from_lines(file, name)
    except OSError as error:
        raise InputError(f"{name}: {error.strerror}") from None


def _from_service(settings: Settings, url: str | None) -> Iterator[alerts.AlertUpdate]:
    client = answers.client_for(settings.http, url)
    log.info("following the attacks at %s", client.url)
    # With 503, the answer still has the alerts that are known.
    return alerts.from_service(lambda path: client.get(path, (200, 503)))
