"""sketchwatch replay"""

import sys
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import closing
from pathlib import Path

import msgspec
import numpy as np

from consumers import plan
from consumers.board import Board
from consumers.cli.progress import progress_over
from consumers.config import loader
from consumers.drivers.local import LocalRunner
from consumers.errors import InputError, UserError, printable
from consumers.formats.base import Progress
from consumers.formats.messages import Messages
from consumers.metrics import by_label
from consumers.stages.merger import Output

_SHOWN_REJECTS = 5


def replay_files(
    config: Path | None, stream: str | None, as_json: bool, out: Path | None, files: Sequence[Path]
) -> None:
    checked = plan.build(loader.load(config), config)
    if out:
        try:
            out.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise UserError(f"cannot use --out {printable(out)}: {error.strerror}") from None
    _Replay(Board(checked), checked.stream(stream), files, as_json, out).run()


class _Replay:
    """Each file is a partition with its own event time, so the order of the files is free."""

    def __init__(
        self,
        board: Board,
        stream: plan.Stream,
        files: Sequence[Path],
        as_json: bool,
        out: Path | None,
    ) -> None:
        self._board, self._stream, self._files = board, stream, files
        self._as_json, self._out = as_json, out
        self._skipped = 0
        self._errors: list[str] = []

    def run(self) -> None:
        with (
            tempfile.TemporaryDirectory(prefix="sketchwatch-") as folder,
            progress_over(self._files) as progress,
        ):
            runner = LocalRunner(self._board, Path(folder), self._reread, self._print, self._reject)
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
        except InputError as error:
            self._errors.append(str(error))
            if reader.position:
                reader.skip_to(reader.position)
        runner.end(reader, len(self._files))

    def _reread(self, _: str, partition: int, start: int, stop: int) -> Iterator[Messages]:
        path = self._files[partition]
        if not (path.is_file() or path.is_dir()):
            raise InputError("a pipe cannot be read a second time; replay a file")
        for messages in self._stream.format.read_file(path, lambda _: None):
            first, last = np.searchsorted(messages.offsets, (start, stop))
            if first < last:
                yield messages.part(first, last)
            if last < len(messages):
                return

    def _print(self, output: Output) -> None:
        monitor = self._board.plan.monitors[output.message["monitor"]]
        message = monitor.collect(output.message, self._out)
        if message is None:
            return
        if self._as_json:
            print(msgspec.json.encode(message).decode())
        else:
            import rich

            rich.print(monitor.render(message), "")

    def _reject(self, partition: int, offset: int, reason: str) -> None:
        self._skipped += 1
        if self._skipped <= _SHOWN_REJECTS:
            place = f"{printable(self._files[partition])}:{offset}"
            print(f"{place}: skipped: {printable(reason, 500)}", file=sys.stderr)

    def _sum_up(self) -> None:
        metrics = self._board.metrics
        records = int(sum(by_label(metrics.records, "stream").values()))
        late = int(max(by_label(metrics.late, "monitor").values(), default=0))
        summary = f"{records:,} records read, {self._skipped:,} skipped"
        if late:
            summary += f", {late:,} too late (sort the input, or raise the stream's grace)"
        print(summary, file=sys.stderr)
        if self._errors:
            raise InputError("\n".join(self._errors))
        if not records:
            cause = "every record was skipped" if self._skipped else "the input is empty"
            raise InputError(f"nothing could be read as {self._stream.config.format}: {cause}")
