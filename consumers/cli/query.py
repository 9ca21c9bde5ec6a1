"""sketchwatch query"""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any
from urllib.parse import urlencode

import click

from consumers.cli import answers, options
from consumers.cli.startup import load_numba
from consumers.core.config.settings import Settings
from consumers.core.messages.query import QueryResult
from consumers.core.units import now_ms
from consumers.events.explorer.question import Question
from consumers.events.explorer.writing import as_csv
from consumers.service import loader
from consumers.terminal.query import lines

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
    answers.check_source(files, stream)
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
    client = answers.client_for(http, url)
    return client.ask(f"/api/v1/query?{urlencode(parameters)}", QueryResult, http.query_timeout)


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
    if as_json:
        answers.write_json(result)
        return
    text = as_csv(result) if as_table else "".join(f"{line}\n" for line in lines(result))
    answers.write(text, result.warnings)
