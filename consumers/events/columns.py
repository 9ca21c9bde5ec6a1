"""What monitors derive from a batch's columns. Each is computed once for all that ask."""

import hashlib
import re
from collections.abc import Callable, Hashable
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from consumers.core.errors import ConfigError, printable
from consumers.formats.batch import Batch
from sketches.extension import BYTES, MISSING, TEXT, Array, Column, Keys, helper, networks, u64

_PREFIX = re.compile(r"(.+?)/([0-9]{1,9})(?:/([0-9]{1,9}))?", re.DOTALL)
_DIGEST = 8
SHORTEST_CLIP = 24
CLIP_MARK = "..."  # Between the start of a long text and its digest.


class Field(NamedTuple):
    """A field as a key names it: "src_addr", or its networks, "src_addr/24" or "src_addr/24/56"."""

    name: str
    lengths: tuple[int | None, int | None] | None = None  # IPv4, IPv6. None keeps the address.


@lru_cache(1024)
def parse_field(text: str) -> Field:
    match = _PREFIX.fullmatch(text)
    if not match:
        return Field(text)
    first, second = int(match[2]), int(match[3]) if match[3] else None
    if first > (128 if second is None else 32) or (second or 0) > 128:
        raise ConfigError(
            f'"{printable(text)}": a prefix has at most 32 bits for IPv4 and 128 for IPv6, '
            'such as "src_addr/24/48"'
        )
    if second is None:
        return Field(match[1], (first, 2 * first) if first <= 32 else (None, first))
    return Field(match[1], (first, second))


def column_of(batch: Batch, field: Field) -> Column:
    if field.lengths is None:
        return batch.columns[field.name]
    ipv4, ipv6 = field.lengths
    return batch.derive(field, lambda: networks(batch.columns[field.name], ipv4, ipv6))


def keys_of(batch: Batch, names: tuple[str, ...], text_limit: int | None) -> Keys:
    """The named fields as keys, with text cut down to `text_limit` bytes if that is given."""

    def column(name: str) -> Column:
        whole = column_of(batch, parse_field(name))
        if text_limit is None:
            return whole
        return batch.derive(("clipped", name, text_limit), lambda: _clip(whole, text_limit))

    return batch.derive(("keys of", names, text_limit), lambda: Keys(list(map(column, names))))


def matching(batch: Batch, token: Hashable, mask: Callable[[], Array]) -> Batch:
    """The records for which `mask` is true, shared by all who ask with the same token."""

    def compute() -> Batch | None:
        wanted = mask()
        return None if np.count_nonzero(wanted) == len(batch) else batch.take(wanted.nonzero()[0])

    kept = batch.derive(("matching", token), compute)
    return batch if kept is None else kept


def having(batch: Batch, name: str) -> Batch:
    """The records that have this field."""
    return matching(batch, ("having", name), lambda: batch.columns[name].tags != MISSING)


def is_clipped(column: Column) -> Array:
    """Which cells look like text that `keys_of` has cut short."""
    tail = 2 * _DIGEST + len(CLIP_MARK)
    clipped: Array = (column.tags == TEXT) & (column.low >= tail)
    marks = (column.high + column.low)[clipped].astype(np.int64) - tail
    found = column.data[marks[:, None] + np.arange(len(CLIP_MARK))]
    clipped[clipped.nonzero()] = (found == list(CLIP_MARK.encode())).all(axis=1)
    return clipped


@helper
def last_up_to(ordered: Array, value: Any) -> Any:
    """The index of the last element that is at most `value`, or 0, without branching on them."""
    first, size = u64(0), u64(len(ordered))
    while size > 1:
        half = size >> u64(1)
        first += half * u64(ordered[first + half] <= value)
        size -= half
    return first


def _clip(column: Column, limit: int) -> Column:
    """Long text keeps its start, and ends in a digest that keeps different keys apart."""
    is_text = (column.tags == TEXT) | (column.tags == BYTES)
    long = np.flatnonzero(is_text & (column.low > limit))
    if not len(long):
        return column
    short = []
    for start, size in zip(column.high[long].tolist(), column.low[long].tolist(), strict=True):
        raw = column.data[start : start + size].tobytes()
        head = raw[: limit - 2 * _DIGEST - len(CLIP_MARK)].decode("utf-8", "ignore")
        short.append(f"{head}{CLIP_MARK}{hashlib.blake2b(raw, digest_size=_DIGEST).hexdigest()}")
    rows = np.arange(len(column))
    rows[long] = ~np.arange(len(long))
    return column.gather(Column.of(short), rows)
