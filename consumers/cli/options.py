"""The options that several commands have."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import click

F = TypeVar("F", bound=Callable[..., Any])

TIME = "Such as 2026-01-02T03:00Z, 22:00 or -6h."


def from_environment(*names: str, **settings: Any) -> Callable[[F], F]:
    variable = "SKETCHWATCH_" + names[-1].lstrip("-").replace("-", "_").upper()
    return click.option(*names, envvar=variable, **settings)


config = from_environment("-c", "--config", type=Path, metavar="FILE", help="The TOML config.")
bootstrap = from_environment("--bootstrap", metavar="HOSTS", help="Kafka brokers, as HOST:PORT,...")
listen = from_environment(
    "--listen", metavar="HOST:PORT", help="For /metrics, the API and the live page."
)
url = from_environment(
    "--url", metavar="URL", help="Any merge worker. By default, the config's own address."
)
where = click.option("--where", metavar="FILTER", help='Such as "proto = udp and src_port = 123".')
measure = click.option("--measure", metavar="NAME", help="bytes (the default), packets or flows.")
timezone = click.option(
    "--timezone", metavar="ZONE", help="Such as Europe/Berlin. By default, UTC."
)
explorer = click.option("--monitor", metavar="NAME", help="Which explorer, if there are several.")
stream = click.option("--stream", metavar="NAME", help="Which stream, if the config has several.")
files = click.argument("files", nargs=-1, required=True, type=Path, metavar="FILE...")
