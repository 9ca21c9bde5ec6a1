"""Exact answers for `query`: from files, or from the source topic."""

import sys
import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np

from consumers.cli.progress import print_recognised_formats, progress_of_messages, progress_over
from consumers.cli.reading import Outcome, Skipped, outcome_of
from consumers.core.allocator import keep_freed_memory
from consumers.core.config.kafka import KafkaConfig
from consumers.core.cores import ThreadPool, usable_cores
from consumers.core.errors import InputError, UserError, printable
from consumers.core.messages.query import QueryResult
from consumers.core.metrics import Metrics
from consumers.core.moments import written_time
from consumers.core.units import iso_time, now_ms
from consumers.events.durations import LOOK_BACK_MS
from consumers.events.explorer.exact import ExactQuery
from consumers.events.explorer.monitor import ExplorerMonitor
from consumers.events.explorer.question import Question, require_overlap
from consumers.events.explorer.results import mark_uncovered
from consumers.events.windows.scanning import RecordScanner
from consumers.runtime.kafka.clients import Clients
from consumers.runtime.kafka.range_reading import TopicRange
from consumers.runtime.replay import stop_if_unreadable

Show = Callable[[QueryResult], None]


class _Scanning:
    def __init__(self, monitor: ExplorerMonitor, question: Question, folder: Path) -> None:
        self.query, self.metrics = ExactQuery(monitor, question, folder), Metrics()
        fields = self.query.fields, self.query.needed_fields
        self.scanner = RecordScanner(monitor.source, *fields, self.metrics, self.query.add)
        self.pool = ThreadPool(usable_cores())


@contextmanager
def _scanning(monitor: ExplorerMonitor, question: Question) -> Iterator[_Scanning]:
    keep_freed_memory()
    print_recognised_formats(monitor.source)
    try:
        with tempfile.TemporaryDirectory(prefix="sketchwatch-") as folder:
            scanning = _Scanning(monitor, question, Path(folder))
            with closing(scanning.pool):
                yield scanning
    except BrokenPipeError:
        raise
    except OSError as error:
        place = printable(tempfile.gettempdir())
        raise UserError(f"cannot write: {error.strerror}. TMPDIR is {place}") from None


def ask_files(
    monitor: ExplorerMonitor, question: Question, files: Sequence[Path], show: Show
) -> None:
    skipped, errors = Skipped(lambda number: printable(files[number])), []
    with _scanning(monitor, question) as own:
        scanner = own.scanner
        with progress_over(files) as progress:
            for number, path in enumerate(files):
                runs = ((number, m) for m in monitor.source.read_file(path, progress) if len(m))
                try:
                    for _ in scanner.read(runs, own.pool, skipped, may_stall=not path.is_file()):
                        stop_if_unreadable(path, scanner.records, scanner.skipped)
                except InputError as error:
                    errors.append(str(error))
        outcome = Outcome(scanner.records, scanner.skipped, own.query.has_records, errors)
        with outcome_of(monitor.source, own.metrics, outcome, skipped):
            extent, result = require_overlap(own.query.extent, question), own.query.result()
            result.incomplete = bool(errors)
            mark_uncovered(result, question, extent)
            show(result)


def ask_topic(
    monitor: ExplorerMonitor,
    question: Question,
    kafka: KafkaConfig,
    late_ms: int | None,
    show: Show,
) -> None:
    """`late_ms` is how long after the range a record of it may have been written to Kafka."""
    source = monitor.source
    if late_ms is None:
        late_ms = int(source.stream.max_future) + LOOK_BACK_MS * bool(monitor.duration_field)
    skipped = Skipped(lambda partition: f"{printable(source.topic)}[{partition}]")
    with _scanning(monitor, question) as own:
        (start_ms, end_ms), began_ms = own.query.span, now_ms()
        written = start_ms - int(source.stream.max_future), end_ms + late_ms
        with (
            closing(TopicRange(Clients(kafka), source.topic, *written)) as topic,
            progress_of_messages() as progress,
        ):
            dates_ms: dict[int, float] = {}
            while True:
                for partition, batch in own.scanner.read(topic.runs(), own.pool, skipped):
                    if len(batch):
                        dates_ms[partition] = float(np.median(batch.time_ms[-99:]))
                    progress(*topic.progress)
                # Old records can be written long after their dates, as `send` does.
                for partition in topic.partitions:
                    if dates_ms.get(partition, 0) < written[1] - late_ms // 2:
                        topic.read_on(partition)
                if not topic.unfinished:
                    break
        scanner, result = own.scanner, own.query.result()
        print(f"{scanner.records:,} records read, {scanner.skipped:,} skipped", file=sys.stderr)
        say = result.warnings.append
        if topic.is_cut:
            result.expired = result.incomplete = True
            first = topic.kept_ms and written_time(topic.kept_ms, question.zone)
            kept = f"what was written before {first}" if first else "all of it"
            say(f"retention may have cut that range: Kafka no longer keeps {kept}")
        if not topic.reaches_end:
            last = written_time(written[1], question.zone)
            say(f"records that reached Kafka after {last} were not read; --late reads on")
        complete_ms, extent = began_ms - source.grace_ms - own.query.longest_ms, own.query.extent
        # Records that keep up with the present have not ended, and more are on their way.
        is_current = extent is not None and extent[1] >= complete_ms
        mark_uncovered(result, replace(question, end_ms=None) if is_current else question, extent)
        if end_ms > complete_ms and result.final:
            result.final, result.complete_until = False, iso_time(max(complete_ms, start_ms))
        show(result)
