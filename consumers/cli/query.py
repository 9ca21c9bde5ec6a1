"""sketchwatch query"""

import json
import os
import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any
from urllib.parse import urlencode

import click
import msgspec

from consumers.cli import options
from consumers.cli.startup import load_numba
from consumers.core.config.settings import Settings
from consumers.core.errors import UserError, printable
from consumers.core.messages.query import QueryResult
from consumers.core.units import now_ms
from consumers.events.explorer.question import Question
from consumers.events.explorer.writing import as_csv
from consumers.service import loader
from consumers.terminal.client import Client
from consumers.terminal.query import lines
from consumers.web import address

_TIME = "Such as 2026-01-02T03:00Z, 22:00 (UTC) or -6h."
# More rows than a worker reads, since a slow query over files delays no alerts.
_FILE_ROWS = 8_000_000


@click.command()
@options.config
@options.from_environment(
    "--url", metavar="URL", help="Any merge worker. By default, the config's own address."
)
@click.option("--where", metavar="FILTER", help='Such as "proto = udp and src_port = 123".')
@click.option("--by", metavar="FIELD,...", multiple=True, help="Such as src_as or src_addr/24.")
@click.option("--measure", metavar="NAME", help="bytes (the default), packets or flows.")
@click.option("--top", metavar="N", help="How many groups to list. By default, 10.")
@click.option("--start", metavar="TIME", help=f"{_TIME} By default -1h, or all of the files.")
@click.option("--end", metavar="TIME", help="By default, now.")
@click.option("--step", metavar="DURATION", help="Add a series, such as 1m or auto.")
@click.option("--rows", metavar="N", help="List so many of the sampled records, heaviest first.")
@click.option("--monitor", metavar="NAME", help="Which explorer, if the config has several.")
@options.stream
@click.option("--json", "as_json", is_flag=True, help="Print one JSON object.")
@click.option("--csv", "as_table", is_flag=True, help="Print CSV.")
@click.argument("files", nargs=-1, type=Path, metavar="[FILE]...")
def query(
    config: Path | None,
    url: str | None,
    by: Sequence[str],
    stream: str | None,
    as_json: bool,
    as_table: bool,
    files: Sequence[Path],
    **asked: str | None,
) -> None:
    if as_json and as_table:
        raise click.UsageError("give --json or --csv, not both")
    source = click.get_current_context().get_parameter_source("url")
    if files and source == click.core.ParameterSource.COMMANDLINE:
        raise click.UsageError("give --url or files, not both")
    if stream and not files:
        raise click.UsageError("--stream is for files; name a service's explorer with --monitor")
    parameters = {name: text for name, text in (*asked.items(), ("by", ",".join(by))) if text}
    question, settings = Question.read(parameters, now_ms()), loader.load(config)

    def show(result: QueryResult) -> None:
        _show(result, as_json=as_json, as_table=as_table)

    if files:
        _ask_files(settings, config, (stream, asked["monitor"]), files, question, show)
    else:
        show(_ask_worker(settings, url, parameters))


def _ask_worker(settings: Settings, url: str | None, parameters: dict[str, str]) -> QueryResult:
    http = settings.http
    client = Client(url or address.local(http), http.read_token())
    body = client.get(
        f"/api/v1/query?{urlencode(parameters)}", timeout_s=http.query_timeout / 1000 + 10
    )
    try:
        return msgspec.json.decode(body, type=QueryResult)
    except msgspec.DecodeError:
        raise UserError(f"{client.url} is not a sketchwatch worker of this release") from None


def _ask_files(
    settings: Settings,
    config: Path | None,
    names: tuple[str | None, str | None],
    files: Sequence[Path],
    question: Question,
    show: Callable[[QueryResult], None],
) -> None:
    load_numba()
    # Asking a worker needs none of these, and they are slow to load.
    from consumers.cli.reading import read_files
    from consumers.events.explorer.query import Query
    from consumers.runtime.worker_state import WorkerState
    from consumers.service.exploring import plan_for_files

    plan, monitor = plan_for_files(settings, config, *names, question)
    asking, worker_state = Query(monitor, question), WorkerState(plan)
    with (
        read_files(worker_state, plan.stream(monitor.config.stream), files),
        worker_state.shards[0].reading(monitor) as merger,
    ):

        def look(function: Callable[[Any], Any]) -> Any:
            return merger and function(merger)

        show(asking.run(look, _FILE_ROWS))


def _show(result: QueryResult, *, as_json: bool, as_table: bool) -> None:
    if as_json:  # In ASCII, which is safe in any terminal and any locale.
        text = json.dumps(msgspec.to_builtins(result), separators=(",", ":")) + "\n"
    else:
        text = as_csv(result) if as_table else "".join(f"{line}\n" for line in lines(result))
    try:
        sys.stdout.write(text)
        sys.stdout.flush()
    except BrokenPipeError:  # The reader, such as `head`, has seen enough.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    for warning in () if as_json else result.warnings:
        print(f"warning: {printable(warning, 500)}", file=sys.stderr)
