"""sketchwatch incidents"""

import sys
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any
from urllib.parse import urlencode

import click
import msgspec

from consumers.cli import answers, options
from consumers.cli.startup import load_numba
from consumers.core.config.section import to_table
from consumers.core.config.settings import Settings
from consumers.core.errors import UserError, printable, suggest
from consumers.core.messages.incidents import IncidentList
from consumers.core.units import now_ms
from consumers.events.explorer.writing import csv_text
from consumers.flows.attacks import lookup
from consumers.flows.attacks.lookup import IncidentSearch
from consumers.flows.attacks.report import report_of, table_of
from consumers.service import loader
from consumers.terminal.incidents import customer_report, listing

_TIME = "Such as 2026-01-02T03:00Z, 22:00 (UTC) or -30d."
_PAGE = 500  # So many large incidents still fit in an answer.
_KEEP_ALL = {"keep_incidents": "36500d", "incidents_per_day": 10_000}


@click.command()
@options.config
@options.url
@click.option("--start", metavar="TIME", help=f"{_TIME} By default, all that is kept.")
@click.option("--end", metavar="TIME", help="By default, now.")
@click.option("--network", metavar="NAME", help="Only this customer's, from [[networks]].")
@click.option("--victim", metavar="PREFIX", help="Only those on this address or prefix.")
@click.option("--monitor", metavar="NAME", help="Only this monitor's, if the config has several.")
@options.stream
@click.option("--report", "as_reports", is_flag=True, help="Print a full report of each.")
@click.option("--json", "as_json", is_flag=True, help="Print one JSON object.")
@click.option("--csv", "as_table", is_flag=True, help="Print CSV.")
@click.argument("files", nargs=-1, type=Path, metavar="[FILE]...")
def incidents(
    config: Path | None,
    url: str | None,
    monitor: str | None,
    stream: str | None,
    as_reports: bool,
    as_json: bool,
    as_table: bool,
    files: Sequence[Path],
    **asked: str | None,
) -> None:
    if as_reports + as_json + as_table > 1:
        raise click.UsageError("give only one of --report, --json and --csv")
    answers.check_source(files, stream)
    search = IncidentSearch.read({name: text or "" for name, text in asked.items()}, now_ms())
    settings = loader.load(config)

    def show(found: IncidentList) -> None:
        if as_json:
            answers.write_json(found)
            return
        text = csv_text(table_of(found.incidents)) if as_table else _as_text(found, as_reports)
        answers.write(text, found.warnings)

    if files:
        _ask_files(settings, config, (stream, monitor), files, search, show)
    else:
        show(_ask_worker(settings, url, monitor, search))


def _ask_worker(
    settings: Settings, url: str | None, monitor: str | None, search: IncidentSearch
) -> IncidentList:
    http = settings.http
    client = answers.client_for(http, url)
    parameters = replace(search, limit=_PAGE).parameters() | {"monitor": monitor or ""}
    pages: list[IncidentList] = []
    while not pages or pages[-1].next:
        query = urlencode(parameters | {"after": pages[-1].next if pages else ""})
        pages.append(client.ask(f"/api/v1/incidents?{query}", IncidentList, http.query_timeout))
    return lookup.combine(pages)


def _ask_files(
    settings: Settings,
    config: Path | None,
    names: tuple[str | None, str | None],
    files: Sequence[Path],
    search: IncidentSearch,
    show: Callable[[IncidentList], None],
) -> None:
    """Only the stream's attacks monitors run, or else a default one. Nothing expires."""
    load_numba()
    # Asking a worker needs none of these, and they are slow to load.
    from consumers.cli.reading import read_files
    from consumers.flows.attacks.monitor import AttacksMonitor
    from consumers.runtime.worker_state import WorkerState
    from consumers.service import planning

    whole, name = planning.build(settings, config).stream(names[0]), names[1]
    tables = {m.name: to_table(m.config) for m in whole.monitors if isinstance(m, AttacksMonitor)}
    tables = tables or {"attacks": {"name": "attacks", "kind": "attacks"}}
    if name and name not in tables:
        raise UserError(f'no attacks monitor "{printable(name)}". {suggest(name, tables)}')
    alone = msgspec.structs.replace(
        settings,
        streams=[table for table in settings.streams if table.get("name") == whole.name],
        monitors=[table | _KEEP_ALL for own, table in tables.items() if name in (None, own)],
        alerts=[],
        defaults=False,
    )
    plan = planning.build(alone, config)
    worker_state, monitors = WorkerState(plan), list(plan.of_kind(AttacksMonitor).values())

    def find(monitor: AttacksMonitor) -> IncidentList:
        def look(function: Callable[[Any], Any]) -> Any:
            with worker_state.shards[0].reading(monitor) as merger:
                return merger and function(merger)

        return lookup.find(replace(search, limit=sys.maxsize - 1), look)

    with read_files(worker_state, plan.stream(None), files):
        found = lookup.combine([find(monitor) for monitor in monitors])
        lookup.note_unknown_network(found, search.network, monitors[0].source.context.networks)
        show(found)


def _as_text(found: IncidentList, as_reports: bool) -> str:
    if not found.incidents:
        return "No attacks were found.\n"
    if as_reports:
        reports = ("\n".join(customer_report(report_of(alert))) for alert in found.incidents)
        return "\n\n\n".join(reports) + "\n"
    return "".join(f"{line}\n" for line in listing(found.incidents))
