"""Which keys stand out, when weight can also be taken away?"""

from typing import Annotated

from msgspec import Meta

from consumers.formats.batch import Batch
from consumers.monitors.config import Top, WindowConfig
from consumers.monitors.pairs import SignedPairs
from consumers.monitors.windowed import Window, WindowMonitor, percent
from consumers.stages.merger import Json
from sketches.l2_heavy_hitters import L2HeavyHitters


class L2HeavyHittersConfig(WindowConfig, frozen=True, kw_only=True):
    top: Top = 10
    key_bytes: Annotated[int, Meta(ge=1, le=255)] | None = None


class L2HeavyHittersMonitor(WindowMonitor[L2HeavyHitters]):
    config_type = L2HeavyHittersConfig
    config: L2HeavyHittersConfig
    signed_weights = True
    default_epsilon = 0.1

    @property
    def key_bytes(self) -> int:
        """By default, room for any key of flows, and for addresses, numbers and short text."""
        fields = self.config.key
        if not self.source.is_flows:
            return self.config.key_bytes or min(17 * (len(fields) + 1), 255)
        return self.config.key_bytes or min(sum(17 if "addr" in f else 9 for f in fields), 255)

    def new_sketch(self) -> L2HeavyHitters:
        return L2HeavyHitters(self.epsilon, self.config.delta, key_bytes=self.key_bytes)

    def update(self, sketch: L2HeavyHitters, batch: Batch) -> None:
        sketch.update(self.keys(batch), self.weights(batch))

    def report(self, window: Window[L2HeavyHitters]) -> Json:
        items, norm = window.sketch.top(window.top), window.sketch.norm()
        return {
            "items": self.show_items(items),
            "norm": norm.estimate,
            "confidence": norm.confidence,
        }

    def pairs(self) -> SignedPairs:
        key_bytes = self.key_bytes + 17 * len(self.config.group_by)
        return SignedPairs(self.epsilon, self.config.delta, key_bytes)

    def guarantee(self) -> str:
        return (
            f"lists a key over {percent(self.epsilon)} of the L2 norm, within half of that, "
            f"{self.how_often()}"
        )
