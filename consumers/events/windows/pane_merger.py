"""Merge for any monitor with panes: it keeps the partials, and closes each pane in its time."""

from abc import abstractmethod
from collections.abc import Iterator

import msgspec

from consumers.core.merger import Merger, MergerContext, View
from consumers.events.windows.monitor import PaneMonitor
from consumers.events.windows.panes import Panes
from consumers.events.windows.partials import FOREVER, NEVER, Partial, Progress, Span, decode
from consumers.events.windows.summary import Summary
from consumers.events.windows.watermarks import Watermarks

_WATCH_EVERY_MS = 250
_WATCHED_PANES = 16
_CLOSE_AT_ONCE = 512  # Bounds the work and memory between two checkpoints.


class PaneState(msgspec.Struct, array_like=True):
    """The order of the fields is that of the stored bytes."""

    watermarks: Watermarks = msgspec.field(default_factory=Watermarks)
    closed_ms: int = NEVER  # Panes and windows that end at or before this are final.
    last_pane_ms: int = NEVER  # The start of the last closed pane that has records.
    latest_ms: int = NEVER  # The start of the last published window, if any are published.
    expired_ms: int = NEVER
    newest_ms: int = NEVER  # The start of the newest pane that has begun by the wall clock.
    grown: list[int] = []  # The open panes that have changed since they were last watched.
    watched_ms: int = NEVER
    watcher: bytes | None = None  # The state of whatever raises alerts.
    missed: bool = False


class PaneMerger(Merger):
    """What becomes of a pane is left to the `_on_...` methods of a subclass."""

    def __init__(self, monitor: PaneMonitor, context: MergerContext, saved: bytes | None) -> None:
        super().__init__(context, saved)
        self._monitor = monitor
        self._state = msgspec.msgpack.decode(saved, type=PaneState) if saved else PaneState()
        self._panes = Panes(context.store, monitor.load_summary)

    def apply(self, bodies: list[bytes], sent_ms: int) -> None:
        state = self._state
        for body in map(decode, bodies):
            if not state.watermarks.follow(body.topic_id, sent_ms):
                continue
            if isinstance(body, Partial):
                self._take(body, sent_ms)
            else:
                state.watermarks.hear(self._about_open_panes(body), sent_ms)
        if state.missed:
            # The lost partials were sent before this one, so their records are no newer than it.
            state.watermarks.add_gap((state.closed_ms, sent_ms))
            state.missed = False
        self._close_panes()
        grown = []
        if state.grown and abs(sent_ms - state.watched_ms) >= _WATCH_EVERY_MS:
            grown = [pane_ms for pane_ms in state.grown if pane_ms >= state.closed_ms]
            state.watched_ms, state.grown = sent_ms, []
        self._on_envelope(grown, sent_ms)

    def missed(self) -> None:
        self._state.missed = True

    def finish(self) -> None:
        while not self._close_panes():
            pass

    def save(self) -> bytes:
        return msgspec.msgpack.encode(self._state)

    def view(self) -> View:
        state = self._state
        watermark_ms = state.closed_ms if NEVER < state.closed_ms < FOREVER // 2 else None
        return View(watermark_ms=watermark_ms, grace_ms=state.watermarks.grace_ms)

    def stored(self, start_ms: int, end_ms: int) -> Iterator[bytes]:
        """The summaries, as bytes, that together cover the panes that start in this range."""
        start_ms = max(start_ms, self._state.expired_ms)
        return self._panes.summaries(start_ms, self._state.closed_ms, end_ms)

    @property
    def settled(self) -> Span:
        """The range that is final and not yet expired."""
        return self._state.expired_ms, self._state.closed_ms

    def has_gap(self, start_ms: int, end_ms: int) -> bool:
        return self._state.watermarks.has_gap(start_ms, end_ms)

    def _on_partial(self, partial: Partial, sent_ms: int) -> None:
        """A partial has brought new records: into an open pane, or too late for a closed one."""

    def _on_close(self, start_ms: int, pane: Summary | None) -> None:
        """A pane is final. It is None only for one that `_is_reached` asked for."""

    @abstractmethod
    def _on_watermark(self) -> None:
        """More time is final. Expire what is no longer needed."""

    def _on_envelope(self, grown: list[int], sent_ms: int) -> None:
        """An envelope has been applied. A few times a second, the open panes that have grown."""

    def _is_reached(self, start_ms: int) -> bool:
        """Whether the first open pane must be closed even if it has no records of its own."""
        return False

    def _expire_panes(self) -> bool:
        """Those past the monitor's retention. False if there are no more of them."""
        state, monitor = self._state, self._monitor
        # Counted from the last records, so that a stream that falls silent keeps its history.
        newest_ms = min(state.closed_ms, state.last_pane_ms + monitor.window_ms)
        before_ms = newest_ms - monitor.retention_ms
        if state.last_pane_ms == NEVER or before_ms <= state.expired_ms:
            return False
        self._panes.expire(before_ms)
        state.watermarks.forget_before(before_ms)
        state.expired_ms = before_ms
        return True

    def _about_open_panes(self, progress: Progress) -> Progress:
        """A reader that is new to the monitor vouches for no past, but closed panes stay whole."""
        state = self._state
        if progress.gaps and state.watermarks.has_heard(progress.partition):
            gaps = [(state.closed_ms if s == NEVER else s, end) for s, end in progress.gaps]
            progress.gaps = [(start, end) for start, end in gaps if start < end]
        return progress

    def _take(self, partial: Partial, sent_ms: int) -> None:
        state = self._state
        partial.partition = state.watermarks.slot(partial.partition)
        if partial.pane_ms < state.closed_ms:
            # Its partition was idle or unknown when the others closed the pane.
            if not (late := self._panes.count_late(partial)):
                return
            if self._monitor.publishes:
                self.context.metrics.late.labels(self._monitor.name).inc(late)
        else:
            state.watermarks.resumed(max(partial.pane_ms, state.newest_ms) + self._monitor.pane_ms)
            if not self._panes.store(partial):
                return
            if partial.live:
                state.grown = sorted({*state.grown, partial.pane_ms})[-_WATCHED_PANES:]
            if partial.pane_ms <= sent_ms:
                state.newest_ms = max(state.newest_ms, partial.pane_ms)
        self._on_partial(partial, sent_ms)

    def _close_panes(self) -> bool:
        """Those that all partitions have passed. False if more are left."""
        state, pane_ms, window_ms = self._state, self._monitor.pane_ms, self._monitor.window_ms
        watermarks = state.watermarks
        watermark_ms = watermarks.watermark_ms
        if watermarks.lost and watermarks.is_idle and state.newest_ms > NEVER:
            # The topic was replaced by an empty one, whose readers know of no window to close.
            passed_ms = min(state.newest_ms + window_ms, watermarks.heard_ms - watermarks.grace_ms)
            watermark_ms = max(watermark_ms, passed_ms)
        target_ms = watermark_ms // pane_ms * pane_ms
        if target_ms <= state.closed_ms:
            return True
        for _ in range(_CLOSE_AT_ONCE):
            is_next = self._is_reached(state.closed_ms)
            start_ms = state.closed_ms if is_next else self._panes.first_open(state.closed_ms)
            if start_ms is None or start_ms >= target_ms:
                state.closed_ms = target_ms
                break
            pane = self._panes.close(start_ms)
            if pane is not None:
                state.last_pane_ms = start_ms
            state.closed_ms = start_ms + pane_ms
            self._on_close(start_ms, pane)
        self._on_watermark()
        return state.closed_ms == target_ms
