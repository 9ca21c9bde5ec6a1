"""How unevenly is the weight spread over the keys?"""

from typing import Annotated, Any, Self

from msgspec import Meta

from consumers.core.messages.results import Report
from consumers.events.config import WindowConfig
from consumers.events.monitor import WindowMonitor, percent
from consumers.events.window import Window
from consumers.formats.batch import Batch
from sketches.base import Sketch
from sketches.exaloglog import ExaLogLog
from sketches.extension import Reader, Writer
from sketches.f2 import F2


class F2Config(WindowConfig, frozen=True, kw_only=True):
    universe: Annotated[int, Meta(ge=1)] | None = None


class Moments(Sketch):
    """F2 and the number of keys, which together give the variance of a key's weight."""

    _KIND = "moments"

    def __init__(self, squares: F2, keys: ExaLogLog) -> None:
        self.squares, self.keys = squares, keys

    @property
    def nbytes(self) -> int:
        return self.squares.nbytes + self.keys.nbytes

    def _parameters(self) -> dict[str, Any]:
        return {"squares": repr(self.squares), "keys": repr(self.keys)}

    def _merge(self, other: Self) -> None:
        self.squares.merge(other.squares)
        self.keys.merge(other.keys)

    def _write(self, out: Writer) -> None:
        out.blob(self.squares.to_bytes())
        out.blob(self.keys.to_bytes())

    @classmethod
    def _read(cls, source: Reader) -> Self:
        return cls(F2.from_bytes(source.blob()), ExaLogLog.from_bytes(source.blob()))


class F2Monitor(WindowMonitor[Moments]):
    question = "F2 of {weight} per {key}"
    sums_weights = False
    config_type = F2Config
    config: F2Config
    signed_weights = True
    default_epsilon = 0.1

    def new_sketch(self) -> Moments:
        return Moments(F2(self.epsilon, self.config.delta), ExaLogLog())

    def update(self, sketch: Moments, batch: Batch) -> None:
        keys = self.selection.keys(batch)
        sketch.squares.update(keys, self.selection.weights(batch))
        sketch.keys.update(keys)

    def report(self, window: Window[Moments]) -> Report:
        f2, total = window.sketch.squares.estimate(), window.sketch.squares.total
        distinct, universe = window.sketch.keys.estimate(), self.config.universe
        keys, fewest, most = (universe or max(count, 1) for count in distinct[:3])
        return Report(
            **f2._asdict(),
            variance=max(f2.estimate / keys - (total / keys) ** 2, 0.0),
            variance_lower=max(f2.lower / most - (total / fewest) ** 2, 0.0),
            variance_upper=max(f2.upper / fewest - (total / most) ** 2, 0.0),
            keys=universe or distinct.estimate,
        )

    def guarantee(self) -> str:
        return f"within {percent(self.epsilon)}, {self.how_often()}"
