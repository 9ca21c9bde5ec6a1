"""Shows the detector each pane as it closes, and the open ones as they grow."""

from collections.abc import Callable

import msgspec

from consumers.core.merger import Output
from consumers.core.messages.alerts import Alert
from consumers.core.messages.attacks import AttackAlert
from consumers.core.store import Store
from consumers.core.units import MINUTE
from consumers.core.versions import Packing
from consumers.events.windows.partials import NEVER
from consumers.events.windows.watermarks import Watermarks
from consumers.flows.attacks.config import AttacksConfig, Floors
from consumers.flows.attacks.detector import Detector, DetectorState
from consumers.flows.attacks.history import PANE_MS, FlowHistory, HistoryState, RecentFlows
from consumers.flows.attacks.sample import Pane
from consumers.flows.inventory.context import FlowContext

_MOST_OPEN_MS = 6 * MINUTE
_PACKING = Packing("the state of an attack detector", 2)

Look = Callable[[Detector, RecentFlows], None]  # Told of each closed pane, once it is judged.


class _State(msgspec.Struct):
    history: HistoryState = msgspec.field(default_factory=HistoryState)
    detector: DetectorState = msgspec.field(default_factory=DetectorState)
    newest_ms: int = NEVER  # The start of the newest pane that has begun by the wall clock.
    oldest_ms: int = NEVER  # The start of the first pane that was seen open.


_decoder = msgspec.msgpack.Decoder(_State)


class AttackWatcher:
    """Closed panes make the past, the peaks and the ends. Open ones only bring the news sooner."""

    def __init__(
        self,
        config: AttacksConfig,
        floors: Floors,
        context: FlowContext,
        store: Store,
        open_panes: Callable[[int, int], list[Pane]],
        saved: bytes | None,
        publish: Callable[[Output], None],
        on_look: Look | None = None,
    ) -> None:
        """`open_panes` gives those that start in a range, oldest first."""

        def tell(alert: AttackAlert) -> None:
            publish(Output("alerts", alert.message_key, alert))

        self._state = _PACKING.unpack(saved, _decoder) if saved else _State()
        self._history = FlowHistory(store, self._state.history)
        self._detector = Detector(config, floors, context, self._state.detector, tell)
        self._open_panes, self._on_look = open_panes, on_look

    @property
    def ended(self) -> list[AttackAlert]:
        return self._state.detector.ended

    def on_close(self, start_ms: int, pane: Pane) -> None:
        span = start_ms, start_ms + PANE_MS
        if pane.last_ms < pane.first_ms:  # Ingest failed on all of it.
            return
        pane = self._history.without_backlog(pane)
        self._detector.end_quiet(span[0])
        recent = self._history.recent([pane], span[1])
        self._detector.look(recent, final=True)
        self._detector.note_routers(pane)
        if self._on_look:
            self._on_look(self._detector, recent)
        self._history.add(span[0], pane, self._detector.without_attacks(pane.rows))
        self._detector.end_quiet(span[1])

    def on_heartbeat(self, grown: list[int], now_ms: int, watermarks: Watermarks) -> None:
        state = self._state
        closed_ms = state.history.last_ms
        if begun := [start_ms for start_ms in grown if start_ms <= now_ms + PANE_MS]:
            if state.newest_ms < closed_ms or state.oldest_ms == NEVER:
                state.oldest_ms = min(begun)
            state.newest_ms = max(state.newest_ms, *begun)
            # Far into a backlog, the panes before have yet to tell their part of the story.
            ahead_ms = state.newest_ms - max(closed_ms, state.oldest_ms)
            if min(now_ms - state.newest_ms, ahead_ms) <= watermarks.grace_ms + MINUTE:
                self._look_ahead(max(closed_ms, state.newest_ms - _MOST_OPEN_MS))
        elif watermarks.is_idle and closed_ms > state.newest_ms:
            quiet_until_ms = closed_ms - PANE_MS + watermarks.quiet_ms
            self._detector.end_quiet(quiet_until_ms)

    def finish(self) -> None:
        """An attack that lasts to the end of the files has not been seen to end."""
        self._detector.end_quiet(self._state.history.last_ms, quiet_ms=2 * PANE_MS)

    def firing(self) -> list[Alert]:
        return list(self._detector.firing())

    def save(self) -> bytes:
        return _PACKING.pack(self._state)

    def _look_ahead(self, from_ms: int) -> None:
        panes = self._open_panes(from_ms, self._state.newest_ms + PANE_MS)
        if fresh := [self._history.without_backlog(p) for p in panes if p.first_ms <= p.last_ms]:
            self._detector.look(self._history.recent(fresh, fresh[-1].last_ms + 1), final=False)
