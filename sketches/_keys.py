"""Batches of keys and weights, as every stream sketch takes them."""

from collections.abc import Iterable, Sequence
from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np

from sketches._cells import BYTES, GOLDEN, INTEGER, TEXT, Column, byte_view, hash_words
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
        """Accept an array or any iterable; equal keys hash alike whatever holds them."""
        if isinstance(keys, Keys):
            return keys
        if isinstance(keys, str | bytes) or not isinstance(keys, Iterable):
            raise TypeError("expected a batch of keys; put a single key in a list")
        if isinstance(keys, np.ndarray):
            if type(keys) is not np.ndarray and np.ma.is_masked(keys):
                raise ValueError("an array of keys cannot have masked entries")
            if keys.ndim == 2:
                return Keys([Keys.of(column).columns[0] for column in keys.T])
            if keys.ndim != 1:
                raise ValueError(f"an array of keys has 1 or 2 dimensions, not {keys.ndim}")
            if keys.dtype.kind in "iu":
                return _IntegerKeys(keys)
            keys = keys.tolist()
        values = list(keys)
        kinds = set(map(type, values))
        if kinds == {int}:
            with suppress(OverflowError):
                return _IntegerKeys(np.fromiter(values, np.int64, len(values)))
        if kinds == {str} and (text := "".join(values)).isascii():
            return Keys([_text_column(text.encode(), values)])
        if not any(issubclass(kind, tuple) for kind in kinds):
            return Keys([Column.of(values)])
        widths = {len(value) if isinstance(value, tuple) else 0 for value in values}
        if len(widths) > 1 or 0 in widths:
            raise ValueError("tuple keys must all have the same number of fields, at least one")
        return Keys([Column.of(field) for field in zip(*values, strict=True)])

    @staticmethod
    def concatenate(parts: Sequence["Keys"]) -> "Keys":
        fields = zip(*(part.columns for part in parts if len(part)), strict=True)
        return Keys([_concatenate(columns) for columns in fields])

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

    def paired_with(self, other: "Keys") -> Array:
        """A fingerprint of each key together with the same row of `other`."""
        return _chain(self.hashes, other.hashes)

    def take(self, rows: Array) -> "Keys":
        return Keys([column.take(rows) for column in self.columns])

    def gather(self, other: "Keys", rows: Array) -> "Keys":
        """A compact copy: row r >= 0 comes from these keys, and row ~r from `other`."""
        self.require_same_width(other)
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
    def hashes(self) -> Array:
        hashes = np.empty(len(self), np.uint64)
        _hash_integers(self._values.view(np.uint64), self._values.dtype.kind == "i", hashes)
        return hashes

    def take(self, rows: Array) -> Keys:
        return _IntegerKeys(self._values[rows])


def _concatenate(columns: Sequence[Column]) -> Column:
    highs, used = [], 0
    for column in columns:
        spans = (column.tags == TEXT) | (column.tags == BYTES)
        highs.append(column.high + spans * np.uint64(used) if used else column.high)
        used += len(column.data)
    return Column(
        np.concatenate([column.tags for column in columns]),
        np.concatenate(highs),
        np.concatenate([column.low for column in columns]),
        byte_view(b"".join(column.data.data for column in columns)),
    )


def _text_column(joined: bytes, values: list[str]) -> Column:
    lengths = np.fromiter(map(len, values), np.uint64, len(values))
    tags = np.full(len(values), TEXT, np.uint8)
    return Column(tags, lengths.cumsum() - lengths, lengths, byte_view(joined))


NO_KEYS = Keys([])
KeysLike = Keys | Iterable[Any]
WeightsLike = Iterable[float] | Array | None


def as_weights(weights: WeightsLike, count: int, *, signed: bool = False) -> Array:
    """Check one weight for each of `count` keys and return them as doubles. None means ones."""
    if weights is None:
        return np.ones(count)
    array = np.asarray(weights if isinstance(weights, np.ndarray) else list(weights))
    if array.shape != (count,):
        raise ValueError(f"got {array.size} weights for {count} keys")
    if array.dtype.kind == "O" and all(isinstance(weight, int | float) for weight in array):
        array = array.astype(np.float64)
    if array.dtype.kind not in "biuf":
        raise TypeError("weights must be numbers")
    doubles = array if array.dtype == np.float64 else array.astype(np.float64)
    if not doubles.flags.carray:
        doubles = doubles.copy()
    if _count_doubtful(doubles, -float(MAX_WEIGHT) if signed else 0.0):
        least, most = array.min().item(), array.max().item()
        if least != least:
            raise ValueError(f"weight {int(np.isnan(array).argmax())} is NaN")
        if least < 0 and not signed:
            raise ValueError(f"weight {int(array.argmin())} is negative ({least})")
        if max(most, -least) > MAX_WEIGHT:
            raise OverflowError(f"a weight of {max(most, least, key=abs)} is beyond 2**53")
    return doubles


@kernel
def _count_doubtful(weights: Array, least: float) -> int:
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
