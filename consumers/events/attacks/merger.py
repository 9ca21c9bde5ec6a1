"""Merge for the `attacks` kind: panes into scenes, and scenes into alerts."""

import copy
from collections.abc import Callable

import msgspec

from consumers.core.merger import Merger, MergerContext, Output, View
from consumers.core.messages.alerts import Alert
from consumers.core.messages.attacks import AttackAlert
from consumers.core.units import MINUTE
from consumers.events.attacks.config import AttacksConfig, Floors
from consumers.events.attacks.detector import Detector, DetectorState
from consumers.events.attacks.history import PANE_MS, History, HistoryState
from consumers.events.attacks.sample import Pane
from consumers.events.windows.merger import WindowMerger
from consumers.events.windows.panes import merge_all
from consumers.events.windows.partials import NEVER, Span
from consumers.events.windows.summary import Summary
from consumers.events.windows.watermarks import Watermarks
from consumers.events.windows.windowed import Windowed

_VERSION = 1
_MOST_OPEN_MS = 6 * MINUTE


class _State(msgspec.Struct):
    version: int = _VERSION
    history: HistoryState = msgspec.field(default_factory=HistoryState)
    detector: DetectorState = msgspec.field(default_factory=DetectorState)
    newest_ms: int = NEVER  # The start of the newest pane that has begun by the wall clock.
    oldest_ms: int = NEVER  # The start of the oldest pane that may be open.


class AttackMerger(Merger):
    """Closed panes make the past, the peaks and the ends. Open ones only bring the news sooner."""

    def __init__(
        self,
        monitor: Windowed,
        config: AttacksConfig,
        floors: Floors,
        context: MergerContext,
        saved: bytes | None,
    ) -> None:
        super().__init__(context, saved)
        self._monitor, self._config, self._floors = monitor, config, floors
        self._grown: list[int] = []
        self._open: dict[int, tuple[list[bytes], Pane]] = {}
        without_results = copy.copy(monitor)
        without_results.publishes = False
        self._windows = WindowMerger(without_results, context, saved, self._restore)

    def apply(self, bodies: list[bytes], sent_ms: int) -> None:
        self._windows.apply(bodies, sent_ms)

    def missed(self) -> None:
        self._windows.missed()

    def finish(self) -> None:
        self._windows.finish()
        # An attack that lasts to the end of the files has not been seen to end.
        self._detector.end_quiet(self._state.history.last_ms, quiet_ms=2 * PANE_MS)

    def save(self) -> bytes:
        return self._windows.save()

    def view(self) -> View:
        windows = self._windows.view()
        recent = list(self._state.detector.ended)
        return View(
            None, None, windows.alerts, list(recent), windows.watermark_ms, windows.grace_ms
        )

    def _restore(self, saved: bytes | None, _: Callable[[Output], None]) -> "_Watcher":
        self._state = msgspec.msgpack.decode(saved, type=_State) if saved else _State()
        self._history = History(self.context.store, self._state.history)
        self._detector = Detector(
            self._config,
            self._floors,
            self._monitor.source.context,
            self._state.detector,
            self._publish,
        )
        return _Watcher(self)

    def _publish(self, alert: AttackAlert) -> None:
        self.context.publish(Output("alerts", alert.message_key, alert))

    def close_pane(self, summary: Summary, span: Span) -> None:
        pane = self._history.unhurried(summary.sketch.pane())
        self._detector.end_quiet(span[0])
        self._detector.look(self._history.scene([pane], span[1]), final=True)
        self._history.add(span[0], pane, self._detector.calm(pane.rows))
        self._detector.end_quiet(span[1])

    def heard(self, now_ms: int, watermarks: Watermarks) -> None:
        state, grown, self._grown = self._state, self._grown, []
        closed_ms = self._windows.settled[1]
        if begun := [start_ms for start_ms in grown if start_ms <= now_ms + PANE_MS]:
            state.newest_ms = max(state.newest_ms, *begun)
            is_open = state.oldest_ms > NEVER and state.oldest_ms >= closed_ms
            state.oldest_ms = min(state.oldest_ms, *begun) if is_open else min(begun)
            # Far into a backlog, the panes before have yet to tell their part of the story.
            near_ms = watermarks.grace_ms + MINUTE
            first_ms = closed_ms if closed_ms > NEVER else state.oldest_ms
            if min(now_ms - state.newest_ms, state.newest_ms - first_ms) <= near_ms:
                self._look_ahead(max(closed_ms, state.newest_ms - _MOST_OPEN_MS))
        elif watermarks.is_idle and state.history.last_ms > NEVER and not self._has_open(closed_ms):
            now_ms = state.history.last_ms - PANE_MS + watermarks.quiet_ms
            self._detector.end_quiet(now_ms, ending=". No flows at all have come since")

    def _has_open(self, closed_ms: int) -> bool:
        return self._state.newest_ms >= closed_ms

    def _look_ahead(self, from_ms: int) -> None:
        panes = {}
        for start_ms in range(from_ms, self._state.newest_ms + 1, PANE_MS):
            if parts := list(self._windows.stored(start_ms, start_ms + PANE_MS)):
                # Each ends in its checksum.
                marks, known = [part[-8:] for part in parts], self._open.get(start_ms)
                if not known or known[0] != marks:
                    merged = merge_all(map(self._monitor.load_summary, parts))
                    assert merged
                    known = marks, merged.sketch.pane()
                panes[start_ms] = known
        self._open = panes
        if fresh := [self._history.unhurried(p) for _, p in panes.values() if p.last_ms > NEVER]:
            self._detector.look(self._history.scene(fresh, fresh[-1].last_ms + 1), final=False)


class _Watcher:
    """Follows the windows as alert rules do."""

    def __init__(self, merger: AttackMerger) -> None:
        self._merger = merger

    def on_window(
        self, summary: Summary, previous: Summary | None, span: Span, *, final: bool, idle: bool
    ) -> None:
        if final:
            self._merger.close_pane(summary, span)
        else:
            self._merger._grown.append(span[0])

    def on_records(self, now_ms: int) -> None:
        """Late records change nothing."""

    def on_heartbeat(self, now_ms: int, watermarks: Watermarks) -> None:
        self._merger.heard(now_ms, watermarks)

    def firing(self) -> list[Alert]:
        return list(self._merger._detector.firing())

    def save(self) -> bytes:
        return msgspec.msgpack.encode(self._merger._state)
