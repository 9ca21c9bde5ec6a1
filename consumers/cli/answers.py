"""What the commands share that ask a worker or files."""

import json
import os
import sys
from collections.abc import Iterable, Sequence
from pathlib import Path

import click
import msgspec

from consumers.core.config.http import HttpConfig
from consumers.core.errors import printable
from consumers.terminal.client import Client
from consumers.web import address


def client_for(http: HttpConfig, url: str | None) -> Client:
    """Of the worker at `url`, or else of this machine's."""
    return Client(url or address.local(http), http.read_token())


def is_given(option: str) -> bool:
    """On the command line, and not by the environment."""
    source = click.get_current_context().get_parameter_source(option)
    return source == click.core.ParameterSource.COMMANDLINE


def check_source(files: Sequence[Path], stream: str | None) -> None:
    if files and is_given("url"):
        raise click.UsageError("give --url or files, not both")
    if stream and not files:
        raise click.UsageError("--stream is for files; name a service's monitor with --monitor")


def write_json(answer: msgspec.Struct) -> None:
    """In ASCII, which is safe in any terminal and any locale."""
    write(json.dumps(msgspec.to_builtins(answer), separators=(",", ":")) + "\n")


def write(text: str, warnings: Iterable[str] = ()) -> None:
    try:
        sys.stdout.write(text)
        sys.stdout.flush()
    except BrokenPipeError:  # The reader, such as `head`, has seen enough.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    for warning in warnings:
        print(f"warning: {printable(warning, 500)}", file=sys.stderr)
