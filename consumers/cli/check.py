"""sketchwatch check"""

from pathlib import Path

import click
from rich import box
from rich.console import Console
from rich.table import Table

from consumers.cli import options
from consumers.core.units import Duration, counted, with_prefix
from consumers.flows.inventory.snmp import missing_secrets
from consumers.service import loader, planning, roster, sizing


@click.command()
@options.config
@click.option("--partitions", type=click.IntRange(1), default=4, help="Of each source topic.")
@options.from_environment(
    "--state-dir", metavar="DIR", help="A worker's, to say which monitors would start afresh."
)
def check(config: Path | None, partitions: int, state_dir: str | None) -> None:
    settings = loader.load(config, {"state.dir": state_dir})
    inventory = planning.load_inventory(settings, config)
    checked = planning.build(settings, config, inventory)
    console = Console(markup=False, highlight=False, emoji=False)
    if not console.is_terminal:
        console.width = 200
    console.print(f"{config or 'The default config'} is valid.")
    for warning in (
        *checked.warnings,
        *roster.fresh_starts(checked),
        *missing_secrets(inventory.routers.snmp),
    ):
        console.print(f"warning: {warning}", soft_wrap=True)
    if state_dir and not roster.is_recorded(checked):
        note = f"no worker of this release has run in {state_dir}, so no history could be checked"
        console.print(f"warning: {note}", soft_wrap=True)
    for stream in checked.streams.values():
        grace = Duration(stream.format.grace_ms)
        console.print(
            f"\nStream {stream.name}: topic {stream.topic}, {stream.config.format}, grace {grace}"
        )
        table = Table(box=box.SIMPLE_HEAD, show_edge=False)
        for heading in ("monitor", "kind", "memory", "error bound"):
            table.add_column(heading, overflow="fold")
        for monitor in stream.monitors:
            nbytes, per, guarantee = monitor.cost()
            name = monitor.name + (
                "" if checked.monitors[monitor.name] is monitor else " (for rates)"
            )
            table.add_row(
                name, monitor.config.kind, f"{with_prefix(nbytes, 'B')} per {per}", guarantee
            )
        console.print(table)
    ingest, merge, both, disk = (with_prefix(n, "B") for n in sizing.predict(checked, partitions))
    console.print(
        f"\nOne worker with all {counted(partitions, 'source partition')} takes at most {both} of "
        f"memory: {ingest} with --role ingest, {merge} with --role merge.\n"
        f"History takes at most {disk} in its state directory, and as much in Kafka."
    )
