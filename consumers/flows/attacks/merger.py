"""Merge for the `attacks` kind: its panes go to the detector, open and closed."""

from dataclasses import replace

import msgspec

from consumers.core.merger import MergerContext, Output, View
from consumers.core.messages.attacks import AttackAlert
from consumers.core.versions import Packing
from consumers.events.windows.monitor import PaneMonitor
from consumers.events.windows.pane_merger import PaneMerger
from consumers.events.windows.panes import merge_all
from consumers.events.windows.summary import Summary
from consumers.flows.attacks.config import AttacksConfig, Floors
from consumers.flows.attacks.ended import EndedAttacks, EndedState
from consumers.flows.attacks.history import PANE_MS
from consumers.flows.attacks.sample import Pane
from consumers.flows.attacks.watcher import AttackWatcher, Look
from consumers.flows.attacks.wording import is_surge
from consumers.flows.inventory.context import FlowContext

# Version 1 is the watcher's state alone, from before ended attacks had a history.
_PACKING = Packing("the state of an attacks monitor", 2)
_saved = msgspec.msgpack.Decoder(tuple[bytes | None, EndedState])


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
        watched, ended = _unpack(self._state.watcher)
        self.ended = EndedAttacks(config, context.store, ended)
        self._watcher = AttackWatcher(
            config,
            floors,
            names,
            context.store,
            self._open_panes,
            watched,
            self._publish,
            on_look,
        )
        # Each open pane, by the checksums of the partials that it was merged from.
        self._merged: dict[bytes, Pane] = {}

    def apply(self, bodies: list[bytes], sent_ms: int) -> None:
        self.ended.carry_over(self._watcher.ended)
        super().apply(bodies, sent_ms)

    def finish(self) -> None:
        super().finish()
        self._watcher.finish()

    def save(self) -> bytes:
        self._state.watcher = _PACKING.pack((self._watcher.save(), self.ended.state))
        return super().save()

    def view(self) -> View:
        recent = [*self._not_carried_over(), *self.ended.recent()]
        return replace(super().view(), alerts=self._watcher.firing(), recent=list(recent))

    def unfiled(self) -> list[AttackAlert]:
        """The attacks that `ended` does not have yet."""
        firing = [alert for alert in self._watcher.firing() if isinstance(alert, AttackAlert)]
        return [*(alert for alert in firing if not is_surge(alert)), *self._not_carried_over()]

    def _not_carried_over(self) -> list[AttackAlert]:
        return [] if self.ended.state.is_carried_over else self._watcher.ended

    def _publish(self, output: Output) -> None:
        self.context.publish(output)
        alert = output.message
        if isinstance(alert, AttackAlert) and alert.state == "resolved" and not is_surge(alert):
            self.ended.add(alert)

    def _on_close(self, start_ms: int, pane: Summary | None) -> None:
        if pane is not None:
            self._watcher.on_close(start_ms, pane.sketch.pane())
            self.ended.advance(start_ms)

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


def _unpack(saved: bytes | None) -> tuple[bytes | None, EndedState]:
    if not saved or saved[0] == 1:
        return saved, EndedState()
    return _PACKING.unpack(saved, _saved)
