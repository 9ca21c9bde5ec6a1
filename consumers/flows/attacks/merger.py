"""Merge for the `attacks` kind: windows that publish no results, and a watcher of them."""

import copy
from collections.abc import Callable

from consumers.core.merger import Merger, MergerContext, Output, View
from consumers.events.windows.merger import WindowMerger
from consumers.events.windows.monitor import Windowed
from consumers.events.windows.panes import merge_all
from consumers.flows.attacks.config import AttacksConfig, Floors
from consumers.flows.attacks.history import PANE_MS
from consumers.flows.attacks.sample import Pane
from consumers.flows.attacks.watcher import AttackWatcher


class AttackMerger(Merger):
    def __init__(
        self,
        monitor: Windowed,
        config: AttacksConfig,
        floors: Floors,
        context: MergerContext,
        saved: bytes | None,
    ) -> None:
        super().__init__(context, saved)

        def watch(own: bytes | None, publish: Callable[[Output], None]) -> AttackWatcher:
            names = monitor.source.context
            self._watcher = AttackWatcher(
                config, floors, names, context.store, self._open_panes, own, publish
            )
            return self._watcher

        self._load = monitor.load_summary
        # Each open pane, by the checksums of the partials that it was merged from.
        self._merged: dict[bytes, Pane] = {}
        without_results = copy.copy(monitor)
        without_results.publishes = False
        self._windows = WindowMerger(without_results, context, saved, watch)

    def apply(self, bodies: list[bytes], sent_ms: int) -> None:
        self._windows.apply(bodies, sent_ms)

    def missed(self) -> None:
        self._windows.missed()

    def finish(self) -> None:
        self._windows.finish()
        self._watcher.finish()

    def save(self) -> bytes:
        return self._windows.save()

    def view(self) -> View:
        windows = self._windows.view()
        return View(
            alerts=windows.alerts,
            recent=list(self._watcher.ended),
            watermark_ms=windows.watermark_ms,
            grace_ms=windows.grace_ms,
        )

    def _open_panes(self, start_ms: int, end_ms: int) -> list[Pane]:
        merged = {}
        for pane_ms in range(max(start_ms, self._windows.settled[1]), end_ms, PANE_MS):
            parts = list(self._windows.stored(pane_ms, pane_ms + PANE_MS))
            key = b"%d" % pane_ms + b"".join(part[-4:] for part in parts)
            if key in self._merged:
                merged[key] = self._merged[key]
            elif summary := merge_all(map(self._load, parts)):
                merged[key] = summary.sketch.pane()
        self._merged = merged
        return list(merged.values())
