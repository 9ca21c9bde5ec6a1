"""Which keys stand out, when weight can also be taken away?"""

from typing import Annotated

from msgspec import Meta

from consumers.core.messages.results import Report
from consumers.events.config import Top, WindowConfig
from consumers.events.groups.pairs import Pairs
from consumers.events.monitor import WindowMonitor, percent
from consumers.events.selection import RecordSelection
from consumers.events.window import Window
from sketches.l2_heavy_hitters import L2HeavyHitters


class L2HeavyHittersConfig(WindowConfig, frozen=True, kw_only=True):
    top: Top = 10
    key_bytes: Annotated[int, Meta(ge=1, le=255)] | None = None


class L2HeavyHittersMonitor(WindowMonitor[L2HeavyHitters]):
    question = "{key} by net {weight}"
    config_type = L2HeavyHittersConfig
    config: L2HeavyHittersConfig
    signed_weights = True
    default_epsilon = 0.1
    rated_keys = 1

    @property
    def rates_epsilon(self) -> float:
        return 0.001

    @property
    def key_bytes(self) -> int:
        return self.config.key_bytes or min(self.source.key_bytes(self.config.key), 255)

    def new_sketch(self) -> L2HeavyHitters:
        return L2HeavyHitters(self.epsilon, self.config.delta, key_bytes=self.key_bytes)

    def report(self, window: Window[L2HeavyHitters]) -> Report:
        items = window.entries(self.selection, window.sketch.top(window.top))
        norm = window.sketch.norm()
        return Report(items=items, norm=norm.estimate, confidence=norm.confidence)

    def pairs(self) -> Pairs:
        key_bytes = min(self.key_bytes + 17 * len(self.config.group_by), 255)
        empty = L2HeavyHitters(self.epsilon, self.config.delta, key_bytes=key_bytes)
        return _L2Pairs(self.selection, empty)

    def guarantee(self) -> str:
        return (
            f"lists a key over {percent(self.epsilon)} of the L2 norm, within half of that, "
            f"{self.how_often()}"
        )


class _L2Pairs(Pairs):
    listed = 100

    def __init__(self, selection: RecordSelection, empty: L2HeavyHitters) -> None:
        super().__init__(selection)
        self._empty = empty

    def new(self, room: int) -> L2HeavyHitters:
        return self._empty.copy()
