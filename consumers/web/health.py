"""How one worker is doing, from its heartbeats and its metrics."""

import mmap
import time
from collections import deque

import msgspec

from consumers.core.metrics import by_label, total
from consumers.runtime.worker_state import WorkerState

_RATE_SAMPLES, _RECENT_SAMPLES = 5, 60


class HealthCounts(msgspec.Struct):
    records: int = 0
    rejected_records: int = 0
    late_records: int = 0
    lost_messages: int = 0
    kafka_errors: int = 0


class Health(msgspec.Struct):
    url: str
    shards: list[int]
    problems: list[str]
    records_per_second: float | None  # None until it has been measured.
    lag_messages: int
    merge_lag_messages: int
    memory_bytes: int | None  # None where the system does not tell.
    since_start: HealthCounts
    last_minute: HealthCounts


def stalled(worker_state: WorkerState) -> list[str]:
    return [
        f"{name} has stalled"
        for name, heartbeat in worker_state.heartbeats.items()
        if heartbeat.stalled
    ]


def waiting(worker_state: WorkerState) -> list[str]:
    heartbeats = worker_state.heartbeats.items()
    return [
        f"{name} waits for {heartbeat.waiting_for}"
        for name, heartbeat in heartbeats
        if heartbeat.waiting_for
    ]


class Meter:
    """`sample` is called often, and keeps a reading a second, from which rates follow."""

    def __init__(self, worker_state: WorkerState) -> None:
        self._worker_state = worker_state
        self._samples: deque[tuple[float, HealthCounts]] = deque(maxlen=_RECENT_SAMPLES + 1)

    def sample(self) -> None:
        if not self._samples or time.monotonic() - self._samples[-1][0] >= 1:
            self._samples.append((time.monotonic(), self._counts()))

    def health(self) -> Health:
        worker_state, metrics, counts = (
            self._worker_state,
            self._worker_state.metrics,
            self._counts(),
        )
        samples = list(self._samples)
        rate = None
        if len(samples) > 1:
            (first_s, first), (last_s, last) = samples[-_RATE_SAMPLES - 1 :][0], samples[-1]
            rate = round((last.records - first.records) / (last_s - first_s), 1)
        pairs = map(msgspec.structs.astuple, (counts, samples[0][1] if samples else HealthCounts()))
        paused = [stream for stream, on in by_label(metrics.paused, "stream").items() if on]
        return Health(
            url=worker_state.url,
            shards=sorted(worker_state.shards),
            problems=[
                *stalled(worker_state),
                *waiting(worker_state),
                *(f"ingest of {stream} is paused until merge catches up" for stream in paused),
            ],
            records_per_second=rate,
            lag_messages=total(metrics.lag),
            merge_lag_messages=total(metrics.merge_lag),
            memory_bytes=_resident_bytes(),
            since_start=counts,
            last_minute=HealthCounts(*(now - then for now, then in zip(*pairs, strict=True))),
        )

    def _counts(self) -> HealthCounts:
        metrics = self._worker_state.metrics
        return HealthCounts(
            total(metrics.records),
            total(metrics.rejected),
            metrics.most_late(),
            total(metrics.lost),
            total(metrics.kafka_errors),
        )


def _resident_bytes() -> int | None:
    try:
        with open("/proc/self/statm") as pages:
            return int(pages.read().split()[1]) * mmap.PAGESIZE
    except OSError:
        return None
