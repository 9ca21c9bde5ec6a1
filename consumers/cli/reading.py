"""Reading files for a command, and saying on standard error how that went."""

import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

from consumers.cli.compile_notice import mention_compiling
from consumers.cli.progress import print_recognised_formats, progress_over
from consumers.core.errors import InputError, UserError, printable
from consumers.core.format import Format
from consumers.core.merger import Output
from consumers.core.messages.results import WindowResult
from consumers.core.metrics import Metrics, total
from consumers.core.monitor import Monitor
from consumers.core.units import now_ms
from consumers.events.format import RecordFormat
from consumers.events.observer import Observers
from consumers.runtime.plan import Plan, Stream
from consumers.runtime.replay import Replay
from consumers.runtime.worker_state import WorkerState

_SHOWN_REJECTS, _SHOWN_WARNINGS = 5, 10


class Skipped:
    """Tells of the first few different reasons. `place` names a file or a partition."""

    def __init__(self, place: Callable[[int], str]) -> None:
        self._place, self.reasons = place, list[str]()

    def __call__(self, partition: int, offset: int, reason: str) -> None:
        if len(self.reasons) < _SHOWN_REJECTS and reason not in self.reasons:
            self.reasons.append(reason)
            place = f"{self._place(partition)}:{offset}"
            print(f"{place}: skipped: {printable(reason, 500)}", file=sys.stderr)


class Outcome(NamedTuple):
    records: int
    skipped: int
    is_counted: bool  # A record that was read can still be skipped, for its date or its weight.
    errors: Sequence[str]  # Why files could not be read to their end.


@contextmanager
def read_files(
    worker_state: WorkerState,
    stream: Stream,
    files: Sequence[Path],
    on_output: Callable[[Output], None] = lambda _: None,
) -> Iterator[None]:
    """Within the block, all is read and the mergers can be asked. Raises as `outcome_of` does."""
    print_recognised_formats(stream.format)
    if sys.stderr.isatty():
        mention_compiling()
    skipped = Skipped(lambda number: printable(files[number]))
    counted = not isinstance(stream.format, RecordFormat)

    def publish(output: Output) -> None:
        nonlocal counted
        counted |= isinstance(output.message, WindowResult) and output.message.records > 0
        on_output(output)

    with Replay(worker_state, stream, files, publish, skipped) as replay:
        with progress_over(files) as progress:
            replay.run(progress)
        outcome = Outcome(replay.records, replay.skipped, counted, replay.errors)
        with outcome_of(stream.format, worker_state.metrics, outcome, skipped):
            yield


@contextmanager
def merged_from(
    plan: Plan, monitor: Monitor, files: Sequence[Path]
) -> Iterator[Callable[[Callable[[Any], Any]], Any]]:
    """Reads the files, and gives a way to call a function with one monitor's merger."""
    worker_state = WorkerState(plan)

    def look(function: Callable[[Any], Any]) -> Any:
        with worker_state.shards[0].reading(monitor) as merger:
            return merger and function(merger)

    with read_files(worker_state, plan.stream(monitor.config.stream), files):
        if total(worker_state.metrics.monitor_errors):
            raise UserError("the monitor failed on some records, as said above")
        yield look


@contextmanager
def outcome_of(
    source: Format, metrics: Metrics, outcome: Outcome, skipped: Skipped
) -> Iterator[None]:
    """Raises InputError before the block if nothing was read, and after it if a file was cut."""
    _print_summary(source, metrics, outcome)
    if outcome.records and (outcome.is_counted or outcome.skipped < outcome.records):
        yield
    elif not outcome.errors:
        cause = "the input has no records"
        if skipped.reasons:
            cause = f"every record was skipped; the first: {printable(skipped.reasons[0], 500)}"
        name = source.stream.format.replace("auto", "flows")
        raise InputError(f"nothing could be read as {name}: {cause}")
    if outcome.errors:
        raise InputError("\n".join(outcome.errors))


def _print_summary(source: Format, metrics: Metrics, outcome: Outcome) -> None:
    summary = f"{outcome.records:,} records read, {outcome.skipped:,} skipped"
    if late := metrics.most_late():
        summary += f", {late:,} too late for a live pipe (raise the stream's grace)"
    print(summary, file=sys.stderr)
    remarks = source.warnings() if outcome.records else []
    if observer := metrics.collector(Observers).by_stream.get(source.stream.name):
        remarks += [text for _, text in observer.warnings(now_ms())]
    if len(remarks) > _SHOWN_WARNINGS + 1:
        remarks[_SHOWN_WARNINGS:] = [f"and {len(remarks) - _SHOWN_WARNINGS:,} more warnings"]
    for remark in remarks:
        print(f"warning: {remark}", file=sys.stderr)


def print_config_warnings(plan: Plan) -> None:
    for warning in plan.warnings:
        print(f"warning: {warning}", file=sys.stderr)
