"""The record of ended attacks.

Each is filed under the day on which it ended. It is a fact of its own until that day is over, and
then the day becomes one block of the history store.

| Key                               | Value                                       |
|-----------------------------------|---------------------------------------------|
| "E", day, peak, since, its victim | a block of one attack                       |
| "E", day, 0xff                    | an empty block, if the day has dropped some |
"""

import logging
from collections.abc import Sequence

import msgspec

from consumers.core.messages.attacks import AttackAlert
from consumers.core.messages.results import key_text
from consumers.core.store import Store, number_at, ordered
from consumers.core.units import DAY, epoch_ms, iso_time
from consumers.events.history.store import DAYS, BlockEntry, HistoryStore, Marks
from consumers.events.windows.partials import FOREVER
from consumers.flows.attacks.config import AttacksConfig
from consumers.flows.attacks.ended_block import EndedBlock
from consumers.flows.attacks.lookup import Holdings
from consumers.flows.attacks.wording import began_ms, ended_ms

log = logging.getLogger(__name__)

_OPEN, _DROPPED = b"E", b"\xff"
_RECENT = 20  # So many are shown live, with no look at the history.
_BYTES_EACH = 1000  # Of an attack with several vectors, in a day's block.


class EndedState(msgspec.Struct):
    marks: Marks = msgspec.field(default_factory=Marks)
    recent: list[bytes] = []  # A block for each, oldest first.
    longest_ms: int = 0  # No attack began longer than this before the day that it is filed under.
    is_carried_over: bool = False  # Those that version 1 of the state listed have been taken in.


def disk_bytes(config: AttacksConfig) -> int:
    return (config.keep_incidents // DAY + 2) * config.incidents_per_day * _BYTES_EACH


class EndedAttacks:
    def __init__(self, config: AttacksConfig, store: Store, state: EndedState) -> None:
        """The caller saves `state`."""
        self._config, self._store, self.state = config, store, state
        self._history = HistoryStore(EndedBlock, store, state.marks)
        self._recent: list[AttackAlert] | None = None

    def carry_over(self, alerts: Sequence[AttackAlert]) -> None:
        """Only the first call has an effect."""
        if not self.state.is_carried_over:
            self.state.is_carried_over = True
            self.state.marks.first_ms = min(map(ended_ms, alerts), default=None)
            for alert in alerts:
                self.add(alert)

    def add(self, alert: AttackAlert) -> None:
        state = self.state
        # An end can be told after its day was closed, and a closed day is never written again.
        day_ms = max(ended_ms(alert) // DAY * DAY, state.marks.days_ms)
        data = EndedBlock.of(day_ms, [alert]).data
        peak = int(min(alert.peak_bps, FOREVER))
        key = _OPEN + ordered(day_ms, peak, epoch_ms(alert.since), alert.revision)
        self._store.put(key + key_text(alert.key).encode(), data)
        self._limit(day_ms)
        state.longest_ms = max(state.longest_ms, day_ms - began_ms(alert))
        state.recent, self._recent = [*state.recent, data][-_RECENT:], None

    def advance(self, pane_ms: int) -> None:
        """A pane with records has closed. So a stream that falls silent keeps its history."""
        state, store, today_ms = self.state, self._store, pane_ms // DAY * DAY
        marks = state.marks
        if marks.first_ms is None:
            marks.first_ms = pane_ms
        if today_ms <= marks.days_ms:
            return
        over = _OPEN + ordered(marks.days_ms), _OPEN + ordered(today_ms)
        # A paused worker's late write may have brought back one that was dropped.
        for day_ms in sorted({number_at(key, len(_OPEN)) for key, _ in store.scan(*over)}):
            self._limit(day_ms)
        self._history.roll_up_days((EndedBlock(data) for _, data in store.scan(*over)), today_ms)
        store.clear(_OPEN, over[1])
        self._history.expire(today_ms, (0, 0, self._config.keep_incidents))
        days = [(EndedBlock(data).entry(DAYS).start_ms, data) for data in state.recent]
        state.recent = [data for day_ms, data in days if day_ms >= marks.kept_ms[DAYS]]
        self._recent = None

    def recent(self) -> list[AttackAlert]:
        """The last few, oldest first."""
        if self._recent is None:
            self._recent = [a for data in self.state.recent for a in EndedBlock(data).alerts()]
        return self._recent

    def holdings(self, start_ms: int, end_ms: int) -> Holdings:
        marks, end_ms = self.state.marks, end_ms + self.state.longest_ms
        first_day_ms = max(start_ms // DAY * DAY, marks.days_ms)
        last = _OPEN + ordered(max(end_ms, first_day_ms))
        return Holdings(
            [data for _, data in self._store.scan(_OPEN + ordered(first_day_ms), last)],
            self._history.days(start_ms, end_ms),
            None if marks.first_ms is None else max(marks.first_ms, marks.kept_ms[DAYS]),
            marks.first_ms is not None and marks.first_ms < marks.kept_ms[DAYS],
        )

    def load(self, day: BlockEntry) -> bytes | None:
        return self._history.load(day)

    def _limit(self, day_ms: int) -> None:
        """Of a day with too many attacks, those with the lowest peaks in bits go."""
        day, most = _OPEN + ordered(day_ms), self._config.incidents_per_day
        surplus = [key for key, _ in self._store.scan(day, day + _DROPPED)][:-most]
        for key in surplus:
            self._store.delete(key)
        if surplus and self._store.get(day + _DROPPED) is None:
            self._store.put(day + _DROPPED, EndedBlock.of(day_ms, [], is_whole=False).data)
            log.warning(
                'the monitor "%s" keeps only the %d largest attacks of %s; raise incidents_per_day',
                self._config.name,
                most,
                iso_time(day_ms)[:10],
            )
