"""Ingest for windowed monitors: records into panes, and panes into cumulative partials."""

import logging
import math
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce
from operator import or_
from typing import Self, TypeVar, cast

import msgspec
import numpy as np

from consumers.core.errors import UserError, printable
from consumers.core.input import Messages, Reject
from consumers.core.logs import Throttle
from consumers.core.reader import Checkpoint, Reader, ReaderContext
from consumers.core.units import DAY, MINUTE, SECOND
from consumers.events.format import RecordFormat
from consumers.events.observer import Observers
from consumers.events.windows import partials
from consumers.events.windows.clock import EventClock, Timing, future_rejects
from consumers.events.windows.commit_metadata import CommitMetadata
from consumers.events.windows.cutting import cut_into_panes, late_spans
from consumers.events.windows.decoding import Decoded, Decoding
from consumers.events.windows.monitor import PaneMonitor
from consumers.events.windows.partials import FOREVER, NEVER, Partial, Progress, Span
from consumers.events.windows.summary import Summary
from consumers.formats.batch import Batch

T = TypeVar("T")

log = logging.getLogger(__name__)
_throttle = Throttle(log)

_HEARTBEAT_MS = SECOND
_SEND_UNWATCHED_MS = 2 * SECOND
_IDLE_MS = 10 * SECOND
_BACKLOG_MS = 10 * SECOND
_SPARE_PANES = 64
_KEPT_GAPS = 4
_OFFSET_BITS = 48  # A version has the count of truncations above these, so that it never falls.


@dataclass
class _Pane:
    summary: Summary
    first_offset: int
    unsent: bool = True


class WindowReader(Reader):
    """Keeps each monitor's open panes. A pane is one step of a window on one partition."""

    def __init__(self, context: ReaderContext, saved: Checkpoint, now_ms: int) -> None:
        super().__init__(context, saved, now_ms)
        stream = context.stream
        self._monitors = cast(list[PaneMonitor], context.monitors)
        fields = [field for monitor in self._monitors for field in monitor.fields()]
        source = cast(RecordFormat, context.format)
        needed = [field for monitor in self._monitors for field in monitor.needed_fields()]
        self._observer = context.metrics.collector(Observers).of(
            source, lambda: source.observer(needed, context.metrics)
        )
        self._decoding = Decoding(source, fields, self._observer.extra_fields(fields))
        self._metadata = CommitMetadata.of(saved)
        self._metadata.enrol({_short_id(m): m.id[:4].hex() for m in self._monitors})
        self.resumed_at = self._metadata.position
        self._errors = context.metrics.counter(
            "monitor_errors", "Failures inside a monitor.", "monitor"
        )
        tick_ms = math.gcd(*(monitor.pane_ms for monitor in self._monitors))
        max_future_ms = int(stream.max_future)
        self._clock = EventClock(self._metadata.clock, tick_ms, max_future_ms, source.clock_field)
        self._panes: dict[PaneMonitor, dict[int, _Pane]] = {m: {} for m in self._monitors}
        self._active_ms = now_ms  # When the last usable record came.
        self._idle_ms: int | None = None
        self._quiet_ms = 0
        self._live = True
        self._backlog_ms: int | None = None  # When it last read a backlog, if it still does.
        self._sent_all_ms = self._announced_ms = self._announced_watermark_ms = NEVER

    @property
    def _watermark_ms(self) -> int:
        return self._clock.state.watermark_ms

    @property
    def _is_current(self) -> bool:
        return self._live and self._backlog_ms is None

    @property
    def _grace_ms(self) -> int:
        source, stored_ms = self.context.format, self._metadata.grace_ms
        is_known = source.stream.grace is not None or source.is_recognised
        return source.grace_ms if is_known or stored_ms is None else stored_ms

    def succeed(self, last: Self) -> None:
        self._active_ms, self._idle_ms, self._quiet_ms = (
            last._active_ms,
            last._idle_ms,
            last._quiet_ms,
        )

    def read(self, messages: Messages, now_ms: int) -> None:
        self.take(messages, self.decode(messages), now_ms)

    def decode(self, messages: Messages) -> Decoded | Exception:
        """The first half of `read`. Other threads may do it ahead of time."""
        try:
            return self._decoding(messages, self.context.partition)
        except UserError:  # Such as a schema registry that is down: no message is at fault.
            raise
        except Exception as error:
            return error

    def take(self, messages: Messages, decoded: Decoded | Exception, now_ms: int) -> None:
        if isinstance(decoded, Exception):
            self.isolate(messages, decoded, lambda half: self.read(half, now_ms))
            return
        batch, rejects = decoded
        self._live = not messages.is_file
        self.position = int(messages.offsets[-1]) + 1
        # Messages before the committed position are read again only to rebuild the open panes.
        first_new = int(np.searchsorted(messages.offsets, self._metadata.position))
        if len(batch):
            replayed = int(np.searchsorted(batch.message, first_new))
            self.context.metrics.records.labels(self.context.stream.name).inc(len(batch) - replayed)
            rejects += self._add(batch, messages, replayed, now_ms)
            if replayed < len(batch):
                new = batch.take(slice(replayed, None)) if replayed else batch
                self._observer.note(messages, new, now_ms)
        elif len(rejects) < len(messages):
            self._observer.note(messages, batch, now_ms)
        for reject in sorted(rejects):
            if reject.message >= first_new:
                self.context.outbox.reject(self.context.partition, messages, reject)

    def flush(self, now_ms: int) -> None:
        if self._backlog_ms is not None and abs(now_ms - self._backlog_ms) >= _BACKLOG_MS:
            self._backlog_ms = None
        everything = now_ms - self._sent_all_ms >= _SEND_UNWATCHED_MS
        if everything:
            self._sent_all_ms = now_ms
        for monitor, panes in self._panes.items():
            self._seal(monitor)
            is_due = everything or monitor.id in self.context.urgent
            if self._is_current and is_due and monitor.sends_open_panes:
                for start_ms, pane in panes.items():
                    self._send(monitor, start_ms, pane)

    def checkpoint(self) -> Checkpoint:
        notes = msgspec.structs.replace(
            self._metadata, position=max(self._metadata.position, self.position)
        )
        if self.context.stream.grace is not None or self.context.format.is_recognised:
            notes.grace_ms = self._grace_ms
        if self.position >= self._metadata.position and self._watermark_ms > NEVER:
            longest = (self._watermark_ms // m.pane_ms * m.pane_ms for m in self._monitors)
            notes.whole_from_ms = max(notes.whole_from_ms, min(longest))
        offsets = (pane.first_offset for panes in self._panes.values() for pane in panes.values())
        return Checkpoint(min(offsets, default=self.position), notes.encode())

    def announce(self, partitions: int, now_ms: int) -> None:
        moved = self._watermark_ms != self._announced_watermark_ms
        if not moved and now_ms - self._announced_ms < _HEARTBEAT_MS:
            return
        self._announced_ms, self._announced_watermark_ms = now_ms, self._watermark_ms
        if self._live and (status := self._observer.report(now_ms)):
            self.context.outbox.attach(self._monitors[0], status)
        for monitor in self._monitors:
            since_ms = self._metadata.monitors[_short_id(monitor)]
            progress = Progress(
                self.context.partition,
                partitions,
                self._watermark_ms,
                self._idle_ms,
                self._quiet_ms,
                self._metadata.gaps + ([(NEVER, since_ms)] if since_ms else []),
                self._grace_ms,
                self.context.topic_id,
            )
            self._post(monitor, progress)

    def caught_up(self, since_ms: int, checked_ms: int) -> None:
        self._backlog_ms = None
        self._quiet_ms = max(checked_ms - max(since_ms, self._active_ms), 0)
        self._idle_ms = checked_ms if self._quiet_ms >= self._idle_after_ms(checked_ms) else None
        if self._idle_ms is None:
            return
        self._end_gap(checked_ms)
        # Only as far as the windows that hold data: an old file may be sent to a quiet topic.
        newest_ms = self._clock.state.newest_ms
        if newest_ms > NEVER:
            last_end_ms = max(
                newest_ms // m.pane_ms * m.pane_ms + m.window_ms for m in self._monitors
            )
            self._clock.move_to(min(last_end_ms, checked_ms - self._grace_ms))

    def skip_to(self, offset: int) -> None:
        super().skip_to(offset)
        self.failed()

    def rewind_to(self, offset: int) -> None:
        super().rewind_to(offset)
        self._metadata.position = self.resumed_at = min(self._metadata.position, offset)
        self._metadata.truncations += 1
        for panes in self._panes.values():
            for pane in panes.values():
                pane.first_offset = min(pane.first_offset, offset)
        # What was read from the lost part may be dated later than what comes next.
        self.failed()
        self._end_gap(self._clock.state.newest_ms + 1)
        self.failed()

    def failed(self) -> None:
        if self._metadata.gap_from_ms is None:
            self._metadata.gap_from_ms = self._watermark_ms

    def finish(self, now_ms: int) -> None:
        self._end_gap(FOREVER)
        self._clock.move_to(FOREVER)

    def _add(self, batch: Batch, messages: Messages, replayed: int, now_ms: int) -> list[Reject]:
        from_ms = max(self._clock.state.newest_ms, int(batch.time_ms[0]))
        timing = self._clock.observe(batch, messages, replayed, self._grace_ms, now_ms)
        # In a backlog, open panes are sealed so soon that sending them first would be wasted.
        is_fast = self._clock.state.newest_ms - from_ms >= _BACKLOG_MS
        self._backlog_ms = now_ms if is_fast else None
        if self._metadata.gap_from_ms is not None:
            first_ms = int(np.median(batch.time_ms[:5]))
            self._end_gap(min(first_ms, now_ms) + self._grace_ms + 1)
        return self._count(batch, messages, timing, replayed, now_ms)

    def _count(
        self, batch: Batch, messages: Messages, timing: Timing, replayed: int, now_ms: int
    ) -> list[Reject]:
        lengths = dict.fromkeys(monitor.pane_ms for monitor in self._monitors)
        cuts = {ms: cut_into_panes(batch, ms, timing, replayed) for ms in lengths}
        most = max(len(groups) for groups, _ in cuts.values())
        if most and replayed < len(batch):
            self._active_ms, self._idle_ms, self._quiet_ms = now_ms, None, 0

        def add(monitor: PaneMonitor) -> Counter[Reject]:
            (groups, late), refused = cuts[monitor.pane_ms], Counter[Reject]()
            for start_ms, records in groups:
                first_offset = int(messages.offsets[records.message[0]])
                refused.update(self._add_to_pane(monitor, start_ms, first_offset, records))
            if late and monitor.publishes:
                self.context.metrics.late.labels(monitor.name).inc(late)
            if late and monitor.flags_late_records:
                self._post_gaps(monitor, late_spans(batch, monitor.pane_ms, timing, replayed))
            return refused

        # A record that several monitors refuse counts once.
        rejects = reduce(or_, self._for_each_monitor(add, len(batch) // max(most, 1)))
        for monitor in self._monitors:
            self._limit_panes(monitor)
        return [*rejects.elements(), *future_rejects(batch, timing)]

    def _for_each_monitor(self, work: Callable[[PaneMonitor], T], pane_records: int) -> list[T]:
        return list(map(work, self._monitors))

    def _add_to_pane(
        self, monitor: PaneMonitor, start_ms: int, first_offset: int, records: Batch
    ) -> list[Reject]:
        panes = self._panes[monitor]
        rejects = []
        try:
            if start_ms not in panes:
                salt = (start_ms << 20 | self.context.partition) % 2**64
                panes[start_ms] = _Pane(monitor.new_summary(salt), first_offset)
            panes[start_ms].unsent = True
            rejects = monitor.add(panes[start_ms].summary, records)
        except Exception as error:
            self._report(monitor, (start_ms, start_ms + monitor.pane_ms), error)
        if start_ms + monitor.pane_ms <= self._watermark_ms and start_ms in panes:
            self._send(monitor, start_ms, panes.pop(start_ms))
        return rejects

    def _limit_panes(self, monitor: PaneMonitor) -> None:
        """Keep memory fixed when dates are scattered, by giving up on the oldest panes."""
        stream, panes = self.context.stream, self._panes[monitor]
        self._seal(monitor)
        limit = (self._grace_ms + stream.max_future) // monitor.pane_ms + _SPARE_PANES
        if len(panes) > limit:
            self._clock.move_to(sorted(panes)[-limit - 1] + monitor.pane_ms)
            self._seal(monitor)

    def _seal(self, monitor: PaneMonitor) -> None:
        panes = self._panes[monitor]
        for start_ms in [start for start in panes if start + monitor.pane_ms <= self._watermark_ms]:
            self._send(monitor, start_ms, panes.pop(start_ms))

    def _send(self, monitor: PaneMonitor, start_ms: int, pane: _Pane) -> None:
        if not pane.unsent:
            return
        pane.unsent = False
        version = self._metadata.truncations << _OFFSET_BITS | self.position
        try:
            content = version, pane.summary.records, pane.summary.to_bytes()
            extras = pane.summary.rates_to_bytes(), pane.summary.ends_to_bytes()
        except Exception as error:
            self._report(monitor, (start_ms, start_ms + monitor.pane_ms), error)
            # An empty partial gets the window published, flagged. With version 0, it cannot
            # replace a sound one that merge already has.
            try:
                content, extras = (0, 0, monitor.new_summary().to_bytes()), (b"", b"")
            except Exception:
                return
        context = self.context
        partial = Partial(
            context.partition, start_ms, *content, self._is_current, context.topic_id, *extras
        )
        self._post(monitor, partial)

    def _post(self, monitor: PaneMonitor, body: Partial | Progress) -> None:
        self.context.outbox.send(monitor, partials.encode(body))

    def _report(self, monitor: PaneMonitor, span: Span, error: Exception) -> None:
        self._errors.labels(monitor.name).inc()
        message = "the monitor %s failed in ingest, so its window will be incomplete: %s"
        _throttle.warn(monitor.name, message, monitor.name, printable(repr(error), 500))
        log.debug("the failure of %s", monitor.name, exc_info=error)
        self._post_gaps(monitor, [span])

    def _post_gaps(self, monitor: PaneMonitor, spans: list[Span]) -> None:
        """Tell merge at once, so that it knows before any commit can pass the records."""
        context = self.context
        gap = Progress(context.partition, 0, NEVER, None, 0, spans, self._grace_ms)
        gap.topic_id = context.topic_id
        self._post(monitor, gap)

    def _end_gap(self, end_ms: int) -> None:
        notes = self._metadata
        if notes.gap_from_ms is not None:
            gaps = [*notes.gaps, (notes.gap_from_ms, max(end_ms, notes.gap_from_ms + 1))]
            if len(gaps) > _KEPT_GAPS:
                gaps[:2] = [(min(gaps[0][0], gaps[1][0]), max(gaps[0][1], gaps[1][1]))]
            notes.gaps, notes.gap_from_ms = gaps, None

    def _idle_after_ms(self, now_ms: int) -> int:
        stream = self.context.stream
        if stream.idle is not None:
            return int(stream.idle)
        # A live collector flushes in bursts, which the grace allows for. A backfill just ends.
        is_live = now_ms - self._clock.state.newest_ms < DAY
        return max(_IDLE_MS, min(self._grace_ms, 2 * MINUTE)) if is_live else _IDLE_MS


def _short_id(monitor: PaneMonitor) -> str:
    return monitor.lineage[:4].hex()
