"""Event time on one partition."""

from collections.abc import Iterator
from typing import NamedTuple

import msgspec
import numpy as np

from consumers.core.input import Messages, Reject
from consumers.core.units import DAY, LAST_MS, MINUTE, SECOND, Duration, iso_time
from consumers.events.windows.partials import NEVER
from consumers.formats.batch import Batch
from sketches.extension import Array, Column, helper, i64, kernel, u64

_VOTES, _RUN = 5, 256
_YEAR_2000_MS = 946_684_800_000
# A file does not say when its records were written, so only an absurd date is refused.
_FILE_LEEWAY_MS = 366 * DAY
_SKEW_MS = 2 * SECOND  # What the clocks of a collector and a broker may differ by.
_NO_DEVICES = Column.of([])


class ClockState(msgspec.Struct, array_like=True):
    watermark_ms: int = NEVER
    newest_ms: int = NEVER
    votes: list[int] = msgspec.field(default_factory=lambda: [NEVER] * _VOTES)
    # The device that voted last and its vote; the furthest leap since, and how long leaps lasted.
    pace: list[int] = msgspec.field(default_factory=lambda: [0, NEVER, NEVER, 0])


class Timing(NamedTuple):
    watermarks_ms: Array  # The watermark before each record.
    ahead_ms: Array  # How far each record is dated past its writing, if that is too far; else 0.


class EventClock:
    """A watermark that is a function of the log, and that stray dates cannot move.

    Time moves to the median of the last five records, and never past the moment at which a record
    was written to Kafka. The watermark is that time less the grace, rounded down to a whole tick.

    A device that leaps ahead of another, or of Kafka's clock, has no vote while that other goes on.
    It gets one when it has been alone for a minute, or twice the grace.
    """

    def __init__(
        self, state: ClockState, tick_ms: int, max_future_ms: int, clock_field: str | None
    ) -> None:
        self.state, self._clock_field = state, clock_field
        self._tick_ms, self._max_future_ms = tick_ms, max_future_ms

    def observe(
        self, batch: Batch, messages: Messages, replayed: int, grace_ms: int, now_ms: int
    ) -> Timing:
        """Take in a batch. Its first `replayed` records have moved the clock before."""
        state, before = self.state, self.state.watermark_ms
        latest_ms = now_ms + _FILE_LEEWAY_MS if messages.is_file else now_ms
        votes, pace = np.array(state.votes, np.int64), np.array(state.pace, np.int64)
        field = self._clock_field
        devices = batch.columns.get(field, _NO_DEVICES) if field else _NO_DEVICES
        times = batch.time_ms, batch.message, messages.timestamps_ms, devices.high, devices.low
        rules = self._tick_ms, grace_ms, self._max_future_ms, latest_ms
        watermarks, ahead_ms, state.watermark_ms, state.newest_ms = _observe(
            *times, replayed, votes, pace, before, state.newest_ms, rules
        )
        state.votes, state.pace = votes.tolist(), pace.tolist()
        return Timing(watermarks, ahead_ms)

    def move_to(self, watermark_ms: int) -> None:
        self.state.watermark_ms = max(self.state.watermark_ms, self._round(watermark_ms))

    def _round(self, time_ms: int) -> int:
        return time_ms // self._tick_ms * self._tick_ms


def dated_ahead(batch: Batch, messages: Messages, max_future_ms: int, now_ms: int) -> Array:
    """`Timing.ahead_ms` alone, for a reader that needs no watermark."""
    latest_ms, stamps_ms = now_ms + _FILE_LEEWAY_MS * messages.is_file, messages.timestamps_ms
    is_stamped = (stamps_ms >= _YEAR_2000_MS) & (stamps_ms <= latest_ms)
    ahead_ms = batch.time_ms - np.where(is_stamped, stamps_ms, latest_ms)[batch.message]
    found: Array = ahead_ms * (ahead_ms > max_future_ms)
    return found


def future_rejects(batch: Batch, timing: Timing) -> Iterator[Reject]:
    for row in np.flatnonzero(timing.ahead_ms):
        ahead_ms = int(timing.ahead_ms[row])
        reason = f"it is dated in the future: {iso_time(min(batch.time_ms[row], LAST_MS))}"
        if ahead_ms < DAY:
            minutes = Duration(round(ahead_ms / MINUTE) * MINUTE)
            reason += (
                f', {minutes} ahead. Fix the clock, or set the stream\'s "timezone" or "max_future"'
            )
        yield Reject(int(batch.message[row]), reason)


@helper
def _extremes(times: Array, stamps: Array, origin: Array, latest: int) -> tuple[int, int, int]:
    """The first and last date, and the most that one is ahead of its writing."""
    first, last, lead = times[0], times[0], 0
    for row in range(len(times)):
        written = stamps[u64(origin[row])]
        written = written if _YEAR_2000_MS <= written <= latest else latest
        first, last = min(first, times[row]), max(last, times[row])
        lead = max(lead, times[row] - written)
    return first, last, lead


@kernel
def _observe(
    times: Array,
    origin: Array,
    stamps: Array,
    devices_high: Array,
    devices_low: Array,
    replayed: int,
    votes: Array,
    pace: Array,
    watermark: int,
    newest: int,
    rules: tuple[int, int, int, int],
) -> tuple[Array, Array, int, int]:
    tick, grace, max_future, latest = rules
    watermarks, ahead = np.empty(len(times), np.int64), np.zeros(len(times), np.int64)
    a, b, c, d, e = votes[0], votes[1], votes[2], votes[3], votes[4]
    next_move = watermark // tick * tick + tick + grace
    pacer, paced, leap, waited = pace[0], pace[1], pace[2], pace[3]
    patience = max(2 * grace, MINUTE)
    row = -1
    while row + 1 < len(times):
        row += 1
        if row % _RUN == 0 and replayed <= row <= len(times) - _RUN:
            run = slice(row, row + _RUN)
            first, last, lead = _extremes(times[run], stamps, origin[run], latest)
            # If all of a run vote and none leaps or moves time, only its last votes leave a trace.
            is_steady = (
                watermark <= first and last < next_move and last <= min(first, paced) + grace
            )
            if is_steady and not lead:
                watermarks[run], newest, row = watermark, max(newest, last), row + _RUN - _VOTES
        watermarks[row] = watermark
        written = stamps[origin[row]]
        if not _YEAR_2000_MS <= written <= latest:
            written = latest
        if times[row] - written > max_future:
            ahead[row] = times[row] - written
        elif row >= replayed:
            newest = max(newest, times[row])
            vote, is_fast = min(times[row], written), times[row] > written + _SKEW_MS
            is_current = not is_fast and vote >= written - max_future
            device = i64(devices_high[row] * u64(3) ^ devices_low[row]) if len(devices_low) else 0
            leaps = is_fast or (not is_current and vote > paced + grace)
            if leaps and device != pacer and paced > NEVER:
                if vote > leap:  # A further leap is no time spent waiting.
                    waited += min(vote - leap, max(grace, SECOND)) if leap > NEVER else 0
                    leap = vote
                if waited < patience:
                    continue
            if is_current or vote >= watermark:
                pacer, paced, leap, waited = device, vote, NEVER, 0
            a, b, c, d, e = b, c, d, e, vote
            if e >= next_move:
                low, high = max(min(a, b), min(c, d)), min(max(a, b), max(c, d))
                median = max(min(low, high), min(max(low, high), e))
                if median >= next_move:
                    watermark = (median - grace) // tick * tick
                    next_move = watermark + tick + grace
    votes[0], votes[1], votes[2], votes[3], votes[4] = a, b, c, d, e
    pace[0], pace[1], pace[2], pace[3] = pacer, paced, leap, waited
    return watermarks, ahead, watermark, newest
