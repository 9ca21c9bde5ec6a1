"""Merge for the `attacks` kind: its panes go to the detector, open and closed."""

from dataclasses import replace

from consumers.core.merger import MergerContext, View
from consumers.events.windows.monitor import PaneMonitor
from consumers.events.windows.pane_merger import PaneMerger
from consumers.events.windows.panes import merge_all
from consumers.events.windows.summary import Summary
from consumers.flows.attacks.config import AttacksConfig, Floors
from consumers.flows.attacks.history import PANE_MS
from consumers.flows.attacks.sample import Pane
from consumers.flows.attacks.watcher import AttackWatcher, Look
from consumers.flows.inventory.context import FlowContext


class AttackMerger(PaneMerger):
    def __init__(
        self,
        monitor: PaneMonitor,
        config: AttacksConfig,
        floors: Floors,
        names: FlowContext,
        context: MergerContext,
        saved: bytes | None,
        on_look: Look | None = None,
    ) -> None:
        super().__init__(monitor, context, saved)
        self._watcher = AttackWatcher(
            config,
            floors,
            names,
            context.store,
            self._open_panes,
            self._state.watcher,
            context.publish,
            on_look,
        )
        # Each open pane, by the checksums of the partials that it was merged from.
        self._merged: dict[bytes, Pane] = {}

    def finish(self) -> None:
        super().finish()
        self._watcher.finish()

    def save(self) -> bytes:
        self._state.watcher = self._watcher.save()
        return super().save()

    def view(self) -> View:
        watcher = self._watcher
        return replace(super().view(), alerts=watcher.firing(), recent=list(watcher.ended))

    def _on_close(self, start_ms: int, pane: Summary | None) -> None:
        if pane is not None:
            self._watcher.on_close(start_ms, pane.sketch.pane())

    def _on_watermark(self) -> None:
        self._expire_panes()

    def _on_envelope(self, grown: list[int], sent_ms: int) -> None:
        self._watcher.on_heartbeat(grown, sent_ms, self._state.watermarks)

    def _open_panes(self, start_ms: int, end_ms: int) -> list[Pane]:
        merged = {}
        for pane_ms in range(max(start_ms, self.settled[1]), end_ms, PANE_MS):
            parts = list(self.stored(pane_ms, pane_ms + PANE_MS))
            key = b"%d" % pane_ms + b"".join(part[-4:] for part in parts)
            if key in self._merged:
                merged[key] = self._merged[key]
            elif summary := merge_all(map(self._monitor.load_summary, parts)):
                merged[key] = summary.sketch.pane()
        self._merged = merged
        return list(merged.values())
