"""What is said on standard error while files are read."""

import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from consumers.core.errors import InputError, printable
from consumers.core.format import Format, Progress

_SAY_EVERY_S = 5


@contextmanager
def progress_over(files: Sequence[Path]) -> Iterator[Progress]:
    """A bar on a terminal. Raises InputError, before any work is done, if a file is missing."""
    total = sum(_size(path) for path in files if str(path) != "-")
    if not sys.stderr.isatty():
        yield lambda _: None
        return
    from rich import progress
    from rich.console import Console

    columns = progress.BarColumn(), progress.DownloadColumn(), progress.TimeRemainingColumn()
    console, shares_screen = Console(stderr=True), sys.stdout.isatty()
    with progress.Progress(
        *columns, console=console, transient=True, redirect_stdout=shares_screen
    ) as bar:
        task = bar.add_task("", total=total or None)
        yield lambda count: bar.advance(task, count)


@contextmanager
def progress_of_messages() -> Iterator[Callable[[int, int], None]]:
    """It is told how many are read, and of how many: a bar on a terminal, or else a few lines."""
    if not sys.stderr.isatty():
        said_s = time.monotonic()

        def say(done: int, total: int) -> None:
            nonlocal said_s
            if time.monotonic() - said_s >= _SAY_EVERY_S:
                said_s = time.monotonic()
                print(f"{done:,} of {total:,} messages read", file=sys.stderr)

        yield say
        return
    from rich import progress
    from rich.console import Console

    columns = progress.BarColumn(), progress.MofNCompleteColumn(), progress.TimeRemainingColumn()
    with progress.Progress(*columns, console=Console(stderr=True), transient=True) as bar:
        task = bar.add_task("", total=None)
        yield lambda done, total: bar.update(task, completed=done, total=total)


def print_recognised_formats(source: Format) -> None:
    source.on_recognised = lambda found: print(f"recognised {found}", file=sys.stderr)


def _size(path: Path) -> int:
    try:
        parts = (part for part in path.rglob("*") if part.is_file()) if path.is_dir() else [path]
        return sum(part.stat().st_size for part in parts)
    except OSError as error:
        raise InputError(f"{printable(path)}: {error.strerror}") from None
