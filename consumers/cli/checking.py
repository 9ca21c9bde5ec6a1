"""sketchwatch check"""

from pathlib import Path

from rich import box
from rich.console import Console
from rich.table import Table

from consumers import plan
from consumers.config import loader
from consumers.units import Duration, with_prefix


def check_config(config: Path | None) -> None:
    checked = plan.build(loader.load(config), config)
    console = Console(markup=False, highlight=False, emoji=False)
    if not console.is_terminal:
        console.width = 200
    console.print(f"{config or 'The default config'} is valid.")
    for stream in checked.streams.values():
        grace = Duration(stream.grace_ms)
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
