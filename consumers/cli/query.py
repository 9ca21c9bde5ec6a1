"""sketchwatch query"""

import shlex
import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from urllib.parse import urlencode

import click

from consumers.cli import answers, options
from consumers.cli.startup import load_numba
from consumers.core.config.settings import Settings
from consumers.core.errors import printable
from consumers.core.messages.query import QueryResult
from consumers.core.units import Duration, now_ms
from consumers.events.explorer.question import Question
from consumers.events.explorer.writing import as_csv, as_spreadsheet
from consumers.service import loader
from consumers.terminal.query import lines

# More rows than a worker reads, since a slow query over files delays no alerts.
_FILE_ROWS = 8_000_000

Names = tuple[str | None, str | None]  # Of a stream and an explorer.
Show = Callable[[QueryResult], None]


@click.command()
@options.config
@options.url
@options.where
@click.option("--by", metavar="FIELD,...", multiple=True, help="Such as src_as or src_addr/24.")
@options.measure
@click.option("--top", metavar="N", help="How many groups to list. By default, 10.")
@click.option("--rank", type=click.Choice(["sum", "peak"]), help="What makes a group top.")
@click.option(
    "--start", metavar="TIME", help=f"{options.TIME} By default -1h, or all of the files."
)
@click.option("--end", metavar="TIME", help="By default, now.")
@options.timezone
@click.option("--step", metavar="DURATION", help="Add a series and peaks, such as 1m or auto.")
@click.option("--rows", metavar="N", help="List so many of the records, heaviest first.")
@click.option("--exact", is_flag=True, help="Read the source topic, and not a worker's sample.")
@click.option(
    "--late",
    metavar="DURATION",
    help="With --exact: read at least so far past the range in Kafka. By default, 70m.",
)
@options.bootstrap
@click.option("--sample", is_flag=True, help="Answer from a sample of the files, as a worker does.")
@options.explorer
@options.stream
@click.option("--json", "as_json", is_flag=True, help="Print one JSON object.")
@click.option("--csv", "as_table", is_flag=True, help="Print CSV, for programs.")
@click.option("--spreadsheet", is_flag=True, help="Print the table as CSV, with dates and units.")
@click.argument("files", nargs=-1, type=Path, metavar="[FILE]...")
def query(
    config: Path | None,
    url: str | None,
    by: Sequence[str],
    exact: bool,
    late: str | None,
    bootstrap: str | None,
    sample: bool,
    stream: str | None,
    as_json: bool,
    as_table: bool,
    spreadsheet: bool,
    files: Sequence[Path],
    **asked: str | None,
) -> None:
    if as_json + as_table + spreadsheet > 1:
        raise click.UsageError("give only one of --json, --csv and --spreadsheet")
    if exact and (sample or answers.is_given("url")):
        raise click.UsageError("--exact reads all the records, so it takes no --sample or --url")
    if (late or answers.is_given("bootstrap")) and (files or not exact):
        raise click.UsageError("--late and --bootstrap are for --exact, with no files")
    if files or not exact:
        answers.check_source(files, stream)
    parameters = {name: text for name, text in (*asked.items(), ("by", ",".join(by))) if text}
    question, names = Question.read(parameters, now_ms()), (stream, asked["monitor"])
    settings = loader.load(config, {"kafka.bootstrap": bootstrap})

    def show(result: QueryResult) -> None:
        if files:
            result.exact_command = ""
        elif result.exact_command and config:
            result.exact_command += f" -c {shlex.quote(str(config))}"
        if as_json:
            return answers.write_json(result)
        text = "".join(f"{line}\n" for line in lines(result, question.zone))
        if as_table or spreadsheet:
            text = as_csv(result) if as_table else as_spreadsheet(result, question.zone)
        answers.write(text, result.warnings)
        if result.exact_command:
            print(f"for exact figures: {printable(result.exact_command, 10_000)}", file=sys.stderr)

    if files and sample:
        _ask_sample(settings, config, names, files, question, show)
    elif files or exact:
        _ask_records(settings, config, names, files, question, _duration(late), show)
    else:
        client, path = answers.client_for(settings.http, url), "/api/v1/query"
        show(
            client.ask(f"{path}?{urlencode(parameters)}", QueryResult, settings.http.query_timeout)
        )


def _duration(text: str | None) -> int | None:
    try:
        return int(Duration.parse(text)) if text else None
    except ValueError as error:
        raise click.UsageError(f"--late: {error}") from None


def _ask_sample(
    settings: Settings,
    config: Path | None,
    names: Names,
    files: Sequence[Path],
    question: Question,
    show: Show,
) -> None:
    load_numba()
    # Asking a worker needs none of these, and they are slow to load.
    from consumers.cli.reading import merged_from, print_config_warnings
    from consumers.events.explorer.query import Query
    from consumers.service.exploring import plan_for_files

    plan, monitor = plan_for_files(settings, config, *names, question)
    print_config_warnings(plan)
    asking = Query(monitor, question, of_files=True)
    with merged_from(plan, monitor, files) as look:
        show(asking.run(look, _FILE_ROWS))


def _ask_records(
    settings: Settings,
    config: Path | None,
    names: Names,
    files: Sequence[Path],
    question: Question,
    late_ms: int | None,
    show: Show,
) -> None:
    load_numba()
    from consumers.cli import exact
    from consumers.cli.reading import print_config_warnings
    from consumers.service.exploring import plan_for_files

    plan, monitor = plan_for_files(settings, config, *names, question, any_field=True)
    print_config_warnings(plan)
    if files:
        exact.ask_files(monitor, question, files, show)
    else:
        exact.ask_topic(monitor, question.until(now_ms()), settings.kafka, late_ms, show)
