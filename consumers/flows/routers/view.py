"""What one worker has seen of a stream's routers, and what is wrong with them."""

import logging
import threading
import uuid
from collections.abc import Iterable, Iterator

import numpy as np

from consumers.core.input import Messages
from consumers.core.messages.routers import Router, RouterList, RouterWarning
from consumers.core.statuses import Status
from consumers.core.units import HOUR, MINUTE, SECOND, iso_time
from consumers.events.format import RecordFormat
from consumers.events.missing_fields import MissingFields
from consumers.flows.collectors.flows import Flows
from consumers.flows.collectors.sampling import Sampling
from consumers.flows.routers import reports
from consumers.flows.routers.tally import BUCKET_MS, MAX_ROUTERS, Counts, Exported, Tally
from consumers.formats.batch import Batch

log = logging.getLogger(__name__)

_REPORT_MS = 5 * SECOND
_FORGET_MS = HOUR
_AHEAD_MS = MINUTE
_BEHIND_MS = 10 * MINUTE  # Flows may end some minutes before they are exported.


def router_fields(source: RecordFormat, decoded: Iterable[str]) -> tuple[str, ...]:
    """What the view needs beside the `decoded` fields. A flow's end comes free with its length."""
    if not source.is_flows:
        return ()
    return (
        "sampler_address",
        "stated_sampling_rate",
        *["flow_end_ms"] * ("duration_ms" in decoded),
    )


class RouterView:
    """Ingest writes to it, and any thread may read it."""

    def __init__(self, source: RecordFormat, configured: Iterable[str]) -> None:
        """`configured` are the fields that monitors cannot do without."""
        self.source, self._tally = source, Tally()
        self._missing = MissingFields(source, configured)
        self._lock = threading.Lock()
        self._logged: set[object] = set()
        self._reported_ms = self._file_ms = 0
        self.sender = uuid.uuid4().hex

    def note(self, messages: Messages, batch: Batch, now_ms: int) -> None:
        if not len(batch):
            self._missing.note_none_passed(messages)
            return
        self._missing.note(messages, batch)
        if not self.source.is_flows:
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
        with self._lock:
            counts, addresses = self._tally.counts(), self._tally.addresses
        stated = np.array([own.stated_rate for own in counts], np.uint64)
        rates = Sampling(self.source.stream).rates(stated, addresses).tolist()
        routers = [self._router(*pair, now_ms) for pair in zip(counts, rates, strict=True)]
        return RouterList(
            routers=reports.busiest_first(routers),
            unlisted_flows=self._tally.unlisted,
            warnings=self._missing.warnings(),
            unavailable=[],
        )

    def report(self, now_ms: int) -> Status | None:
        """Every few seconds: log what is newly wrong, and give the list for the merge stage."""
        if abs(now_ms - self._reported_ms) < _REPORT_MS:
            return None
        self._reported_ms = now_ms
        with self._lock:
            self._tally.make_room(now_ms - _FORGET_MS)
        listing = self.listing(now_ms)
        for sort, text in reports.warnings_of(listing):
            if sort not in self._logged and len(self._logged) < MAX_ROUTERS:
                self._logged.add(sort)
                log.warning("%s: %s", self.source.stream.name, text)
        return Status(self.sender, reports.pack(listing)) if self.source.is_flows else None

    def _router(self, counts: Counts, rate: int, now_ms: int) -> Router:
        # A collector that flushes seldom has a long grace, and its rate needs a long look.
        grace_ms = min(max(self.source.grace_ms, BUCKET_MS), 5 * MINUTE)
        since_ms = (now_ms - min(max(2 * grace_ms, MINUTE), 5 * MINUTE)) // BUCKET_MS * BUCKET_MS
        recent = int(counts.buckets[counts.buckets[:, 0] >= since_ms, 1].sum())
        span_ms = max(now_ms - max(since_ms, counts.first_ms), grace_ms)
        address, offset_ms = counts.address, counts.offset_ms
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
        )

    def _warnings(self, counts: Counts, rate: int) -> Iterator[RouterWarning]:
        is_expected = isinstance(self.source, Flows) and self.source.states_sampling_rate
        if not counts.has_bytes:
            yield RouterWarning(
                "no_bytes",
                "its flows have no bytes, so they add nothing to traffic. Export byte counts, or "
                "map the router's own counters in the collector",
            )
        elif not rate and counts.address is not None and is_expected:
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
