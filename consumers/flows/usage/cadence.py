"""How steadily some senders have been heard, and so how long a silence is too long."""

from typing import Self

import numpy as np

from consumers.core.units import HOUR, MINUTE, SECOND
from consumers.events.windows.partials import FOREVER, NEVER
from consumers.flows.usage import packing
from sketches.extension import Array

_KIND = "usage_cadence"
_LONGEST_FLUSH_MS = 11 * MINUTE  # After a longer gap, a sender must show anew that it is steady.
_LEAST_WAIT_MS, _MOST_WAIT_MS = 20 * SECOND, 30 * MINUTE
_OVERDUE = 1.5  # Times its longest gap.
_LEAST_RUN_MS, _LEAST_GAPS = 2 * MINUTE, 3
_MISSED_RECORDS = 40  # So many do not fail to come by chance.
# Long flows are exported at a timeout, and not by chance, so fewer of them will do.
_MISSED_LONG_FLOWS, _LEAST_LONG_WAIT_MS = 8, 90 * SECOND
_EVEN_GAPS, _EVEN_SHARE = 5, 0.85  # So many gaps, this much alike, show a clock and not chance.
_RATE_MS = 10 * MINUTE
# The rows of the state, which has a column for each sender.
_LAST, _STEADY_AT, _LONGEST, _SHORTEST, _GAPS, _RECORDS, _LONG, _SPAN = range(8)


class Cadence:
    def __init__(self, keys: list[bytes], state: Array | None = None) -> None:
        self.keys, self._state = keys, _unheard(len(keys)) if state is None else state

    @classmethod
    def from_bytes(cls, data: bytes) -> Self:
        keys, _, (state,) = packing.unpack(_KIND, data)
        return cls(keys, state)

    def to_bytes(self) -> bytes:
        return packing.pack(_KIND, self.keys, [], [self._state])

    def of(self, keys: list[bytes]) -> Self:
        """For these senders, with what is known of them."""
        places, state = {key: at for at, key in enumerate(self.keys)}, _unheard(len(keys))
        found = np.array([places.get(key, -1) for key in keys], np.intp)
        state[:, found >= 0] = self._state[:, found[found >= 0]]
        return type(self)(keys, state)

    @property
    def last_ms(self) -> Array:
        found: Array = self._state[_LAST]
        return found

    def waits_ms(self) -> Array:
        """The silence that is too long. It is infinite for a sender that is not steady."""
        last, steady_at, longest, shortest, gaps, records, long, span = self._state
        is_even = (gaps >= _EVEN_GAPS) & (shortest >= _EVEN_SHARE * longest)
        of_any, of_long = (span / np.maximum(count, 1e-9) for count in (records, long))
        of_long = np.maximum(_MISSED_LONG_FLOWS * of_long, _LEAST_LONG_WAIT_MS)
        of_long[long < _EVEN_SHARE * records] = np.inf
        by_chance = np.where(is_even, 0, np.minimum(_MISSED_RECORDS * of_any, of_long))
        waits = np.maximum(np.maximum(_OVERDUE * longest, by_chance), _LEAST_WAIT_MS)
        is_steady = (last >= steady_at) & (gaps >= _LEAST_GAPS) & (waits <= _MOST_WAIT_MS)
        return np.where(is_steady, waits, np.inf)

    def pauses_ms(self, newest_ms: Array) -> Array:
        """For each sender that is heard again after an unusual gap, that gap."""
        gaps = np.where((newest_ms > NEVER) & (self.last_ms > NEVER), newest_ms - self.last_ms, 0)
        usual = np.maximum(_OVERDUE * self._state[_LONGEST], _LEAST_WAIT_MS)
        return np.where((gaps > usual) & (self._state[_GAPS] > 0), gaps, 0)

    def excuse(self, pauses_ms: Array) -> None:
        """They could not be heard for so long."""
        self._state[[_LAST, _STEADY_AT]] += pauses_ms * (self.last_ms > NEVER)

    def hear(self, newest_ms: Array, records: Array, began_ms: int) -> None:
        """`newest_ms` is NEVER for those that sent nothing. Listening began at `began_ms`.

        `records` is [2, sender]: all of them, and about how many were of long flows.
        """
        heard = np.flatnonzero(newest_ms > NEVER)
        state, now = self._state[:, heard], newest_ms[heard]
        gaps = np.maximum(now - np.maximum(state[_LAST], began_ms), 0)
        is_new = (state[_LAST] <= NEVER) | (gaps > _LONGEST_FLUSH_MS)
        is_counted, fading = gaps >= SECOND, np.exp(-gaps / _RATE_MS)
        state[_LONGEST] = np.maximum(gaps, state[_LONGEST] * 0.5 ** (gaps / HOUR))
        state[_SHORTEST] = np.minimum(np.where(is_counted, gaps, FOREVER), state[_SHORTEST])
        state[_GAPS] += is_counted
        state[[_RECORDS, _LONG]] = state[[_RECORDS, _LONG]] * fading + records[:, heard]
        state[_SPAN] = state[_SPAN] * fading + gaps
        state[:, is_new] = _unheard(1)
        # A link that is used now and then must run for twice as long as it rested.
        rested_ms = np.where(gaps > _LONGEST_FLUSH_MS, 2 * gaps, _LEAST_RUN_MS)
        state[_STEADY_AT, is_new] = (now + rested_ms)[is_new]
        state[_LAST] = now
        self._state[:, heard] = state


def _unheard(count: int) -> Array:
    return np.array([NEVER, FOREVER, 0, FOREVER, 0, 0, 0, 0], float)[:, None].repeat(count, axis=1)
