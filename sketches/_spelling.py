"""Keys written into a linear table byte by byte, so that heavy ones can be read back.

A key's spelling is its cells as bytes. Its path starts at a root chosen by its hash, and goes on
through the spelling's length and then each byte. Every step adds the key's signed weight to three
counters chosen by the path so far. A heavy key leaves a trail that a beam search can follow,
whatever else was added and taken away, and on whichever machine.
"""

from typing import Any

import numpy as np

from sketches._cells import (
    ADDRESS,
    BYTES,
    GOLDEN,
    INTEGER,
    IPV4_MAPPED,
    NETWORK,
    TEXT,
    Column,
    byte_view,
)
from sketches._keys import Keys
from sketches._native import Array, helper, i64, kernel, leading_zeros, mix, u64

ROWS = 3
LONGEST = 255
_MULTIPLIERS = np.array([0xD1342543DE82EF95, 0xAF251AF3B0F025B5, 0xF1357AEA2E62A9C5], np.uint64)
# A cell starts with its tag, or with one of these where that is shorter.
_IPV4, _SMALL = 7, 8  # _SMALL + n: an integer of n bytes, from 0 to 8.


def spell(keys: Keys, limit: int) -> tuple[Array, Array]:
    """A row of bytes for each key, and their lengths. A length over `limit` means no spelling."""
    letters, lengths = np.empty((len(keys), limit + 17), np.uint8), np.zeros(len(keys), np.int64)
    for column in keys.columns:
        _append(letters, lengths, limit, column.tags, column.high, column.low, column.data)
    return letters, lengths


def unspell(spelling: bytes) -> Keys | None:
    """The one key that is spelt so, if there is one."""
    columns, at = [], 0
    while at < len(spelling):
        tag, rest, data = spelling[at], spelling[at + 1 :], b""
        if tag in (TEXT, BYTES) and rest:
            size, data = 1 + rest[0], rest[1 : 1 + rest[0]]
            number = len(data)
        elif tag == _IPV4:
            tag, size, number = ADDRESS, 4, IPV4_MAPPED | int.from_bytes(rest[:4], "big")
        elif _SMALL <= tag <= _SMALL + 8:
            tag, size, number = INTEGER, tag - _SMALL, int.from_bytes(rest[: tag - _SMALL], "big")
        elif tag not in (TEXT, BYTES) and (tag < _IPV4 or NETWORK <= tag <= NETWORK + 128):
            size, number = 16, int.from_bytes(rest[:16], "big")
        else:
            return None
        high, low = (np.array([word], np.uint64) for word in divmod(number, 2**64))
        columns.append(Column(np.array([tag], np.uint8), high, low, byte_view(data)))
        at += 1 + size
    return Keys(columns) if columns and at == len(spelling) else None


@helper
def _put(letters: Array, row: int, at: int, word: Any, size: int) -> int:
    for place in range(size):
        letters[row, at + place] = word >> u64(8 * (size - 1 - place))
    return at + size


@kernel
def _append(
    letters: Array, lengths: Array, limit: int, tags: Array, high: Array, low: Array, data: Array
) -> None:
    for row in range(len(tags)):
        at, tag = lengths[row], tags[row]
        if at > limit:
            continue
        letters[row, at] = tag
        if tag == TEXT or tag == BYTES:
            start, size = i64(high[row]), i64(low[row])
            if at + 2 + size <= limit:
                letters[row, at + 1] = size
                for place in range(size):
                    letters[row, at + 2 + place] = data[start + place]
            lengths[row] = at + 2 + size
        elif tag == ADDRESS and high[row] == 0 and low[row] >> u64(32) == u64(0xFFFF):
            letters[row, at] = _IPV4
            lengths[row] = _put(letters, row, at + 1, low[row], 4)
        elif tag == INTEGER and high[row] == 0:
            size = (71 - i64(leading_zeros(low[row]))) // 8
            letters[row, at] = _SMALL + size
            lengths[row] = _put(letters, row, at + 1, low[row], size)
        else:
            lengths[row] = _put(letters, row, _put(letters, row, at + 1, high[row], 8), low[row], 8)


@helper
def _step(path: Any, letter: Any) -> Any:
    return mix(path + (u64(letter) + u64(1)) * u64(GOLDEN))


@helper
def _cell(path: Any, row: int, width: int) -> tuple[Any, Any]:
    """The counter and the sign, in one row, of the step that led to `path`."""
    bits = path * _MULTIPLIERS[row]
    return (bits >> u64(32)) * u64(width) >> u64(32), 2 * i64(bits >> u64(31) & u64(1)) - 1


@kernel
def write(
    roots: Array,
    trails: Array,
    salt: Any,
    hashes: Array,
    weights: Array,
    letters: Array,
    lengths: Array,
    limit: int,
) -> int:
    """Add the keys that have a spelling. Gives the root of the last."""
    width, root = trails.shape[1], u64(0)
    for key in range(len(hashes)):
        if lengths[key] > limit:
            continue
        bits = mix(hashes[key] ^ salt)
        root = (bits >> u64(32)) * u64(len(roots)) >> u64(32)
        weight = weights[key] * (2 * i64(bits & u64(1)) - 1)
        roots[root] += weight
        path = _step(salt, root)
        for at in range(-1, lengths[key]):
            path = _step(path, lengths[key] if at < 0 else i64(letters[key, u64(at)]))
            for row in range(ROWS):
                counter, sign = _cell(path, row, width)
                trails[row, counter] += weight * sign
    return i64(root)


@helper
def _agreement(share: float) -> float:
    """How well a counter, as a share of the key's weight, fits the key. At most 1."""
    # A collision with a far heavier key says little either way.
    return min(max(share, -0.25), 1.0) if abs(share) < 3 else 0.25


@kernel
def follow(
    trails: Array, salt: Any, root: int, weight: float, limit: int, beams: int
) -> tuple[Array, Array]:
    """Likely spellings under a root of this weight, each after its length, and their scores."""
    size, width, scale = limit + 1, trails.shape[1], 1 / weight
    gains = np.empty(256)
    # The paths that are followed at each step, as their parent's place * 256 + their letter.
    origins = np.zeros((size, beams), np.int64)
    paths, lengths, scores = np.empty(beams, u64), np.zeros(beams, i64), np.full(beams, -np.inf)
    paths[0], lengths[0], scores[0] = _step(salt, root), limit, 0.0
    spellings, means = np.zeros((beams, size), np.uint8), np.full(beams, -np.inf)
    for at in range(size):
        best = np.full(beams, -np.inf)
        for beam in range(beams):
            if scores[beam] == -np.inf or lengths[beam] < at:
                continue
            # Scoring every letter before ranking any keeps the lookups free of branches.
            for letter in range(256):
                path, gain = _step(paths[beam], letter), 0.0
                for row in range(ROWS):
                    counter, sign = _cell(path, row, width)
                    gain += _agreement(trails[row, counter] * sign * scale)
                gains[letter] = gain
            for letter in range(256 if at else size):
                score = scores[beam] + gains[letter]
                place = beams
                while place and score > best[place - 1]:
                    place -= 1
                    if place + 1 < beams:
                        best[place + 1], origins[at, place + 1] = best[place], origins[at, place]
                    best[place], origins[at, place] = score, beam * 256 + letter
        old_paths, old_lengths, scores = paths.copy(), lengths.copy(), best
        for beam in range(beams):
            parent, letter = origins[at, beam] >> 8, origins[at, beam] & 255
            paths[beam] = _step(old_paths[parent], letter)
            lengths[beam] = old_lengths[parent] if at else letter
            worst = means.argmin()
            if at and lengths[beam] == at and scores[beam] / (at + 2) > means[worst]:
                means[worst], place = scores[beam] / (at + 2), beam
                for back in range(at, -1, -1):
                    spellings[worst, back] = origins[back, place] & 255
                    place = origins[back, place] >> 8
    return spellings, means
