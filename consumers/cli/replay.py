"""sketchwatch replay"""

import io
import os
import sys
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import closing
from functools import cached_property
from pathlib import Path
from typing import Any

import click
import msgspec

from consumers.cli import options
from consumers.cli.compile_notice import mention_compiling
from consumers.cli.progress import progress_over, say_what_is_recognised
from consumers.core.errors import InputError, UserError, printable
from consumers.core.format import Progress
from consumers.core.input import Messages
from consumers.core.merger import Output
from consumers.core.messages import Message
from consumers.core.messages.results import WindowResult
from consumers.core.metrics import total
from consumers.formats.records import RecordFormat
from consumers.runtime.local import LocalRunner
from consumers.runtime.plan import Stream
from consumers.runtime.worker_state import WorkerState
from consumers.service import loader, planning

_SHOWN_REJECTS = 5
_HOPELESS_REJECTS = 20_000
_PIPED_WIDTH = 10_000


@click.command()
@options.config
@options.stream
@click.option("--json", "as_json", is_flag=True, help="Print one final result a line.")
@click.option("--out", type=Path, metavar="DIR", help="Where to write large results.")
@options.files
def replay(
    config: Path | None, stream: str | None, as_json: bool, out: Path | None, files: Sequence[Path]
) -> None:
    checked = planning.build(loader.load(config), config)
    if out:
        try:
            out.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise UserError(f"cannot use --out {printable(out)}: {error.strerror}") from None
    if as_json and isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(encoding="utf-8")  # JSON is UTF-8 in any locale.
    chosen = checked.stream(stream)
    say_what_is_recognised(chosen.format)
    if sys.stderr.isatty():
        mention_compiling()
    try:
        _Replay(WorkerState(checked), chosen, files, as_json, out).run()
        sys.stdout.flush()
    except BrokenPipeError:  # The reader, such as `head`, has seen enough.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


class _Replay:
    """Each file is a partition with its own event time, so the order of the files is free."""

    def __init__(
        self,
        worker_state: WorkerState,
        stream: Stream,
        files: Sequence[Path],
        as_json: bool,
        out: Path | None,
    ) -> None:
        self._worker_state, self._stream, self._files = worker_state, stream, files
        self._as_json, self._out = as_json, out
        self._skipped = 0
        self._counted = not isinstance(stream.format, RecordFormat)
        self._reasons: list[str] = []
        self._errors: list[str] = []

    def run(self) -> None:
        with (
            tempfile.TemporaryDirectory(prefix="sketchwatch-") as folder,
            progress_over(self._files) as progress,
        ):
            runner = LocalRunner(
                self._worker_state, Path(folder), self._reread, self._print, self._reject
            )
            with closing(runner):
                for partition in range(len(self._files)):
                    self._read(runner, partition, progress)
                runner.finish()
        self._sum_up()

    def _read(self, runner: LocalRunner, partition: int, progress: Progress) -> None:
        reader = runner.reader(self._stream, partition)
        try:
            for messages in self._stream.format.read_file(self._files[partition], progress):
                runner.feed(reader, messages, len(self._files))
                self._give_up_if_hopeless(partition)
        except InputError as error:
            self._errors.append(str(error))
            if reader.position:
                reader.skip_to(reader.position)
        runner.end(reader, len(self._files))

    def _give_up_if_hopeless(self, partition: int) -> None:
        if self._skipped >= _HOPELESS_REJECTS and not self._records():
            problem = f"gave up after {self._skipped:,} unreadable records and no readable one"
            raise InputError(f"{printable(self._files[partition])}: {problem}")

    def _records(self) -> int:
        return total(self._worker_state.metrics.records)

    def _reread(self, _: str, partition: int, start: int, stop: int) -> Iterator[Messages]:
        path = self._files[partition]
        if not (path.is_file() or path.is_dir()):
            raise InputError("a pipe cannot be read a second time; replay a file")
        for messages in self._stream.format.read_file(path, lambda _: None):
            if wanted := messages.between(start, stop):
                yield wanted
            if len(messages) and messages.offsets[-1] >= stop:
                return

    def _print(self, output: Output) -> None:
        message, file = output.message, None
        self._counted |= isinstance(message, WindowResult) and message.records > 0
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

        config = self._worker_state.plan.monitors[message.monitor].config
        renderable = render(message, getattr(config, "weight", None), file)
        # Made afresh, because the progress bar swaps sys.stdout.
        console = Console(width=None if os.isatty(1) else _PIPED_WIDTH)
        with console.capture() as captured:
            console.print(renderable)
        print(*(line.rstrip() for line in captured.get().splitlines()), "", sep="\n")

    def _reject(self, partition: int, offset: int, reason: str) -> None:
        self._skipped += 1
        if len(self._reasons) < _SHOWN_REJECTS and reason not in self._reasons:
            self._reasons.append(reason)
            place = f"{printable(self._files[partition])}:{offset}"
            print(f"{place}: skipped: {printable(reason, 500)}", file=sys.stderr)

    def _sum_up(self) -> None:
        metrics = self._worker_state.metrics
        records = self._records()
        late = metrics.most_late()
        summary = f"{records:,} records read, {self._skipped:,} skipped"
        if late:
            summary += f", {late:,} too late (sort the input, or raise the stream's grace)"
        print(summary, file=sys.stderr)
        for remark in self._stream.format.warnings() if records else ():
            print(f"warning: {remark}", file=sys.stderr)
        if self._errors:
            raise InputError("\n".join(self._errors))
        # A record that was read can still be skipped, for its date or its weight.
        if not records or (self._skipped >= records and not self._counted):
            cause = "the input has no records"
            if self._reasons:
                cause = f"every record was skipped; the first: {printable(self._reasons[0], 500)}"
            name = self._stream.config.format.replace("auto", "flows")
            raise InputError(f"nothing could be read as {name}: {cause}")
