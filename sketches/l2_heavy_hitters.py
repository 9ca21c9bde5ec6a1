"""The keys of largest absolute weight, under insertions and deletions."""

import math
from bisect import bisect_left, insort
from collections.abc import Callable, Container
from functools import cached_property
from typing import Any, Self

import numpy as np

from sketches import _spelling
from sketches._codec import Reader, Writer
from sketches._fields import joint_seed
from sketches._keys import Keys, KeysLike, WeightsLike, weighted_keys
from sketches._native import Array, u64
from sketches._signed import MAX_COUNTERS
from sketches.base import Estimate, Item, Sketch, check_count, check_fraction
from sketches.count_sketch import CountSketch
from sketches.heavy_hitters import HeavyHitters

_LONG_KEY_EPSILON = 0.002
_MAX_FAILURES = 12  # Unreadable roots in a row, below the guarantee, before the first search ends.
# Beam widths. Keys that the narrow search misses are tried again once the others are subtracted.
# Each wider search is a pair: its beam width, and the failures in a row that end it.
_NARROW, _WIDER = 4, ((16, 32), (96, 16))
_LEAST_SCORE = 0.75
_CHUNK = 8192


class L2HeavyHitters(Sketch):
    """Lists each key with |f| ≥ `epsilon` ‖f‖₂, with probability 1 - `delta`.

    f is a key's weight after all insertions, deletions and merges, and ‖f‖₂ is the root of the sum
    of squares. Estimates come from a `CountSketch`, within `epsilon` ‖f‖₂ / 2. The keys themselves
    are read back from a second linear table, so it does not matter whether a key was ever heavy
    in any one part, nor how much weight was added and taken away again.

    That holds for keys of up to `key_bytes`: a field takes 5 for IPv4, up to 9 for an integer that
    is not negative, 2 more than its length for text, and 17 otherwise. A longer key is listed if
    it has 0.2% of the absolute weights of the longer keys' updates.

    >>> stock = L2HeavyHitters()
    >>> stock.update(["a", "b", "c", "a"], weights=[1000, -7, 3, -1000])
    >>> [(item.key, item.estimate) for item in stock.top()]
    [('b', -7), ('c', 3)]
    """

    _KIND = "l2-heavy-hitters"

    def __init__(
        self, epsilon: float = 0.1, delta: float = 0.05, *, key_bytes: int = 34, seed: int = 0
    ) -> None:
        self._counts = CountSketch(check_fraction("epsilon", epsilon) / 2, delta, seed=seed)
        if not 1 <= key_bytes <= _spelling.LONGEST:
            raise ValueError(f"key_bytes must be from 1 to {_spelling.LONGEST}, not {key_bytes}")
        self._key_bytes = int(key_bytes)
        # At most 1/ε² keys are heavy. Each needs a root counter of its own, and a trail of counters
        # above the noise. `_spelling` explains both.
        roots = 4 / delta / epsilon**2
        width = (9 - math.log(delta)) * (key_bytes + 1) / epsilon**2
        if roots + _spelling.ROWS * width > MAX_COUNTERS:
            raise ValueError(f"epsilon and delta need more than {MAX_COUNTERS} counters")
        self._roots = np.zeros(max(math.ceil(roots), 1024))
        self._trails = np.zeros((_spelling.ROWS, math.ceil(width)))
        self._long_keys = HeavyHitters(_LONG_KEY_EPSILON)

    @property
    def total(self) -> float:
        """The sum of all weights."""
        return self._counts.total

    @property
    def nbytes(self) -> int:
        parts = self._counts, self._roots, self._trails, self._long_keys
        return sum(part.nbytes for part in parts)

    @property
    def _key_slots(self) -> int:
        return self._long_keys._key_slots

    def update(self, keys: KeysLike, weights: WeightsLike = None) -> None:
        batch, amounts = weighted_keys(keys, weights, signed=True)
        self._long_keys._keys.require_same_width(batch)
        self._counts.update(batch, amounts)
        for start in range(0, len(batch), _CHUNK):
            rows = np.arange(start, min(start + _CHUNK, len(batch)))
            part = batch if len(batch) <= _CHUNK else batch.take(rows)
            letters, lengths = _spelling.spell(part, self._key_bytes)
            self._trace(batch.hashes[rows], amounts[rows], letters, lengths)
            if len(long := np.flatnonzero(lengths > self._key_bytes)):
                self._long_keys.update(part.take(long), np.abs(amounts[start + long]))

    def top(self, count: int | None = 10) -> list[Item]:
        """The keys of largest absolute weight first; with None, all that can be read back."""
        items = self._read_back(check_count(count))
        if len(self._long_keys._keys):
            items += self._counts.estimates(self._long_keys._keys)
        items.sort(key=lambda item: (-abs(item.estimate), repr(item.key)))
        return [item for item in items if item.estimate][:count]

    def estimate(self, key: Any) -> Item:
        """Bounds for any one key, listed or not."""
        return self._counts.estimate(key)

    def norm(self) -> Estimate:
        """‖f‖₂."""
        return self._counts.norm()

    def _read_back(self, count: int | None) -> list[Item]:
        """Follow the heaviest root, take its key out of the tables, and go on with what is left."""
        rest = self.copy()
        # A root is only a rough measure of its key, so the search goes well below the guarantee.
        must_try = self._counts._epsilon * self.norm().estimate
        found: dict[int, Keys] = {}
        sizes: list[float] = []

        def search(beams: int, margin: float, gives_up: Callable[[float, int], bool]) -> None:
            pending, failures = np.abs(rest._roots), 0
            while weight := float(pending[root := int(pending.argmax())]):
                larger = len(sizes) - bisect_left(sizes, margin * weight)
                if (count is not None and larger >= count) or gives_up(weight, failures):
                    return
                pending[root], failures = 0, failures + 1
                if key := rest._take_out(root, beams, found):
                    pending[root], failures = abs(rest._roots[root]), 0
                    found[int(key.hashes[0])] = key
                    insort(sizes, abs(self._counts._weights(key.hashes)[0]))

        search(
            _NARROW, 1.5, lambda weight, failures: weight < must_try and failures >= _MAX_FAILURES
        )
        for beams, limit in _WIDER:
            search(beams, 1.0, lambda weight, failures: weight < must_try or failures >= limit)  # noqa: B023
        return self._counts.estimates(Keys.concatenate(list(found.values())))

    def _take_out(self, root: int, beams: int, known: Container[int]) -> Keys | None:
        """Read a new key under this root, and subtract it."""
        weight, limit = float(self._roots[root]), self._key_bytes
        letters, scores = _spelling.follow(self._trails, self._salt, root, weight, limit, beams)
        for row in np.argsort(-scores, kind="stable")[: (scores > _LEAST_SCORE).sum()]:
            key = _spelling.unspell(letters[row, 1 : 1 + int(letters[row, 0])].tobytes())
            if key is None or int(key.hashes[0]) in known:
                continue
            # A wrong spelling has another root, and no weight in the CountSketch.
            size, spelt = self._counts._weights(key.hashes), _spelling.spell(key, limit)
            if abs(size[0]) > abs(weight) / 4 and self._trace(key.hashes, 0 * size, *spelt) == root:
                self._trace(key.hashes, -size, *spelt)
                self._counts._add(key.hashes, -size)
                return key
        return None

    def _trace(self, hashes: Array, weights: Array, letters: Array, lengths: Array) -> int:
        tables = self._roots, self._trails
        return _spelling.write(
            *tables, self._salt, hashes, weights, letters, lengths, self._key_bytes
        )

    @cached_property
    def _salt(self) -> Any:
        return u64(joint_seed(self._counts._seed))

    def _parameters(self) -> dict[str, Any]:
        return {
            **self._counts._parameters(),
            "epsilon": 2 * self._counts._epsilon,
            "key_bytes": self._key_bytes,
            "counters": (len(self._roots), self._trails.size),
        }

    def _merge(self, other: Self) -> None:
        self._long_keys.merge(other._long_keys)
        self._counts.merge(other._counts)
        self._roots += other._roots
        self._trails += other._trails

    def _write(self, out: Writer) -> None:
        out.integer(self._key_bytes)
        self._counts._write(out)
        self._long_keys._write(out)
        out.array(self._roots)
        out.array(self._trails)

    @classmethod
    def _read(cls, source: Reader) -> Self:
        sketch = cls.__new__(cls)
        sketch._key_bytes = source.integer()
        sketch._counts, sketch._long_keys = CountSketch._read(source), HeavyHitters._read(source)
        sketch._roots, trails = source.array(np.float64), source.array(np.float64)
        source.require(
            1 <= sketch._key_bytes <= _spelling.LONGEST
            and len(sketch._roots)
            and len(trails)
            and len(trails) % _spelling.ROWS == 0
            and np.isfinite(sketch._roots).all()
            and np.isfinite(trails).all(),
            "its size or a counter is impossible",
        )
        sketch._trails = trails.reshape(_spelling.ROWS, -1)
        return sketch
