"""A sample of whole records, from which the sum over any subset can be estimated afterwards."""

import operator
import secrets
from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np

from sketches import _planes, _priorities
from sketches._cells import CELL_BYTES
from sketches._codec import Reader, Writer
from sketches._fields import salt_of
from sketches._keys import MAX_WEIGHT, NO_KEYS, Keys, KeysLike, WeightsLike, as_weights, unmapped
from sketches._native import Array
from sketches._priorities import Selection
from sketches._subsets import Subsets
from sketches.base import Sketch, check_fraction, check_seed, plain

Weights = WeightsLike | Mapping[str, WeightsLike]
_MAX_SIZE = 2**24


class PrioritySample(Subsets, Sketch):
    """For each weight, the `size` records of highest weight / u, where u is a hash of their id.

    A subset's sum is unbiased. If the subset holds a share s of the weight, its relative standard
    error is at most 1 / sqrt(s * (size - 1)) (Duffield, Lund and Thorup; for several weights,
    Cohen). Given ids, the sample does not depend on order, batches or merges. Records without ids
    are numbered from `first_id`, which is random by default, so that two samples can merge.

    >>> sample = PrioritySample(100, weights=("bytes", "flows"))
    >>> flows = [("tcp", 443), ("udp", 53), ("tcp", 22)]
    >>> sample.update(flows, {"bytes": [9000, 80, 500], "flows": None}, ids=[1, 2, 3])
    >>> sample.estimate(lambda flow: flow[0] == "tcp")
    Estimate(estimate=9500, lower=9500, upper=9500, confidence=1.0)
    >>> sample.top(1, fields=[0], weight="flows")
    [Item(key='tcp', estimate=2, lower=2, upper=2)]
    """

    _KIND = "priority_sample"

    def __init__(
        self,
        size: int = 1024,
        weights: Sequence[str] = ("weight",),
        delta: float = 0.05,
        *,
        seed: int = 0,
        first_id: int | None = None,
    ) -> None:
        if not 2 <= operator.index(size) <= _MAX_SIZE:
            raise ValueError(f"size must be between 2 and 2**24, not {size}")
        names = (weights,) if isinstance(weights, str) else tuple(weights)
        if not names or len({name for name in names if isinstance(name, str)}) < len(names):
            raise ValueError('weights must be different names, such as ("bytes", "packets")')
        if first_id is not None and not 0 <= operator.index(first_id) < 2**64:
            raise ValueError(f"first_id must be between 0 and 2**64 - 1, not {first_id}")
        self._size, self._names = int(size), names
        self._delta, self._seed = check_fraction("delta", delta), check_seed(seed)
        self._salt, self._next_id = salt_of(seed), None if first_id is None else int(first_id)
        self._thresholds, self._totals, self._offered = *np.zeros((2, len(names))), 0
        self._kept = np.empty(0, np.uint64), np.empty((len(names), 0)), NO_KEYS
        # Rows wait until they are many, so that a batch does not cost a copy of the sample.
        self._waiting: list[tuple[Array, Array, Keys]] = []
        self._waiting_rows = 0

    @property
    def size(self) -> int:
        return self._size

    @property
    def offered(self) -> int:
        """How many records there were, kept or not."""
        return self._offered

    @property
    def totals(self) -> dict[str, float]:
        """The exact sum of each weight."""
        return dict(zip(self._names, map(plain, self._totals), strict=True))

    @property
    def nbytes(self) -> int:
        row = 8 + 8 * len(self._names) + CELL_BYTES * max(self._fields().width, 1)
        return self._key_slots * row

    @property
    def _key_slots(self) -> int:
        return self._size * (len(self._names) + 1)

    def update(
        self, records: KeysLike, weights: Weights = None, *, ids: KeysLike | None = None
    ) -> None:
        """`weights` is one column, or a column for each name. No two records may share an id."""
        records, weights = unmapped(records, weights)
        batch = Keys.of(records)
        first = secrets.randbits(64) if self._next_id is None else self._next_id
        own = np.arange(len(batch), dtype=np.uint64) + np.uint64(first) if ids is None else ids
        own = _priorities.as_ids(own)
        if len(own) != len(batch):
            raise ValueError(f"got {len(own)} ids for {len(batch)} records")
        selection = self.select(own, weights)
        self.add(selection, batch.take(selection.rows))
        if ids is None and len(batch):
            self._next_id = (first + len(batch)) % 2**64

    def select(self, ids: KeysLike, weights: Weights = None) -> Selection:
        """The first half of `update`, which changes nothing: which `rows` of a batch may enter."""
        own = _priorities.as_ids(ids)
        amounts = np.stack([as_weights(column, len(own)) for column in self._by_name(weights)])
        rows = _priorities.candidates(own, amounts, self._thresholds, self._salt)
        thresholds = self._thresholds
        if len(rows) > self._size:
            best, thresholds = _priorities.thin(
                own[rows], amounts[:, rows], thresholds, self._size, self._salt
            )
            rows = rows[best]
        return Selection(
            rows, own[rows], amounts[:, rows], thresholds, amounts.sum(axis=1), len(own)
        )

    def add(self, selection: Selection, records: KeysLike) -> None:
        """The second half: a selection of this sample's, and a record for each of its `rows`."""
        batch = Keys.of(records)
        if len(batch) != len(selection.rows):
            raise ValueError(f"got {len(batch)} records for {len(selection.rows)} selected rows")
        self._fields().require_same_width(batch)
        raised = (selection.thresholds > self._thresholds).any()
        self._thresholds = np.maximum(self._thresholds, selection.thresholds)
        self._totals = self._totals + selection.totals
        self._offered += selection.offered
        if len(batch) or raised:
            # A compact copy, so that the batch's buffer can be freed.
            batch = batch.gather(batch, np.arange(len(batch)))
            self._waiting.append((selection.ids, selection.weights, batch))
            self._waiting_rows += len(batch)
        if raised or self._waiting_rows > self._size:
            self._settle()

    def thinned(self, size: int) -> Self:
        """The sample that a smaller `size` would have given."""
        if size > self._size:
            raise ValueError(f"a sample of size {self._size} cannot grow to {size}")
        smaller = type(self)(size, self._names, self._delta, seed=self._seed)
        smaller._next_id = self._next_id
        smaller._merge(self)
        return smaller

    def _by_name(self, weights: Weights) -> list[WeightsLike]:
        if not isinstance(weights, Mapping) and len(self._names) == 1:
            return [weights]
        if not isinstance(weights, Mapping) or set(weights) != set(self._names):
            raise ValueError(f"weights must map each of {', '.join(self._names)} to a column")
        return [weights[name] for name in self._names]

    def _fields(self) -> Keys:
        """Any of the held records, from which to tell the number of fields."""
        return self._waiting[0][2] if self._waiting else self._kept[2]

    def _settle(self) -> tuple[Array, Array, Keys]:
        if not self._waiting:
            return self._kept
        parts = list(zip(self._kept, *self._waiting, strict=True))
        ids, weights = np.concatenate(parts[0]), np.concatenate(parts[1], axis=1)
        records = Keys.concatenate(parts[2])
        rows, self._thresholds = _priorities.thin(
            ids, weights, self._thresholds, self._size, self._salt
        )
        rows = rows[ids[rows].argsort(kind="stable")]
        if (np.diff(ids[rows]) == 0).any():
            rows = rows[np.lexsort((*weights[:, rows], records.hashes[rows], ids[rows]))]
        records = records.gather(records, rows) if len(rows) else NO_KEYS
        self._kept = ids[rows], np.ascontiguousarray(weights[:, rows]), records
        self._waiting, self._waiting_rows = [], 0
        return self._kept

    def _parameters(self) -> dict[str, Any]:
        return {"size": self.size, "weights": self._names, "delta": self._delta, "seed": self._seed}

    def _merge(self, other: Self) -> None:
        theirs = other._settle()
        self._fields().require_same_width(theirs[2])
        self._thresholds = np.maximum(self._thresholds, other._thresholds)
        self._totals = self._totals + other._totals
        self._offered += other._offered
        self._waiting.append(theirs)
        self._settle()

    def _write(self, out: Writer) -> None:
        ids, weights, records = self._settle()
        numbered = self._next_id is not None
        for integer in (self._size, self._seed, self._offered, numbered, self._next_id or 0):
            out.integer(integer)
        out.number(self._delta)
        out.integer(len(self._names))
        for name in self._names:
            out.blob(name.encode())
        out.array(self._thresholds)
        out.array(self._totals)
        out.integer(len(ids))
        out.integer(records.width)
        for column in records.columns:
            _planes.write_column(out, column)
        out.array(ids[:1])
        _planes.write_words(out, np.diff(ids))
        for own in weights:
            _planes.write_numbers(out, own)

    @classmethod
    def _read(cls, source: Reader) -> Self:
        size, seed, offered, numbered, next_id = (source.integer() for _ in range(5))
        delta = source.number()
        names = [source.blob().decode("utf-8", "replace") for _ in range(source.integer())]
        source.require(2 <= size <= _MAX_SIZE and 0 < delta < 1, "its size is out of range")
        source.require(0 < len(set(names)) == len(names), "its weights are malformed")
        sample = cls(size, names, delta, seed=seed, first_id=next_id if numbered else None)
        sums = [source.array(np.float64, len(names)) for _ in range(2)]
        source.require(np.isfinite(sums).all() and np.min(sums) >= 0, "a sum is out of range")
        count, width = source.integer(), source.integer()
        source.require(count <= size * len(names), "it has too many rows")
        source.require(bool(count) == bool(width), "its rows have no fields")
        records = Keys([_planes.read_column(source, count) for _ in range(width)])
        first = source.array(np.uint64, min(count, 1))
        ids = np.concatenate((first, _planes.read_words(source, count - len(first)))).cumsum()
        weights = np.stack([_planes.read_numbers(source, count) for _ in names])
        in_range = ((weights >= 0) & (weights <= MAX_WEIGHT)).all() and weights.any(axis=0).all()
        source.require(in_range, "a weight is out of range")
        sample._thresholds, sample._totals = sums
        sample._offered, sample._kept = offered, (ids, weights, records)
        return sample
