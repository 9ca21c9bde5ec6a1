"""Reading files for a command, and saying on standard error how that went."""

import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from consumers.cli.compile_notice import mention_compiling
from consumers.cli.progress import print_recognised_formats, progress_over
from consumers.core.errors import InputError, printable
from consumers.core.merger import Output
from consumers.core.messages.results import WindowResult
from consumers.core.units import now_ms
from consumers.events.format import RecordFormat
from consumers.events.observer import Observers
from consumers.runtime.plan import Stream
from consumers.runtime.replay import Replay
from consumers.runtime.worker_state import WorkerState

_SHOWN_REJECTS, _SHOWN_WARNINGS = 5, 10


@contextmanager
def read_files(
    worker_state: WorkerState,
    stream: Stream,
    files: Sequence[Path],
    on_output: Callable[[Output], None] = lambda _: None,
) -> Iterator[None]:
    """Within the block, all is read and the mergers can be asked.

    Raises InputError before it if nothing could be read, and after it if a file was cut short.
    """
    print_recognised_formats(stream.format)
    if sys.stderr.isatty():
        mention_compiling()
    reasons: list[str] = []
    counted = not isinstance(stream.format, RecordFormat)

    def publish(output: Output) -> None:
        nonlocal counted
        counted |= isinstance(output.message, WindowResult) and output.message.records > 0
        on_output(output)

    def reject(partition: int, offset: int, reason: str) -> None:
        if len(reasons) < _SHOWN_REJECTS and reason not in reasons:
            reasons.append(reason)
            place = f"{printable(files[partition])}:{offset}"
            print(f"{place}: skipped: {printable(reason, 500)}", file=sys.stderr)

    with Replay(worker_state, stream, files, publish, reject) as replay:
        with progress_over(files) as progress:
            replay.run(progress)
        _print_summary(worker_state, stream, replay)
        # A record that was read can still be skipped, for its date or its weight.
        if replay.records and (counted or replay.skipped < replay.records):
            yield
        elif not replay.errors:
            cause = "the input has no records"
            if reasons:
                cause = f"every record was skipped; the first: {printable(reasons[0], 500)}"
            name = stream.config.format.replace("auto", "flows")
            raise InputError(f"nothing could be read as {name}: {cause}")
        if replay.errors:
            raise InputError("\n".join(replay.errors))


def _print_summary(worker_state: WorkerState, stream: Stream, replay: Replay) -> None:
    summary = f"{replay.records:,} records read, {replay.skipped:,} skipped"
    if late := worker_state.metrics.most_late():
        summary += f", {late:,} too late for a live pipe (raise the stream's grace)"
    print(summary, file=sys.stderr)
    remarks = stream.format.warnings() if replay.records else []
    if observer := worker_state.metrics.collector(Observers).by_stream.get(stream.name):
        remarks += [text for _, text in observer.warnings(now_ms())]
    if len(remarks) > _SHOWN_WARNINGS + 1:
        remarks[_SHOWN_WARNINGS:] = [f"and {len(remarks) - _SHOWN_WARNINGS:,} more warnings"]
    for remark in remarks:
        print(f"warning: {remark}", file=sys.stderr)
