"""The verbs that every sketch shares, and the shapes of their answers."""

import copy
import math
import operator
import secrets
from abc import ABC, abstractmethod
from statistics import NormalDist
from typing import Any, ClassVar, NamedTuple, Self

from sketches._codec import Reader, Writer
from sketches.errors import IncompatibleSketchError


class Estimate(NamedTuple):
    """The truth lies in [lower, upper] with probability at least `confidence`."""

    estimate: float
    lower: float
    upper: float
    confidence: float


class Item(NamedTuple):
    """A key with bounds on its value."""

    key: Any
    estimate: float
    lower: float
    upper: float


class Sketch(ABC):
    """A fixed-size summary that merges with its like and survives a trip through bytes."""

    _KIND: ClassVar[str]
    _VERSION: ClassVar[int] = 1

    def merge(self, other: Self) -> None:
        """Add the stream that `other` summarises. `other` is left as it is."""
        self._require_like(other)
        self._merge(other.copy() if other is self else other)

    def _require_like(self, other: Self) -> None:
        if type(other) is not type(self):
            raise IncompatibleSketchError(
                f"cannot merge a {type(other).__name__} into a {type(self).__name__}"
            )
        theirs = other._parameters()
        for name, mine in self._parameters().items():
            if mine != theirs[name]:
                raise IncompatibleSketchError(
                    f"cannot merge {type(self).__name__} sketches that differ in {name}: "
                    f"{mine} and {theirs[name]}"
                )

    def copy(self) -> Self:
        return copy.deepcopy(self)

    def to_bytes(self) -> bytes:
        """Versioned, checksummed bytes that every later release reads."""
        out = Writer(self._KIND, self._VERSION)
        self._write(out)
        return out.finish()

    @classmethod
    def from_bytes(cls, data: bytes) -> Self:
        source = Reader(data, cls._KIND, cls._VERSION)
        sketch = cls._read(source)
        source.finish()
        return sketch

    def __repr__(self) -> str:
        parameters = ", ".join(f"{name}={value!r}" for name, value in self._parameters().items())
        return f"{type(self).__name__}({parameters})"

    @property
    @abstractmethod
    def nbytes(self) -> int:
        """The memory that the sketch holds when full, apart from the characters of text keys."""

    @property
    def _key_slots(self) -> int:
        """How many keys it can hold. An empty sketch's `nbytes` takes each to have one field."""
        return 0

    @abstractmethod
    def _parameters(self) -> dict[str, Any]:
        """What two sketches must share in order to merge."""

    @abstractmethod
    def _merge(self, other: Self) -> None: ...

    @abstractmethod
    def _write(self, out: Writer) -> None: ...

    @classmethod
    @abstractmethod
    def _read(cls, source: Reader) -> Self: ...


def check_fraction(name: str, value: float) -> float:
    if not 0 < value < 1:
        raise ValueError(f"{name} must be between 0 and 1, not {value}")
    return float(value)


def check_seed(seed: int) -> int:
    if not 0 <= operator.index(seed) < 2**64:
        raise ValueError(f"seed must be between 0 and 2**64 - 1, not {seed}")
    return int(seed)


def seed_or_random(seed: int | None) -> int:
    """For sketches that toss coins, whose parts must not share a seed."""
    return secrets.randbits(64) if seed is None else check_seed(seed)


def check_count(count: int | None) -> int | None:
    if count is not None and count < 0:
        raise ValueError(f"count cannot be negative, got {count}")
    return count


def deviations(delta: float) -> float:
    """How many standard deviations a normal variable exceeds, either way, with chance `delta`."""
    return -NormalDist().inv_cdf(delta / 2)


def rounding(total: float, additions: int) -> float:
    """How far a sum of whole weights may be off: doubles are exact only up to 2**53."""
    return 0.0 if total < 2**53 else additions * math.ulp(total)


def plain(value: float) -> float:
    """A whole number as an int, so that counts print as counts."""
    value = float(value)
    return int(value) if value.is_integer() and abs(value) < 2**63 else value
