"""sketchwatch usage"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from urllib.parse import urlencode

import click
import msgspec

from consumers.cli import answers, options
from consumers.cli.startup import load_numba
from consumers.core.config.settings import Settings
from consumers.core.errors import UserError, printable, suggest
from consumers.core.messages.usage import UsageReport
from consumers.core.units import Duration, now_ms
from consumers.events.explorer.writing import csv_text
from consumers.flows.usage import billing
from consumers.flows.usage.question import UsageQuestion
from consumers.service import loader
from consumers.terminal.usage import lines

_KEEP_ALL = Duration.parse("36500d")


@click.command()
@options.config
@options.url
@click.option(
    "--by",
    type=click.Choice(["network", "link"]),
    help="By default, network if the config names any.",
)
@click.option("--month", metavar="YYYY-MM", help="By default this month, or all of the files.")
@click.option("--start", metavar="TIME", help="Such as 2026-01-15 or -7d, in place of --month.")
@click.option("--end", metavar="TIME", help="By default, now.")
@options.timezone
@click.option("--network", metavar="NAME", help="Only this network.")
@click.option("--router", metavar="NAME", help="Only the links of this router.")
@click.option("--interface", metavar="NAME", help="Only the links with this name.")
@click.option("--monitor", metavar="NAME", help="Which usage monitor, if the config has several.")
@options.stream
@click.option("--json", "as_json", is_flag=True, help="Print one JSON object.")
@click.option("--csv", "as_table", is_flag=True, help="Print CSV.")
@click.argument("files", nargs=-1, type=Path, metavar="[FILE]...")
def usage(
    config: Path | None,
    url: str | None,
    monitor: str | None,
    stream: str | None,
    as_json: bool,
    as_table: bool,
    files: Sequence[Path],
    **asked: str | None,
) -> None:
    if as_json and as_table:
        raise click.UsageError("give only one of --json and --csv")
    answers.check_source(files, stream)
    question = UsageQuestion.read({name: text or "" for name, text in asked.items()}, now_ms())
    settings = loader.load(config)

    def show(found: UsageReport) -> None:
        if question.names and not found.items:
            raise UserError(printable(found.warnings[-1], 500))
        if as_json:
            answers.write_json(found)
            return
        text = "".join(f"{line}\n" for line in lines(found))
        answers.write(
            csv_text(billing.table_of(found, question.zone)) if as_table else text, found.warnings
        )

    if files:
        _ask_files(settings, config, (stream, monitor), files, question, show)
    else:
        show(_ask_worker(settings, url, monitor, question))


def _ask_worker(
    settings: Settings, url: str | None, monitor: str | None, question: UsageQuestion
) -> UsageReport:
    http = settings.http
    client = answers.client_for(http, url)
    query = urlencode(question.parameters() | {"monitor": monitor or ""})
    return client.ask(f"/api/v1/usage?{query}", UsageReport, http.query_timeout)


def _ask_files(
    settings: Settings,
    config: Path | None,
    names: tuple[str | None, str | None],
    files: Sequence[Path],
    question: UsageQuestion,
    show: Callable[[UsageReport], None],
) -> None:
    """Only the stream's usage monitor runs, or else a default one. Nothing expires."""
    load_numba()
    # Asking a worker needs none of these, and they are slow to load.
    from consumers.cli.reading import merged_from
    from consumers.events.format import RecordFormat
    from consumers.flows.usage.config import UsageConfig
    from consumers.flows.usage.monitor import UsageMonitor
    from consumers.service import planning

    plan = planning.build(settings, config)
    whole, name = plan.stream(names[0]), names[1]
    configs = {m.name: m.config for m in whole.monitors if isinstance(m, UsageMonitor)}
    configs = configs or {"usage": UsageConfig(name="usage", kind="usage", stream=whole.name)}
    if name and name not in configs:
        raise UserError(f'no usage monitor "{printable(name)}". {suggest(name, configs)}')
    if not isinstance(whole.format, RecordFormat):
        raise UserError(f"usage needs a stream of flows, not of {whole.config.format}")
    own = msgspec.structs.replace(configs[name or next(iter(configs))], retention=_KEEP_ALL)
    monitor = UsageMonitor(own, whole.format, alerts=False)
    alone = replace(whole, monitors=(monitor,), urgent=frozenset())
    plan = replace(plan, streams={whole.name: alone}, monitors={own.name: monitor}, alerts=())
    with merged_from(plan, monitor, files) as look:
        show(billing.report(question, monitor.catalog, own.full_above, look))
