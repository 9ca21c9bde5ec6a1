"""From text to the set of its shingles (Broder), as 64-bit hashes."""

from collections.abc import Iterable
from itertools import pairwise

import numpy as np

from sketches._cells import GOLDEN, byte_view
from sketches._native import Array, helper, i64, kernel, mix, u64
from sketches.base import check_seed
from sketches.documents._characters import (
    CODE_POINTS,
    HALF_WORD,
    IGNORED,
    LETTER,
    SEPARATOR,
    classes,
    normalise,
)

_BATCH_BYTES = 256 << 10


class Shingler:
    """Hashes every run of `width` words, ignoring case, punctuation and Unicode form.

    A Chinese or Japanese character counts as a word, and a Thai, Lao, Khmer or Myanmar letter as
    half of one. A text shorter than `width` is one shingle, and a text without words has none.

    >>> shingler = Shingler(width=2)
    >>> len(shingler.hashes("To be, or not to be"))
    4
    >>> bool(shingler.hashes("Ｈello, WORLD") == shingler.hashes("hello world"))
    True
    """

    def __init__(self, width: int = 5, *, seed: int = 0) -> None:
        if not 1 <= width <= 64:
            raise ValueError(f"width must be between 1 and 64, not {width}")
        self.width, self.seed = int(width), check_seed(seed)

    def __repr__(self) -> str:
        return f"Shingler(width={self.width}, seed={self.seed})"

    def hashes(self, text: str) -> Array:
        """The distinct shingles' hashes, in increasing order."""
        return self.hashes_of_each([text])[0]

    def hashes_of_each(self, texts: Iterable[str]) -> list[Array]:
        """`hashes` for many texts, in few compiled calls."""
        if isinstance(texts, str):
            raise TypeError("expected several texts, not one str")
        found: list[Array] = []
        batch: list[bytes] = []
        size = 0
        for text in texts:
            if not isinstance(text, str):
                raise TypeError(f"a text must be a str, not {type(text).__name__}")
            batch.append(normalise(text))
            size += len(batch[-1])
            if size >= _BATCH_BYTES:
                found += self._hash(batch)
                batch, size = [], 0
        return found + self._hash(batch)

    def _hash(self, texts: list[bytes]) -> list[Array]:
        lengths = np.fromiter(map(len, texts), np.int64, len(texts))
        data = byte_view(b"".join(texts))
        hashes, edges = _shingle(data, lengths, classes(), self.width, u64(self.seed))
        return [hashes[start:end] for start, end in pairwise(edges.tolist())]


@helper
def _split(text: Array, kinds: Array, seed: int, words: Array, halves: Array) -> int:
    """Hash each word of valid UTF-8, and note how many half words it counts as."""
    count, at, word = 0, 0, u64(0)
    while at < len(text):
        point = i64(text[u64(at)])
        at += 1
        if point < 0x80:
            # Without branches: where words end cannot be predicted.
            is_letter = kinds[u64(point)] == LETTER
            words[u64(count)], halves[u64(count)] = word, 2
            count += i64((word != 0) & (not is_letter))
            word = ((word ^ (word >> u64(29))) + u64(point | 0x20)) * u64(seed) * u64(is_letter)
            continue
        more = 1 + (point >= 0xE0) + (point >= 0xF0)
        point &= 0x3F >> more
        for _ in range(min(more, len(text) - at)):
            point = point << 6 | text[at] & 0x3F
            at += 1
        kind = kinds[point] if point < CODE_POINTS else IGNORED
        if kind == LETTER:
            word = ((word ^ (word >> u64(29))) + u64(point)) * u64(seed)
        elif kind != IGNORED:
            words[count], halves[count] = word, 2
            count += i64(word != 0)
            word = u64(0)
            if kind != SEPARATOR:
                words[count], halves[count] = u64(point) * u64(seed), 1 if kind == HALF_WORD else 2
                count += 1
    words[count], halves[count] = word, 2
    return count + i64(word != 0)


@helper
def _join(words: Array, halves: Array, count: int, width: int) -> int:
    """Replace each word by the hash of the shingle that starts with it."""
    for start in range(count):
        value, at, length = u64(0), start, 0
        while length < 2 * width and at < count:
            value = ((value ^ (value >> u64(32))) + words[u64(at)]) * u64(GOLDEN)
            length += halves[u64(at)]
            at += 1
        if length < 2 * width and start:
            return start
        words[start] = mix(value)
    return count


@helper
def _sort_distinct(values: Array, out: Array, places: Array) -> int:
    """Hashes are uniform, so dealing them into buckets leaves almost nothing to sort."""
    buckets = u64(2 * len(values))
    places[: 2 * len(values) + 1] = 0
    for value in values:
        places[((value >> u64(32)) * buckets >> u64(32)) + u64(1)] += 1
    for bucket in range(2 * len(values)):
        places[bucket + 1] += places[bucket]
    for value in values:
        home = (value >> u64(32)) * buckets >> u64(32)
        out[places[home]] = value
        places[home] += 1
    count = 0
    for index in range(len(values)):
        value, at = out[index], count
        while at and out[u64(at - 1)] > value:
            at -= 1
        if not at or out[u64(at - 1)] != value:
            for later in range(count, at, -1):
                out[u64(later)] = out[u64(later - 1)]
            out[u64(at)] = value
            count += 1
    return count


@kernel
def _shingle(
    data: Array, lengths: Array, kinds: Array, width: int, seed: int
) -> tuple[Array, Array]:
    # Two words take at least three bytes between them, and the last needs no separator.
    room = 2
    for length in lengths:
        room = max(room, 2 * length // 3 + 2)
    words, halves = np.empty(room, np.uint64), np.empty(room, np.uint8)
    places = np.empty(2 * room + 1, np.uint32)
    hashes = np.empty(2 * len(data) // 3 + 2 * len(lengths), np.uint64)
    edges = np.zeros(len(lengths) + 1, np.int64)
    multiplier, start = mix(u64(seed) + u64(GOLDEN)) | u64(2**63 + 1), 0
    for index in range(len(lengths)):
        count = _split(data[start : start + lengths[index]], kinds, multiplier, words, halves)
        count = _join(words, halves, count, width)
        count = _sort_distinct(words[:count], hashes[edges[index] :], places)
        edges[index + 1] = edges[index] + count
        start += lengths[index]
    return hashes[: edges[-1]].copy(), edges
