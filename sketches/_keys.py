"""Batches of keys and weights, as every stream sketch takes them."""

from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from decimal import Decimal
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np

from sketches import _arrays
from sketches._cells import GOLDEN, INTEGER, MISSING, Column, hash_words, is_missing
from sketches._codec import Reader, Writer
from sketches._native import Array, kernel, mix, u64

# Weights are summed as doubles, which hold every integer up to here.
MAX_WEIGHT = 2**53


class Keys:
    """A batch of keys with one column for each field. Hashes are computed once and shared."""

    def __init__(self, columns: Sequence[Column]) -> None:
        self._columns = tuple(columns)

    @staticmethod
    def of(keys: "Keys | Iterable[Any]") -> "Keys":
        """Accept an array, a data frame or any iterable. Equal keys hash alike in all of them."""
        if isinstance(keys, Keys):
            return keys
        if type(keys) is np.ndarray and keys.ndim == 1 and keys.dtype.kind in "iu":
            return _IntegerKeys(keys)
        if (columns := _arrays.columns_of(keys)) is not None:
            return Keys(columns)
        if isinstance(keys, str | bytes) or not isinstance(keys, Iterable):
            raise TypeError("expected a batch of keys; put a single key in a list")
        values = list(keys)
        if set(map(type, values)) == {int}:
            with suppress(OverflowError):
                return _IntegerKeys(np.fromiter(values, np.int64, len(values)))
        return Keys(_arrays.columns_of_list(values))

    @staticmethod
    def concatenate(parts: Sequence["Keys"]) -> "Keys":
        fields = zip(*(part.columns for part in parts if len(part)), strict=True)
        return Keys([Column.concatenate(columns) for columns in fields])

    @property
    def columns(self) -> tuple[Column, ...]:
        return self._columns

    def __len__(self) -> int:
        return len(self._columns[0].tags) if self._columns else 0

    @property
    def width(self) -> int:
        return len(self._columns)

    @cached_property
    def hashes(self) -> Array:
        """A 64-bit fingerprint of each key. Sketches apply their own seeded hash to it."""
        if not self.columns:
            return np.empty(0, np.uint64)
        hashes = self.columns[0].hashes
        for column in self.columns[1:]:
            hashes = _chain(hashes, column.hashes)
        return hashes

    @cached_property
    def complete(self) -> Array | None:
        """Which keys have no missing field. None if all."""
        gaps = [column.tags != MISSING for column in self.columns if not column.tags.all()]
        return np.logical_and.reduce(gaps) if gaps else None

    def present(self) -> "Keys":
        """The keys that have no missing field."""
        return self if self.complete is None else self.take(np.flatnonzero(self.complete))

    def paired_with(self, other: "Keys") -> Array:
        """A fingerprint of each key together with the same row of `other`."""
        return _chain(self.hashes, other.hashes)

    def take(self, rows: Array) -> "Keys":
        return Keys([column.take(rows) for column in self.columns])

    def gather(self, other: "Keys", rows: Array) -> "Keys":
        """A compact copy: row r >= 0 comes from these keys, and row ~r from `other`."""
        self.require_same_width(other)
        if not len(self) and not len(other):
            return self
        if type(other) is _IntegerKeys:
            new = rows < 0
            other, rows = other.take(~rows[new]), np.where(new, -new.cumsum(), rows)
        mine, theirs = self if len(self) else other, other if len(other) else self
        pairs = zip(mine.columns, theirs.columns, strict=True)
        return Keys([first.gather(second, rows) for first, second in pairs])

    def require_same_width(self, other: "Keys") -> None:
        if self.width != other.width and len(self) and len(other):
            raise ValueError(f"keys of {other.width} fields cannot join keys of {self.width}")

    def value(self, row: int) -> Any:
        """The key as Python values: a tuple if it has several fields."""
        values = tuple(column.value(row) for column in self.columns)
        return values[0] if len(values) == 1 else values

    def write(self, out: Writer) -> None:
        columns = self.columns if len(self) else ()
        out.integer(len(columns))
        for column in columns:
            column.write(out)

    @staticmethod
    def read(source: Reader) -> "Keys":
        columns = [Column.read(source) for _ in range(source.integer())]
        source.require(len(set(map(len, columns))) <= 1, "its keys have uneven fields")
        return Keys(columns)


class _IntegerKeys(Keys):
    """Integers are hashed where they lie; cells are built only for the rows that a sketch keeps."""

    def __init__(self, values: Array) -> None:
        wide = np.uint64 if values.dtype.kind == "u" else np.int64
        self._values = np.require(values, wide, ["C", "W"])

    @cached_property
    def columns(self) -> tuple[Column, ...]:
        return (Column.of_integers(self._values),)

    def __len__(self) -> int:
        return len(self._values)

    @property
    def width(self) -> int:
        return 1

    @cached_property
    def complete(self) -> None:
        return None

    @cached_property
    def hashes(self) -> Array:
        hashes = np.empty(len(self), np.uint64)
        _hash_integers(self._values.view(np.uint64), self._values.dtype.kind == "i", hashes)
        return hashes

    def take(self, rows: Array) -> Keys:
        return _IntegerKeys(self._values[rows])


NO_KEYS = Keys([])
KeysLike = Keys | Iterable[Any]
WeightsLike = Iterable[float] | Array | None


def unmapped(keys: KeysLike, weights: Any) -> tuple[KeysLike, Any]:
    """A mapping is keys with their weights, unless weights are given too."""
    if weights is None and isinstance(keys, Mapping):
        return list(keys), list(keys.values())
    return keys, weights


def weighted_keys(
    keys: KeysLike, weights: WeightsLike, *, signed: bool = False
) -> tuple[Keys, Array]:
    """The keys that have all their fields, and the weights of those."""
    keys, weights = unmapped(keys, weights)
    batch = Keys.of(keys)
    amounts = as_weights(weights, len(batch), signed=signed)
    return (
        (batch, amounts) if batch.complete is None else (batch.present(), amounts[batch.complete])
    )


def as_weights(weights: WeightsLike, count: int, *, signed: bool = False) -> Array:
    """Check one weight for each of `count` keys and return them as doubles.

    None means ones. A weight that is missing is 0.
    """
    if weights is None:
        return np.ones(count)
    if isinstance(weights, Mapping):
        raise TypeError("weights cannot be a mapping; pass the mapping in place of the keys")
    if isinstance(weights, np.ma.MaskedArray):
        weights = weights.filled(0)
    array = np.asarray(weights if hasattr(weights, "__array__") else list(weights))
    if array.shape != (count,):
        raise ValueError(f"got {array.size} weights for {count} keys")
    if array.dtype.kind == "O":
        numbers = [0 if is_missing(weight) else weight for weight in array]
        if all(isinstance(weight, Real | Decimal | np.bool_) for weight in numbers):
            array = np.array(numbers, np.float64)
    if array.dtype.kind not in "biuf":
        raise TypeError("weights must be numbers")
    doubles = array if array.dtype == np.float64 else array.astype(np.float64)
    if not doubles.flags.carray:
        doubles = doubles.copy()
    if _count_out_of_range(doubles, -float(MAX_WEIGHT) if signed else 0.0):
        if array.dtype.kind == "f":
            array = doubles = np.where(np.isnan(doubles), 0.0, doubles)
        least, most = array.min().item(), array.max().item()
        if least < 0 and not signed:
            raise ValueError(f"weight {int(array.argmin())} is negative ({least})")
        if max(most, -least) > MAX_WEIGHT:
            raise OverflowError(f"a weight of {max(most, least, key=abs)} is beyond 2**53")
    return doubles


@kernel
def _count_out_of_range(weights: Array, least: float) -> int:
    doubtful = 0
    for row in range(len(weights)):
        doubtful += not (weights[row] >= least) & (abs(weights[row]) < MAX_WEIGHT)
    return doubtful


@kernel
def _hash_integers(values: Array, signed: bool, hashes: Array) -> None:
    sign = u64(1) << u64(63) if signed else u64(0)
    for row in range(len(values)):
        if values[row] & sign:
            hashes[row] = hash_words(INTEGER, ~u64(0), values[row])
        else:
            hashes[row] = hash_words(INTEGER, u64(0), values[row])


@kernel
def _chain(first: Array, second: Array) -> Array:
    hashes = np.empty(len(first), np.uint64)
    for row in range(len(first)):
        hashes[row] = mix(first[row] * u64(GOLDEN) + second[row])
    return hashes
