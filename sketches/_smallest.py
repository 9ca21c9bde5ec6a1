"""A uniform sample of a set: its k smallest hashes."""

import math
from typing import Any, Self

import numpy as np

from sketches._codec import Reader, Writer
from sketches._fields import salt_of
from sketches._keys import NO_KEYS, Keys
from sketches._native import Array, i64, kernel, mix, u64
from sketches.base import Sketch, check_fraction, check_seed, deviations

_MAX_SIZE = 10_000_000
_ALL = 2**64 - 1
_MAX_WAITING = 32


class SmallestHashes(Sketch):
    """The state depends only on the set of elements. Each kept hash may carry a label."""

    def __init__(self, epsilon: float, delta: float, seed: int) -> None:
        self._delta, self._seed = check_fraction("delta", delta), check_seed(seed)
        z_over_epsilon = deviations(delta) / check_fraction("epsilon", epsilon)
        if z_over_epsilon > math.sqrt(_MAX_SIZE):
            raise ValueError(f"epsilon {epsilon} needs more than {_MAX_SIZE} hashes")
        self._start(math.ceil(z_over_epsilon**2) + 2, np.empty(0, np.uint64), NO_KEYS)

    def _start(self, size: int, hashes: Array, labels: Keys) -> None:
        self._size, self._hashes, self._labels = size, hashes, labels
        # Arrivals wait, so that the cost of sorting is shared between batches.
        self._waiting: list[tuple[Array, Keys]] = []

    @property
    def epsilon(self) -> float:
        return deviations(self._delta) / math.sqrt(self._size - 2)

    def _limit(self) -> int:
        """No larger hash can enter."""
        return int(self._hashes[-1]) if len(self._hashes) == self._size else _ALL

    def _offer(self, fingerprints: Array, labels: Keys = NO_KEYS) -> None:
        self._require_same_width(labels)
        hashes, rows = _below(fingerprints, salt_of(self._seed), u64(self._limit()))
        if len(rows):
            self._waiting.append((hashes, NO_KEYS.gather(labels, ~rows) if len(labels) else labels))
            waiting = sum(len(hashes) for hashes, _ in self._waiting)
            if waiting >= self._size or len(self._waiting) >= _MAX_WAITING:
                self._settle()

    def _require_same_width(self, labels: Keys) -> None:
        (self._waiting[0][1] if self._waiting else self._labels).require_same_width(labels)

    def _settle(self) -> None:
        if not self._waiting:
            return
        hashes = np.concatenate([self._hashes, *(hashes for hashes, _ in self._waiting)])
        labels = Keys.concatenate([self._labels, *(labels for _, labels in self._waiting)])
        order = np.argsort(hashes)
        hashes = hashes[order]
        kept = np.flatnonzero(np.append(True, hashes[1:] != hashes[:-1]))[: self._size]
        self._start(self._size, hashes[kept], labels.gather(labels, order[kept]))

    def _sample(self, limit: int = _ALL) -> tuple[Array, float]:
        """The hashes that are a fair sample below `limit`, and each element's chance to be one."""
        self._settle()
        limit = min(limit, self._limit())
        if limit == _ALL:
            return self._hashes, 1.0
        return self._hashes[: np.searchsorted(self._hashes, u64(limit))], limit / 2**64

    def _parameters(self) -> dict[str, Any]:
        return {"size": self._size, "delta": self._delta, "seed": self._seed}

    def _merge(self, other: Self) -> None:
        other._settle()
        self._require_same_width(other._labels)
        if count := int(np.searchsorted(other._hashes, u64(self._limit()), "right")):
            self._waiting.append((other._hashes[:count], other._labels.take(np.arange(count))))
            self._settle()

    def _write(self, out: Writer) -> None:
        self._settle()
        out.integer(self._size)
        out.integer(self._seed)
        out.number(self._delta)
        out.array(self._hashes)
        self._labels.write(out)

    @classmethod
    def _read(cls, source: Reader) -> Self:
        sketch = cls.__new__(cls)
        size, sketch._seed, sketch._delta = source.integer(), source.integer(), source.number()
        hashes, labels = source.array(np.uint64), Keys.read(source)
        source.require(
            max(len(hashes), 3) <= size <= _MAX_SIZE + 2
            and 0 < sketch._delta < 1
            and len(labels) == (len(hashes) if cls._labelled() else 0)
            and (hashes[1:] > hashes[:-1]).all(),
            "its size or the order of its hashes is impossible",
        )
        sketch._start(size, hashes, labels)
        return sketch

    @classmethod
    def _labelled(cls) -> bool:
        return False


def scale_up(hits: int, rate: float, delta: float) -> tuple[int, int, int]:
    """The estimate and bounds for the size of a set, `hits` of which were sampled at this rate."""
    if rate == 1:
        return hits, hits, hits
    z, unsampled = deviations(delta), math.sqrt(1 - rate)

    def poisson_mean(count: int, z: float) -> float:
        # Wilson and Hilferty's form of the gamma quantile.
        return count * max(1 - 1 / (9 * count) + z / (3 * math.sqrt(count)), 0) ** 3 if count else 0

    lower = hits - (hits - poisson_mean(hits, -z)) * unsampled
    upper = hits + (poisson_mean(hits + 1, z) - hits) * unsampled
    return round(hits / rate), max(math.floor(lower / rate), hits), math.ceil(upper / rate)


@kernel
def _below(fingerprints: Array, salt: Any, limit: Any) -> tuple[Array, Array]:
    """The seeded hashes up to `limit`, with their rows, less most repeats."""
    hashes, rows = np.empty(len(fingerprints), np.uint64), np.empty(len(fingerprints), np.int64)
    used = u64(0)
    for row in range(len(fingerprints)):
        value = mix(fingerprints[row] ^ salt)
        hashes[used], rows[used] = value, row
        used += u64(value <= limit)
    recent = np.empty(1024, np.uint64)
    for slot in range(1024):
        recent[slot] = slot + 1  # No hash with these low bits belongs in this slot.
    kept = u64(0)
    for at in range(used):
        value = hashes[at]
        hashes[kept], rows[kept] = value, rows[at]
        kept += u64(recent[value & u64(1023)] != value)
        recent[value & u64(1023)] = value
    return hashes[: i64(kept)].copy(), rows[: i64(kept)]
