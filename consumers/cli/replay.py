"""sketchwatch replay"""

import io
import os
import sys
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import click
import msgspec

from consumers.cli import options
from consumers.cli.reading import print_config_warnings, read_files
from consumers.core.errors import UserError, printable
from consumers.core.merger import Output
from consumers.core.messages import Message
from consumers.core.messages.alerts import Alert
from consumers.core.messages.duplicates import DuplicateAlert
from consumers.core.prefixes import parse_prefix
from consumers.runtime.plan import Plan
from consumers.runtime.worker_state import WorkerState
from consumers.service import loader, planning

_PIPED_WIDTH = 10_000


@click.command()
@options.config
@options.stream
@click.option("--json", "as_json", is_flag=True, help="Print one final result or alert a line.")
@click.option("--alerts", "only_alerts", is_flag=True, help="Print only alerts.")
@click.option("--out", type=Path, metavar="DIR", help="Where to write large results.")
@click.option(
    "--why", metavar="ADDRESS", help="Say why a host or prefix raised an attack, or did not."
)
@options.files
def replay(
    config: Path | None,
    stream: str | None,
    as_json: bool,
    only_alerts: bool,
    out: Path | None,
    why: str | None,
    files: Sequence[Path],
) -> None:
    checked = planning.build(loader.load(config), config)
    if out and only_alerts:
        raise UserError("--out saves results, which --alerts leaves out. Give only one of them")
    if out:
        try:
            out.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise UserError(f"cannot use --out {printable(out)}: {error.strerror}") from None
    if as_json and isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(encoding="utf-8")  # JSON is UTF-8 in any locale.
    print_config_warnings(checked)
    printer = _Printer(checked, as_json, only_alerts, out)
    # With --why alone, other output would bury its answer.
    show = printer.print if as_json or only_alerts or out or why is None else lambda _: None
    explain: Callable[[], list[str]] = list
    if why is not None:
        checked, explain = _explaining(checked, stream, why)
    try:
        with read_files(WorkerState(checked), checked.stream(stream), files, show):
            for line in explain():
                print(printable(line, 1000), file=sys.stderr if as_json else sys.stdout)
            sys.stdout.flush()
    except BrokenPipeError:  # The reader, such as `head`, has seen enough.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def _explaining(plan: Plan, stream: str | None, text: str) -> tuple[Plan, Callable[[], list[str]]]:
    """The plan with an explainer on its attacks monitor, and what gives the explanation."""
    from consumers.flows.attacks.monitor import AttacksMonitor
    from consumers.flows.attacks.why import Explainer

    try:
        victim = parse_prefix(text)
    except ValueError as error:
        raise UserError(f"--why: {error}") from None
    for monitor in plan.stream(stream).monitors:
        if isinstance(monitor, AttacksMonitor):
            explainer = Explainer(monitor, victim)
            merger = partial(monitor.merger, on_look=explainer.look)
            return replace(plan, mergers={**plan.mergers, monitor.id: merger}), explainer.lines
    raise UserError("--why needs a monitor of the kind attacks. Add one, or set defaults = true")


class _Printer:
    def __init__(self, plan: Plan, as_json: bool, only_alerts: bool, out: Path | None) -> None:
        self._plan, self._as_json, self._only_alerts, self._out = plan, as_json, only_alerts, out

    def print(self, output: Output) -> None:
        message, file = output.message, None
        if self._only_alerts and not isinstance(message, Alert | DuplicateAlert):
            return
        printed: Any = message
        if getattr(message, "npz", None):
            if (printed := self._arrays.collect(msgspec.to_builtins(message), self._out)) is None:
                return
            file = printed.get("file")
        if self._as_json:
            print(msgspec.json.encode(printed).decode())
        else:
            self._show(message, file)

    @cached_property
    def _arrays(self) -> Any:
        from consumers.cli.array_files import ArrayFiles  # It needs scipy, which is slow to load.

        return ArrayFiles()

    def _show(self, message: Message, file: str | None) -> None:
        from rich.console import Console

        from consumers.terminal.messages import render

        config = self._plan.monitors[message.monitor].config
        renderable = render(message, getattr(config, "weight", None), file)
        # Made afresh, because the progress bar swaps sys.stdout.
        console = Console(width=None if os.isatty(1) else _PIPED_WIDTH)
        with console.capture() as captured:
            console.print(renderable)
        print(*(line.rstrip() for line in captured.get().splitlines()), "", sep="\n")
