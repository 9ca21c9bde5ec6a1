"""What one worker has seen of a stream's routers, and what is wrong with them."""

import threading
import uuid
from collections.abc import Iterator, Sequence
from typing import Protocol, Self

import numpy as np

from consumers.core.input import Messages
from consumers.core.messages.routers import Router, RouterList, RouterWarning
from consumers.core.statuses import IngestStatus
from consumers.core.units import HOUR, MINUTE, SECOND, iso_time
from consumers.events.observer import ObservedFormat, Observer
from consumers.flows.collectors.sampling import Sampling
from consumers.flows.inventory.context import FlowContext
from consumers.flows.routers import reports
from consumers.flows.routers.tally import BUCKET_MS, Exported, RouterCounts, RouterTally
from consumers.formats.batch import Batch

_FORGET_MS = HOUR
_AHEAD_MS = MINUTE
_BEHIND_MS = 10 * MINUTE  # Flows may end some minutes before they are exported.


class ExportingFormat(ObservedFormat, Protocol):
    @property
    def context(self) -> FlowContext: ...

    @property
    def grace_ms(self) -> int: ...

    @property
    def states_sampling_rate(self) -> bool: ...


class RouterView(Observer):
    source: ExportingFormat

    def __init__(self, source: ExportingFormat, needed: Sequence[str]) -> None:
        super().__init__(source, needed)
        self._tally, self._lock = RouterTally(), threading.Lock()
        self._file_ms = self._started_ms = 0
        self.sender = uuid.uuid4().hex

    def succeed(self, last: Self) -> None:
        super().succeed(last)
        self._tally, self._lock = last._tally, last._lock
        self._started_ms, self.sender = last._started_ms, last.sender

    def extra_fields(self, decoded: Sequence[str]) -> tuple[str, ...]:
        """A flow's end costs nothing to decode where its duration is decoded anyway."""
        ends = ["flow_end_ms"] if "duration_ms" in decoded else []
        return "sampler_address", "stated_sampling_rate", *ends

    def note(self, messages: Messages, batch: Batch, now_ms: int) -> None:
        super().note(messages, batch, now_ms)
        if not len(batch):
            return
        columns = batch.columns
        if messages.stamps_ms is None:  # All of a file is judged as one moment, with no clock.
            self._file_ms = self._file_ms or now_ms
            dates_ms, arrivals_ms = np.zeros((2, len(batch)), np.int64)
            arrivals_ms += self._file_ms
        else:
            arrivals_ms, dates_ms = messages.stamps_ms[batch.message], batch.time_ms
            if arrivals_ms.min() < BUCKET_MS or arrivals_ms.max() > now_ms:
                arrivals_ms[(arrivals_ms < BUCKET_MS) | (arrivals_ms > now_ms)] = now_ms
            if "flow_end_ms" in columns and (ends := columns["flow_end_ms"].low).any():
                dates_ms = ends.view(np.int64)
        sizes = columns["bytes"].low if "bytes" in columns else arrivals_ms.view(np.uint64)
        stated = columns["stated_sampling_rate"].low
        with self._lock:
            self._tally.add(
                Exported(columns["sampler_address"], stated, sizes, dates_ms, arrivals_ms)
            )

    def listing(self, now_ms: int) -> RouterList:
        self._started_ms = self._started_ms or now_ms
        with self._lock:
            counts, addresses = self._tally.counts(), self._tally.addresses
        stated = np.array([own.stated_rate for own in counts], np.uint64)
        rates = Sampling(self.source.stream).rates(stated, addresses).tolist()
        routers = [self._router(*pair, now_ms) for pair in zip(counts, rates, strict=True)]
        return RouterList(
            routers=reports.busiest_first(routers),
            unlisted_flows=self._tally.unlisted,
            warnings=self.missing_fields(),
            unavailable=[],
            listening_since=iso_time(self._started_ms),
        )

    def warnings(self, now_ms: int) -> list[tuple[object, str]]:
        return list(reports.warnings_of(self.listing(now_ms)))

    def _status(self, now_ms: int) -> IngestStatus:
        with self._lock:
            self._tally.make_room(now_ms - _FORGET_MS)
        return IngestStatus(self.sender, reports.pack(self.listing(now_ms)))

    def _router(self, counts: RouterCounts, rate: int, now_ms: int) -> Router:
        # A collector that flushes seldom has a long grace, and its rate needs a long look.
        grace_ms = min(max(self.source.grace_ms, BUCKET_MS), 5 * MINUTE)
        since_ms = (now_ms - min(max(2 * grace_ms, MINUTE), 5 * MINUTE)) // BUCKET_MS * BUCKET_MS
        recent = int(counts.buckets[counts.buckets[:, 0] >= since_ms, 1].sum())
        span_ms = max(now_ms - max(since_ms, counts.first_ms), grace_ms)
        address, offset_ms = counts.address, counts.offset_ms
        pause_ms = int(np.diff(np.sort(counts.buckets[:, 0])).max(initial=0))
        return Router(
            stream=self.source.stream.name,
            address=None if address is None else str(address),
            name=None if address is None else self.source.context.router_name(address),
            flows=counts.flows,
            flows_per_second=round(recent * SECOND / span_ms, 3),
            last_seen=iso_time(counts.last_ms),
            sampling_rate=max(rate, 1),
            stated_sampling_rate=counts.stated_rate or None,
            clock_offset_seconds=None if offset_ms is None else offset_ms / SECOND,
            warnings=list(self._warnings(counts, rate)),
            silent_after_seconds=reports.silent_after_ms(self.source.grace_ms, pause_ms) / SECOND,
        )

    def _warnings(self, counts: RouterCounts, rate: int) -> Iterator[RouterWarning]:
        if not counts.has_bytes:
            yield RouterWarning(
                "no_bytes",
                "its flows have no bytes, so they add nothing to traffic. Export byte counts, or "
                "map the router's own counters in the collector",
            )
        elif not rate and counts.address is not None and self.source.states_sampling_rate:
            yield RouterWarning(
                "no_sampling_rate",
                "it states no sampling rate. If it samples 1 in N, its traffic reads N times too "
                f'low: set the stream\'s default_sampling_rate = {{ "{counts.address}" = N }}, '
                "with 1 if it does not sample",
            )
        if counts.offset_ms is None:
            return
        length = reports.roughly(abs(counts.offset_ms))
        remedy = 'Check its clock, and the stream\'s "timezone"'
        if counts.offset_ms > _AHEAD_MS:
            yield RouterWarning("clock_ahead", f"its flows are dated {length} ahead. {remedy}")
        elif counts.offset_ms < -_BEHIND_MS:
            text = f"its flows are dated {length} before they reach Kafka. {remedy}"
            yield RouterWarning("clock_behind", text)
