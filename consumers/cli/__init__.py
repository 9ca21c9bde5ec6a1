"""The command line. Each command imports what it needs when it runs, so that --help is instant."""

import codecs
import io
import os
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import click

from consumers.errors import UserError

F = TypeVar("F", bound=Callable[..., Any])


def _option(*names: str, **settings: Any) -> Callable[[F], F]:
    variable = "SKETCHWATCH_" + names[-1].lstrip("-").replace("-", "_").upper()
    return click.option(*names, envvar=variable, **settings)


_config = _option("-c", "--config", type=Path, metavar="FILE", help="The TOML config.")
_bootstrap = _option("--bootstrap", metavar="HOSTS", help="Kafka brokers, as HOST:PORT,...")
_listen = _option("--listen", metavar="HOST:PORT", help="For /metrics, the API and the live page.")
_stream = click.option("--stream", metavar="NAME", help="Which stream, if the config has several.")
_files = click.argument("files", nargs=-1, required=True, type=Path, metavar="FILE...")


@click.group(context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(package_name="sketchwatch")
def commands() -> None:
    """Watch Kafka topics in fixed memory: top talkers, distinct counts, variance and more."""


@commands.command()
@_config
@_bootstrap
@_option(
    "--role", type=click.Choice(["all", "ingest", "merge"]), default="all", help="The stage to run."
)
@_option("--state-dir", metavar="DIR", help="Where the merge stage keeps RocksDB.")
@_listen
@_option("--log-level", type=click.Choice(["debug", "info", "warning"]), default="info")
def run(**options: Any) -> None:
    """Run the service. With no config it watches goflow2's default topic."""
    from consumers.cli.running import run_service

    run_service(**options)


@commands.command()
@_config
@_stream
@click.option("--json", "as_json", is_flag=True, help="Print one final result a line.")
@click.option("--out", type=Path, metavar="DIR", help="Where to write large results.")
@_files
def replay(**options: Any) -> None:
    """Run the monitors over files, or - for standard input, with no broker."""
    from consumers.cli.replaying import replay_files

    replay_files(**options)


@commands.command()
@_config
@_stream
@_bootstrap
@_files
def send(**options: Any) -> None:
    """Publish files to a stream's topic."""
    from consumers.cli.sending import send_files

    send_files(**options)


@commands.command()
@click.option("--bootstrap", metavar="HOSTS", help="Run through these brokers, not in-process.")
@_listen
@click.option("--seconds", type=float, help="Stop after this long.")
def demo(**options: Any) -> None:
    """Watch generated traffic with incidents, live."""
    from consumers.cli.demonstrating import run_demo

    run_demo(**options)


@commands.command()
@_config
@_option("--url", metavar="URL", help="Any merge worker. By default, the config's own address.")
@click.option("--open", "open_windows", is_flag=True, help="Show the windows that are still open.")
@click.option("--once", is_flag=True, help="Print one snapshot and exit.")
@click.argument("monitors", nargs=-1, metavar="[MONITOR]...")
def top(**options: Any) -> None:
    """Watch a running service: top talkers, estimates, alerts and health."""
    from consumers.cli.watching import run_top

    run_top(**options)


@commands.command()
@_config
def check(**options: Any) -> None:
    """Validate the config; print each monitor's memory and error bound."""
    from consumers.cli.checking import check_config

    check_config(**options)


def _use_utf8() -> None:
    """An ASCII locale is one that nobody chose. In it, Python cannot print or open "Zürich"."""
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
