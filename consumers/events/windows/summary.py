"""A sketch together with the exact counts of what went into it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import msgspec

from consumers.events.rates import RateCounter
from sketches.base import Sketch
from sketches.extension import Array, i64, kernel
from sketches.priority_sample import PrioritySample

_decoder = msgspec.msgpack.Decoder(tuple[int, str, float, bool, bytes])


@dataclass
class Summary:
    sketch: Any
    records: int = 0
    whole: int = 0  # The weights' integer parts, which add up exactly however large they get.
    fraction: float = 0.0
    incomplete: bool = False
    # Rates are stored apart from the rest, and a window's do not follow from its own panes alone.
    counter: RateCounter | None = None  # In ingest.
    rates: Any = None  # In merge, for a whole window, as the monitor's `RateKeeper` reads them.
    rates_incomplete: bool = False  # Earlier records that may reach into it are missing.
    is_stand_in: bool = False  # For a window that no record is dated in, but that has rates.
    # The sample of other ends is stored apart too, and is read only when an alert fires.
    ends: PrioritySample | None = None  # In ingest.
    load_ends: Callable[[], PrioritySample | None] | None = None  # In merge.

    @property
    def total(self) -> float:
        return self.whole + self.fraction if self.fraction else self.whole

    def count(self, weights: Array) -> None:
        high, low, self.fraction = _split_sum(weights, self.fraction)
        self.whole += (high << 32) + low
        self.records += len(weights)

    def merge(self, other: "Summary") -> None:
        self.sketch.merge(other.sketch)
        self.records += other.records
        self.whole += other.whole
        self.fraction += other.fraction
        self.incomplete |= other.incomplete

    def to_bytes(self) -> bytes:
        counts = self.records, str(self.whole), self.fraction, self.incomplete
        return msgspec.msgpack.encode((*counts, self.sketch.to_bytes()))

    def rates_to_bytes(self) -> bytes:
        return self.counter.to_bytes() if self.counter else b""

    def ends_to_bytes(self) -> bytes:
        return b"" if self.ends is None else self.ends.to_bytes()

    @staticmethod
    def from_bytes(data: bytes, kind: type[Sketch]) -> "Summary":
        return Summary.read(data, kind.from_bytes)

    @staticmethod
    def read(data: bytes, read_sketch: Callable[[bytes], Any]) -> "Summary":
        records, whole, fraction, incomplete, sketch = _decoder.decode(data)
        return Summary(read_sketch(sketch), records, int(whole), fraction, incomplete)


@kernel
def _split_sum(weights: Array, fraction: float) -> tuple[int, int, float]:
    high = low = broken = 0
    for row in range(len(weights)):
        whole = i64(weights[row])
        high += whole >> 32
        low += whole & 0xFFFFFFFF
        broken += weights[row] != whole
    for row in range(len(weights) if broken else 0):  # In order, so it cannot be vector code.
        fraction += weights[row] - i64(weights[row])
    return high, low, fraction
