"""Event time on one partition."""

from typing import NamedTuple

import msgspec
import numpy as np

from consumers.formats.messages import Messages
from consumers.units import DAY
from consumers.windows.bodies import NEVER
from sketches._native import Array, kernel

_VOTES = 5
_YEAR_2000_MS = 946_684_800_000
# A file does not say when its records were written, so only an absurd date is refused.
_FILE_LEEWAY_MS = 366 * DAY


class ClockState(msgspec.Struct, array_like=True):
    watermark_ms: int = NEVER
    newest_ms: int = NEVER
    written_ms: int = NEVER  # When a recent message was written; later ones are no older.
    votes: list[int] = msgspec.field(default_factory=lambda: [NEVER] * _VOTES)


class Timing(NamedTuple):
    """What a batch's records met. None stands for the usual case."""

    watermarks_ms: Array | None  # The watermark before each record, if it moved in the batch.
    ahead_ms: Array | None  # How far each record is dated past its writing, if any is too far.


class EventClock:
    """A watermark that is a function of the log, and that stray dates cannot move.

    Time moves to the median of the last five records, and never past the moment at which a record
    was written to Kafka. The watermark is that time less the grace, rounded down to a whole tick.
    """

    def __init__(self, state: ClockState, tick_ms: int, grace_ms: int, max_future_ms: int) -> None:
        self.state = state
        self._tick_ms, self._grace_ms, self._max_future_ms = tick_ms, grace_ms, max_future_ms

    def observe(
        self, time_ms: Array, origin: Array, messages: Messages, replayed: int, now_ms: int
    ) -> Timing:
        """Take in a batch. Its first `replayed` records have moved the clock before."""
        state, newest = self.state, int(time_ms.max())
        next_move_ms = self._round(state.watermark_ms) + self._tick_ms + self._grace_ms
        # Kafka's timestamps cost a call for each message, so they are fetched only when needed.
        plausible = not replayed and newest <= state.written_ms + self._max_future_ms
        if plausible and newest < next_move_ms:
            state.votes = [*state.votes, *time_ms[-_VOTES:].tolist()][-_VOTES:]
            state.newest_ms = max(state.newest_ms, newest)
            return Timing(None, None)
        written_ms = _written(messages, now_ms)[origin]
        state.written_ms = int(written_ms[-1])
        ahead_ms = time_ms - written_ms
        believed = ahead_ms <= self._max_future_ms
        votes, before = np.array(state.votes, np.int64), state.watermark_ms
        voting = believed.copy()
        voting[:replayed] = False
        watermarks, state.watermark_ms = _vote(
            np.minimum(time_ms, written_ms), voting, votes, before, self._tick_ms, self._grace_ms
        )
        state.votes = votes.tolist()
        state.newest_ms = int(time_ms.max(where=believed, initial=state.newest_ms))
        return Timing(
            watermarks if state.watermark_ms != before else None,
            None if believed.all() else np.where(believed, 0, ahead_ms),
        )

    def move_to(self, watermark_ms: int) -> None:
        self.state.watermark_ms = max(self.state.watermark_ms, self._round(watermark_ms))

    def _round(self, time_ms: int) -> int:
        return time_ms // self._tick_ms * self._tick_ms


def _written(messages: Messages, now_ms: int) -> Array:
    if messages.fetch_timestamps is None:
        return np.full(len(messages), now_ms + _FILE_LEEWAY_MS)
    stamps = messages.timestamps_ms
    return np.where((stamps < _YEAR_2000_MS) | (stamps > now_ms), now_ms, stamps)


@kernel
def _vote(
    times: Array, voting: Array, votes: Array, watermark: int, tick: int, grace: int
) -> tuple[Array, int]:
    watermarks = np.empty(len(times), np.int64)
    a, b, c, d, e = votes[0], votes[1], votes[2], votes[3], votes[4]
    next_move = watermark // tick * tick + tick + grace
    for row in range(len(times)):
        watermarks[row] = watermark
        if voting[row]:
            a, b, c, d, e = b, c, d, e, times[row]
            low, high = max(min(a, b), min(c, d)), min(max(a, b), max(c, d))
            median = max(min(low, high), min(max(low, high), e))
            if median >= next_move:
                watermark = (median - grace) // tick * tick
                next_move = watermark + tick + grace
    votes[0], votes[1], votes[2], votes[3], votes[4] = a, b, c, d, e
    return watermarks, watermark
