"""Independent random draws from a weighted stream."""

import math
from typing import Any, Self

import numpy as np

from sketches._cells import CELL_BYTES, GOLDEN
from sketches._codec import Reader, Writer
from sketches._fields import joint_seed, random_words, uniform
from sketches._keys import NO_KEYS, Keys, KeysLike, WeightsLike, as_weights, unmapped
from sketches._native import Array, helper, kernel, mix, u64
from sketches.base import Sketch, check_fraction, plain, seed_or_random

_MAX_SIZE = 10_000_000


class Reservoir(Sketch):
    """`size` independent draws, each of which is an item with probability weight / total.

    Without weights the draws are uniform; with `squared`, weights are squared first and may be
    negative. An item can be drawn more than once. Without `size`, there are enough draws for any
    one subset's share of them to be within `epsilon` of its share of the weight, with probability
    1 - `delta`. Reservoirs that will be merged should not be given the same seed.

    >>> examples = Reservoir(2)
    >>> examples.update(["a", "b"], weights=[0, 5])
    >>> examples.sample()
    ['b', 'b']
    """

    _KIND = "reservoir"

    def __init__(
        self,
        size: int | None = None,
        *,
        epsilon: float = 0.1,
        delta: float = 0.05,
        squared: bool = False,
        seed: int | None = None,
    ) -> None:
        epsilon, delta = check_fraction("epsilon", epsilon), check_fraction("delta", delta)
        draws = math.log(2 / delta) / 2 / epsilon / epsilon if size is None else size
        if not 0 < draws <= _MAX_SIZE:
            raise ValueError(f"a reservoir holds from 1 to {_MAX_SIZE} draws, not {draws:.0f}")
        self._squared, self._seed = bool(squared), seed_or_random(seed)
        self._items = NO_KEYS
        # A draw is replaced by the item that takes the total past its threshold.
        self._thresholds = np.zeros(math.ceil(draws))
        self._total = 0.0
        self._count = 0

    @property
    def size(self) -> int:
        return len(self._thresholds)

    @property
    def total(self) -> float:
        """The sum of all weights, or of their squares."""
        return plain(self._total)

    @property
    def nbytes(self) -> int:
        return self.size * (8 + CELL_BYTES * max(self._items.width, 1))

    @property
    def _key_slots(self) -> int:
        return self.size

    def update(self, items: KeysLike, weights: WeightsLike = None) -> None:
        """An item is a record, which may lack some of its fields but not all."""
        items, weights = unmapped(items, weights)
        batch = Keys.of(items)
        amounts = as_weights(weights, len(batch), signed=self._squared)
        if batch.complete is not None:
            rows = np.flatnonzero(np.any([column.tags for column in batch.columns], axis=0))
            batch, amounts = batch.take(rows), amounts[rows]
        self._items.require_same_width(batch)
        origin = np.arange(self.size)
        self._total, changed = _draw(
            self._thresholds,
            origin,
            self._total,
            self._count,
            u64(self._seed),
            amounts * amounts if self._squared else amounts,
        )
        self._count += len(batch)
        if changed:
            self._items = self._items.gather(batch, origin)

    def sample(self) -> list[Any]:
        """The drawn items; none while the total is 0."""
        return [self._items.value(row) for row in range(len(self._items))]

    def _parameters(self) -> dict[str, Any]:
        return {"size": self.size, "squared": self._squared}

    def _merge(self, other: Self) -> None:
        self._items.require_same_width(other._items)
        if not self._total:
            self._items, self._thresholds = other._items, other._thresholds.copy()
            self._seed = other._seed
        elif other._total:
            first, second = sorted((self, other), key=lambda part: (part._seed, part._total))
            seed = joint_seed(first._seed, second._seed, first._count, second._count)
            coins = ((random_words(seed, 2 * self.size) >> u64(12)) + 0.5).reshape(2, -1) / 2**52
            total, rows = self._total + other._total, np.arange(self.size)
            chosen = np.where(coins[0] * total < first._total, rows, ~rows)
            self._items = first._items.gather(second._items, chosen)
            self._thresholds, self._seed = total / coins[1], joint_seed(seed)
        self._total += other._total
        self._count += other._count

    def _write(self, out: Writer) -> None:
        for integer in (self._squared, self._seed, self._count):
            out.integer(integer)
        out.number(self._total)
        out.array(self._thresholds)
        self._items.write(out)

    @classmethod
    def _read(cls, source: Reader) -> Self:
        sketch = cls.__new__(cls)
        sketch._squared, sketch._seed = bool(source.integer()), source.integer()
        sketch._count, sketch._total = source.integer(), source.number()
        sketch._thresholds, sketch._items = source.array(np.float64), Keys.read(source)
        source.require(
            sketch.size
            and sketch._count < 2**63
            and 0 <= sketch._total < math.inf
            and (sketch._thresholds >= sketch._total).all()
            and len(sketch._items) == (sketch.size if sketch._total else 0)
            and (sketch._total or not sketch._thresholds.any()),
            "its draws do not match its total",
        )
        return sketch


@helper
def _first_above(running: Array, threshold: float) -> int:
    low, high = 0, len(running) - 1
    while low < high:
        middle = (low + high) // 2
        low, high = (low, middle) if running[middle] > threshold else (middle + 1, high)
    return low


@kernel
def _draw(
    thresholds: Array, origin: Array, total: float, count: int, seed: Any, weights: Array
) -> tuple[float, bool]:
    running = np.empty(len(weights))
    for row in range(len(weights)):
        total += weights[row]
        running[row] = total
    changed = False
    for draw in range(len(thresholds)):
        coins = mix(mix(seed) + u64(draw) * u64(GOLDEN))
        while thresholds[draw] < total:
            row = _first_above(running, thresholds[draw])
            # A draw made at total W outlasts total T with chance W / T. The coin belongs to the
            # item's place in the stream, so the cuts between batches do not matter.
            coin = uniform(mix(coins + u64(count + row) * u64(GOLDEN)))
            thresholds[draw], origin[draw], changed = running[row] / coin, ~row, True
    return total, changed
