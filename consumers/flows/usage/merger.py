"""Merge for the `usage` kind: closed panes go to the live rates, the alerts and the record.

What it holds in memory follows from the last panes and steps in the store, and is made again from
them after a restart.
"""

from collections import deque
from dataclasses import replace

import msgspec
import numpy as np

from consumers.core.merger import MergerContext, View
from consumers.core.units import DAY
from consumers.core.versions import Packing
from consumers.events.durations import LOOK_BACK_MS
from consumers.events.history.store import Marks
from consumers.events.windows.monitor import PaneMonitor
from consumers.events.windows.pane_merger import PaneMerger
from consumers.events.windows.partials import NEVER, Partial, Span
from consumers.events.windows.summary import Summary
from consumers.flows.usage.baseline import WeeklyBaseline
from consumers.flows.usage.catalog import Catalog
from consumers.flows.usage.config import UsageConfig
from consumers.flows.usage.firing import Firing, FiringState
from consumers.flows.usage.fullness import Fullness
from consumers.flows.usage.live import KEPT_MS, LiveRates
from consumers.flows.usage.pane import PANE_MS, UsagePane, step_table
from consumers.flows.usage.record import RECENT_MS, UsageBlock, UsageHoldings, UsageRecord
from consumers.flows.usage.silence import Silence, SilenceState
from consumers.flows.usage.table import STEP_MS
from consumers.flows.usage.unusual import Unusual

_PACKING = Packing("the state of a usage monitor", 1)


class UsageState(msgspec.Struct):
    marks: Marks = msgspec.field(default_factory=Marks)
    step_ms: int = NEVER  # The step that the last closed pane lies in.
    seen: Span | None = None  # The steps from the first with bytes to the last.
    whole_from_ms: int = NEVER
    firing: FiringState = {}
    silence: SilenceState = msgspec.field(default_factory=SilenceState)


_decoder = msgspec.msgpack.Decoder(UsageState)


class UsageMerger(PaneMerger):
    def __init__(
        self,
        monitor: PaneMonitor,
        config: UsageConfig,
        catalog: Catalog,
        context: MergerContext,
        saved: bytes | None,
    ) -> None:
        super().__init__(monitor, context, saved)
        watched, store, least_bps = self._state.watcher, context.store, config.min_unusual_bps
        self._usage = usage = _PACKING.unpack(watched, _decoder) if watched else UsageState()
        self._catalog, self._has_alerts = catalog, monitor.pane_ms == PANE_MS
        self.record = UsageRecord(catalog, store, usage.marks, int(config.retention))
        self.live = LiveRates(catalog)
        self._firing = firing = Firing(monitor.name, usage.firing, context.publish)
        self._baseline = WeeklyBaseline(catalog, store, least_bps)
        self._fullness = Fullness(catalog, config.full_above, firing)
        self._silence = Silence(catalog, firing, usage.silence)
        self._unusual = Unusual(catalog, self._baseline, least_bps, firing)
        self._open: list[UsagePane] = []  # Those of the present step.
        for data in self._panes.closed(self._state.expired_ms, self._state.closed_ms):
            if pane := monitor.load_summary(data).sketch.pane():
                self._open += [pane] * (pane.start_ms >= usage.step_ms)
                if self._has_alerts:
                    self.live.add(pane)
        stored = self.record.steps(usage.step_ms - RECENT_MS, usage.step_ms)
        self._recent = deque(UsageBlock(data).table for data in stored)

    def save(self) -> bytes:
        self._silence.save()
        self._state.watcher = _PACKING.pack(self._usage)
        return super().save()

    def view(self) -> View:
        return replace(super().view(), alerts=list(self._firing.all()))

    @property
    def is_quiet(self) -> bool:
        """Whether the stream has stopped for longer than a collector's flush explains."""
        watermarks = self._state.watermarks
        return watermarks.quiet_ms > max(2 * watermarks.grace_ms, self._silence.stream_wait_ms)

    def holdings(self, start_ms: int, end_ms: int) -> UsageHoldings:
        state, marks, reach_ms = self._state, self._usage.marks, end_ms + LOOK_BACK_MS
        watermarks, seen = state.watermarks, self._usage.seen
        steps = self.record.steps(max(marks.days_ms, start_ms), min(reach_ms, self._usage.step_ms))
        return UsageHoldings(
            self.record.history.days(start_ms, reach_ms),
            steps,
            step_table(self._open, self._catalog) if self._open else None,
            [*watermarks.gaps, *filter(None, [watermarks.lost])],
            seen and (max(seen[0], self.record.kept_ms), seen[1]),
            (self._usage.whole_from_ms, state.closed_ms - STEP_MS),
        )

    def _on_partial(self, partial: Partial, sent_ms: int) -> None:
        if partial.pane_ms < self._state.closed_ms:  # Its partition had been taken for idle.
            self._state.watermarks.add_gap(
                (partial.pane_ms, partial.pane_ms + self._monitor.pane_ms)
            )

    def _on_close(self, start_ms: int, pane: Summary | None) -> None:
        if pane is None or not (stored := pane.sketch.pane()):
            return
        usage = self._usage
        if (step_ms := start_ms // STEP_MS * STEP_MS) > usage.step_ms:
            self._close_step(step_ms)
        self._open.append(stored)
        self._note_span(stored)
        if self._has_alerts:
            self._silence.on_pane(stored, self.live.add(stored))
            self._fullness.judge(self.live)

    def _on_watermark(self) -> None:
        state = self._state
        before_ms = state.last_pane_ms - KEPT_MS
        if state.last_pane_ms > NEVER and before_ms > state.expired_ms:
            self._panes.expire(before_ms)
            state.expired_ms = before_ms

    def _on_envelope(self, grown: list[int], sent_ms: int) -> None:
        state, last_ms = self._state, self._usage.marks.last_ms
        is_quiet = state.watermarks.is_idle and state.closed_ms > state.newest_ms
        if self._has_alerts and is_quiet and last_ms is not None:
            self._silence.on_quiet(last_ms + state.watermarks.quiet_ms)

    def _close_step(self, next_ms: int) -> None:
        usage, watermarks = self._usage, self._state.watermarks
        if self._open:
            table = self.record.add(usage.step_ms, step_table(self._open, self._catalog))
            self._recent.append(table)
            while self._recent[0].end_ms <= table.end_ms - RECENT_MS:
                self._recent.popleft()
            if self._has_alerts:
                self._unusual.judge(self._recent)
        if (today_ms := next_ms // DAY * DAY) > usage.marks.days_ms:
            # Gaps that have yet to be told are found in the next day's block, or in the state.
            gaps = [gap for gap in watermarks.gaps if gap[0] < today_ms]
            if (day := self.record.close_day(today_ms, gaps)) and self._has_alerts:
                self._baseline.learn(day.filed_ms, day.table)
            watermarks.forget_before(today_ms - DAY)
        self.record.forget_steps(next_ms)
        usage.step_ms, self._open = next_ms, []

    def _note_span(self, pane: UsagePane) -> None:
        usage, table = self._usage, pane.table
        if usage.marks.last_ms is None:
            # Shorter flows than these may have come before a service began. A file has no before.
            lengths = np.flatnonzero(pane.forward.any(axis=1)).tolist() or [0]
            usage.whole_from_ms = pane.start_ms - lengths[0 if self._has_alerts else -1] * PANE_MS
        usage.marks.last_ms = pane.start_ms + int(pane.newest_ms.max(initial=1)) - 1
        if len(steps := np.flatnonzero(table.sizes.any(axis=1))):
            first_ms, end_ms = (
                table.start_ms + STEP_MS * int(n) for n in (steps[0], steps[-1] + 1)
            )
            seen = usage.seen or (first_ms, end_ms)
            usage.seen = min(seen[0], first_ms), max(seen[1], end_ms)
