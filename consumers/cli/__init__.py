"""The command line. Each command is the function of that name in the module of that name."""

import codecs
import io
import os
import sys
from pkgutil import resolve_name
from typing import Any

import click

from consumers.cli.startup import load_numba
from consumers.core.errors import UserError

COMMANDS = {
    "run": "Run the service. With no config it watches goflow2's default topic.",
    "replay": "Run the monitors over files, or - for standard input, with no broker.",
    "send": "Publish files to a stream's topic.",
    "demo": "Watch generated traffic with incidents, live.",
    "top": "Watch a running service: top talkers, estimates, alerts and health.",
    "query": "Ask the explorer, Kafka or files about any range, filter and groups.",
    "explain": "Say what changed between a range and the time before it.",
    "usage": "Report totals and 95th percentiles for each network or link.",
    "incidents": "List attacks, running and ended, or print their reports.",
    "doctor": "Check the broker, rights and topics; sample the flows; suggest config lines.",
    "mitigate": "Turn attack alerts into BGP routes for ExaBGP. A dry run by default.",
    "routes": "List, add or lift the routes of the running mitigate, or show its log.",
    "check": "Validate the config; print error bounds, and a worker's memory and disk.",
}


class _Commands(click.Group):
    """Imports a command only when it is used, so that --help is instant."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in COMMANDS:
            return None
        if cmd_name in ("run", "replay", "demo", "check"):
            load_numba()
        command: click.Command = resolve_name(f"{__name__}.{cmd_name}:{cmd_name}")
        command.help = COMMANDS[cmd_name]
        return command

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        with formatter.section("Commands"):
            formatter.write_dl(list(COMMANDS.items()))


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(package_name="sketchwatch")
def commands() -> None:
    """Watch Kafka topics in fixed memory: top talkers, distinct counts, variance and more."""


def _use_utf8() -> None:
    """Use UTF-8 in place of an ASCII locale, in which Python cannot print or open "Zürich"."""
    if sys.getfilesystemencoding() == "ascii" and os.environ.get("PYTHONUTF8") != "1":
        os.environ["PYTHONUTF8"] = "1"
        os.execv(sys.executable, [sys.executable, *sys.orig_argv[1:]])
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            encoding = "utf-8" if codecs.lookup(stream.encoding).name == "ascii" else None
            stream.reconfigure(encoding=encoding, errors="backslashreplace")


def main() -> None:
    _use_utf8()
    # Idle BLAS threads spin, and the service scales by processes.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    status: Any = 0
    try:
        commands(prog_name="sketchwatch")
    except SystemExit as exit_:
        status = exit_.code
    except UserError as error:
        print(f"sketchwatch: {error}", file=sys.stderr)
        status = 1
    except Exception:
        sys.excepthook(*sys.exc_info())
        status = 70
    sys.stdout.flush()
    sys.stderr.flush()
    # Kafka clients' destructors wait for a broker that may be gone, and Faust's threads never end.
    os._exit(status)
