"""Drives a stream's readers and mergers over files."""

import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, closing
from itertools import count
from pathlib import Path
from typing import Self, cast

from consumers.core.allocator import keep_freed_memory
from consumers.core.cores import ThreadPool, usable_cores
from consumers.core.errors import InputError, UserError, printable
from consumers.core.format import Progress
from consumers.core.input import Messages
from consumers.core.merger import Output
from consumers.core.metrics import total
from consumers.core.reader import Reader, ReaderContext
from consumers.core.units import epoch_ms, now_ms
from consumers.events.windows.file_reader import FileReader, ReplayResources
from consumers.events.windows.holding import HeldPartials
from consumers.events.windows.monitor import PaneMonitor
from consumers.events.windows.partials import FOREVER
from consumers.runtime.local import LocalRunner
from consumers.runtime.plan import Stream
from consumers.runtime.worker_state import WorkerState

_REJECTS_BEFORE_GIVING_UP = 20_000


def stop_if_unreadable(path: Path, records: int, skipped: int) -> None:
    if skipped >= _REJECTS_BEFORE_GIVING_UP and not records:
        problem = f"gave up after {skipped:,} unreadable records and no readable one"
        raise InputError(f"{printable(path)}: {problem}")


class Replay:
    """Each file is a partition. The mergers stay open, in `worker_state`, until the block ends."""

    def __init__(
        self,
        worker_state: WorkerState,
        stream: Stream,
        files: Sequence[Path],
        on_output: Callable[[Output], None],
        on_reject: Callable[[int, int, str], None],
    ) -> None:
        """`on_reject` is given the file's index, the line or record number, and the reason."""
        self._worker_state, self._stream, self._files = worker_state, stream, files
        self._on_output, self._on_reject = on_output, on_reject
        self._has_windows = isinstance(stream.monitors[0], PaneMonitor)
        self._outputs: list[Output] = []  # Of windows, until they can be put in time order.
        self._resources = ExitStack()
        self.skipped = 0
        self.errors: list[str] = []  # Why files could not be read to their end.

    def __enter__(self) -> Self:
        folder = self._resources.enter_context(tempfile.TemporaryDirectory(prefix="sketchwatch-"))
        self._folder = Path(folder)
        publish = self._outputs.append if self._has_windows else self._on_output
        self._runner = LocalRunner(
            self._worker_state, self._folder, self._reread, publish, self._reject
        )
        self._resources.callback(self._runner.close)
        return self

    def __exit__(self, *_: object) -> None:
        self._resources.close()

    @property
    def records(self) -> int:
        return total(self._worker_state.metrics.records)

    def run(self, progress: Progress) -> None:
        keep_freed_memory()
        try:
            if self._has_windows:
                self._read_windows(progress)
            else:
                self._read_in_order(progress)
        except BrokenPipeError:
            raise
        except OSError as error:
            place = printable(self._folder.parent)
            raise UserError(f"cannot write: {error.strerror}. TMPDIR is {place}") from None
        self._runner.finish()
        self._publish()

    def _read_in_order(self, progress: Progress) -> None:
        for partition, path in enumerate(self._files):
            reader = self._runner.reader(self._stream, partition)
            try:
                for messages in self._stream.format.read_file(path, progress):
                    self._runner.feed(reader, messages, len(self._files))
                    stop_if_unreadable(path, self.records, self.skipped)
            except InputError as error:
                self._cut_short(reader, error)
            self._runner.end(reader, len(self._files))

    def _read_windows(self, progress: Progress) -> None:
        source, monitors = self._stream.format, cast(list[PaneMonitor], self._stream.monitors)
        metrics, spare_partitions = self._worker_state.metrics, count(len(self._files))
        held, pool = HeldPartials(monitors, self._runner, self._folder), ThreadPool(usable_cores())
        shared = ReplayResources(held, spare_partitions, self._folder, pool)
        with closing(held), closing(pool):
            for partition, path in enumerate(self._files):
                context = ReaderContext(source, monitors, partition, self._runner, metrics)
                reader = FileReader(context, shared, now_ms())
                try:
                    self._read_file(reader, path, progress, shared)
                except InputError as error:
                    self._cut_short(reader, error)
                reader.finish(now_ms())
                reader.announce(len(self._files), now_ms())
            for _ in held.release(FOREVER):
                self._publish()

    def _read_file(
        self, reader: FileReader, path: Path, progress: Progress, shared: ReplayResources
    ) -> None:
        is_pipe = not path.is_file()
        may_never_end = is_pipe and len(self._files) == 1
        blocks = filter(len, self._stream.format.read_file(path, progress))
        for messages, decoded in shared.pool.read_ahead(blocks, reader.decode, may_stall=is_pipe):
            reader.take(messages, decoded, now_ms())
            stop_if_unreadable(path, self.records, self.skipped)
            if may_never_end and (watermark_ms := reader.present_ms(now_ms())):
                reader.count_out_of_order(now_ms())
                reader.announce(1, now_ms())
                for _ in shared.held.release(watermark_ms):
                    self._publish()

    def _publish(self) -> None:
        names = {name: number for number, name in enumerate(self._worker_state.plan.monitors)}

        def place(output: Output) -> tuple[int, int]:
            end = getattr(output.message, "window_end", None)
            return epoch_ms(end) if end else FOREVER, names.get(output.message.monitor, 0)

        for output in sorted(self._outputs, key=place):
            self._on_output(output)
        self._outputs.clear()

    def _cut_short(self, reader: Reader, error: InputError) -> None:
        self.errors.append(str(error))
        if reader.position:
            reader.skip_to(reader.position)

    def _reject(self, partition: int, offset: int, reason: str) -> None:
        self.skipped += 1
        self._on_reject(partition, offset, reason)

    def _reread(self, _: str, partition: int, start: int, stop: int) -> Iterator[Messages]:
        path = self._files[partition]
        if not (path.is_file() or path.is_dir()):
            raise InputError("a pipe cannot be read a second time; replay a file")
        for messages in self._stream.format.read_file(path, lambda _: None):
            if wanted := messages.between(start, stop):
                yield wanted
            if len(messages) and messages.offsets[-1] >= stop:
                return
