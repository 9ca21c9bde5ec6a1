"""How one worker is doing, from its pulses and its metrics."""

import mmap
import time
from collections import deque

import msgspec

from consumers.board import Board
from consumers.metrics import by_label, total

_RATE_SAMPLES, _RECENT_SAMPLES = 5, 60


class Counts(msgspec.Struct):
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
    since_start: Counts
    last_minute: Counts


def stalled(board: Board) -> list[str]:
    return [f"{name} has stalled" for name, pulse in board.pulses.items() if pulse.stalled]


def waiting(board: Board) -> list[str]:
    pulses = board.pulses.items()
    return [f"{name} waits for {pulse.waiting_for}" for name, pulse in pulses if pulse.waiting_for]


class Meter:
    """`sample` is called often, and keeps a reading a second, from which rates follow."""

    def __init__(self, board: Board) -> None:
        self._board = board
        self._samples: deque[tuple[float, Counts]] = deque(maxlen=_RECENT_SAMPLES + 1)

    def sample(self) -> None:
        if not self._samples or time.monotonic() - self._samples[-1][0] >= 1:
            self._samples.append((time.monotonic(), self._counts()))

    def health(self) -> Health:
        board, metrics, counts = self._board, self._board.metrics, self._counts()
        samples = list(self._samples)
        rate = None
        if len(samples) > 1:
            (first_s, first), (last_s, last) = samples[-_RATE_SAMPLES - 1 :][0], samples[-1]
            rate = round((last.records - first.records) / (last_s - first_s), 1)
        pairs = map(msgspec.structs.astuple, (counts, samples[0][1] if samples else Counts()))
        paused = [stream for stream, on in by_label(metrics.paused, "stream").items() if on]
        return Health(
            url=board.url,
            shards=sorted(board.shards),
            problems=[
                *stalled(board),
                *waiting(board),
                *(f"ingest of {stream} is paused until merge catches up" for stream in paused),
            ],
            records_per_second=rate,
            lag_messages=total(metrics.lag),
            merge_lag_messages=total(metrics.merge_lag),
            memory_bytes=_resident_bytes(),
            since_start=counts,
            last_minute=Counts(*(now - then for now, then in zip(*pairs, strict=True))),
        )

    def _counts(self) -> Counts:
        metrics = self._board.metrics
        return Counts(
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
