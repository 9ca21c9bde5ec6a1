"""Postings: rows of (key, reference), sorted by key and then by age, oldest first.

A reference holds, from its high bits down: the document's number, a tag that its versions share,
and three flags.

A pair belongs to the home shard of its larger document, and is a candidate if an anchor of the
smaller is a key of the larger. So a shard lists all keys of the documents that are at home there,
and only the anchors of the rest. Whichever of the two arrives second finds the other.
"""

import zlib

import numpy as np

from consumers.documents.pages import ANCHORS, KEY_LIMIT, PageFingerprint
from sketches.extension import Array, helper, i64, kernel, mix, u64

# Flags of a posting. _MANY_ANCHORS marks a document with so many anchors that a true match shares
# at least two keys with it, so a single shared key can be ignored.
_ANCHOR, _HOME, _MANY_ANCHORS = 1, 2, 4
_MANY_ANCHORS_MIN = 8
_FLAG_BITS, _TAG_BITS = 3, 20
NUMBER_SHIFT = _TAG_BITS + _FLAG_BITS
# Whether a candidate is the larger or the smaller document of its pair.
LARGER, SMALLER = 1, 2
# These two bound the work for a page, however many others share its text.
LIST_LENGTH = 32
MAX_CANDIDATES = 64

EMPTY: Array = np.empty((0, 2), np.uint64)


def from_bytes(data: bytes) -> Array:
    return np.frombuffer(data, "<u8").reshape(-1, 2).copy()


def to_bytes(rows: Array) -> bytes:
    return rows.astype("<u8", copy=False).tobytes()


def build(documents: list[tuple[int, PageFingerprint, bool]]) -> Array:
    """The postings of documents, each with its number and whether it is at home, oldest first."""
    keys = [one.keys if is_home else one.keys[: 8 * ANCHORS] for _, one, is_home in documents]
    references = [
        number << NUMBER_SHIFT
        | zlib.crc32(one.id.encode()) % 2**_TAG_BITS << _FLAG_BITS
        | _HOME * is_home
        for number, one, is_home in documents
    ]
    counts = np.fromiter(map(len, keys), np.int64, len(keys)) // 8
    hashes = np.frombuffer(bytearray().join(keys), "<u8")
    rows = _to_rows(hashes, counts, np.array(references, np.uint64))
    order = rows[:, 0].argsort()
    ordered = rows[order, 0]
    # A stable sort is several times slower, and only repeated keys need it.
    if len(repeated := np.flatnonzero(ordered[1:] == ordered[:-1])):
        at = np.union1d(repeated, repeated + 1)
        order[at] = order[at][np.lexsort((order[at], ordered[at]))]
    return rows.take(order, axis=0)


@kernel
def _to_rows(hashes: Array, counts: Array, references: Array) -> Array:
    rows, at = np.empty((len(hashes), 2), np.uint64), 0
    for document in range(len(counts)):
        has_many = counts[document] >= _MANY_ANCHORS_MIN
        has_many = has_many and hashes[at + _MANY_ANCHORS_MIN - 1] < u64(KEY_LIMIT)
        for rank in range(counts[document]):
            # These hashes were chosen for being small, and the index needs them uniform.
            rows[at, 0] = mix(hashes[at])
            rows[at, 1] = references[document] | u64(
                _ANCHOR * (rank < ANCHORS) | _MANY_ANCHORS * has_many
            )
            at += 1
    return rows


@helper
def _is_outdated(reference: int, rows: Array, start: int, stop: int) -> bool:
    """Whether one of rows[start:stop] has the same tag, which marks a version of its document."""
    found = False
    for at in range(start, stop):
        found |= (rows[at, 1] ^ reference) >> u64(_FLAG_BITS) & u64(2**_TAG_BITS - 1) == 0
    return found


@kernel
def merge(older: Array, newer: Array, first_number: int, trim: bool) -> Array:
    """Both lists in one, without documents before `first_number`.

    With `trim`, a key keeps only the newest version of its newest LIST_LENGTH documents.
    """
    out = np.empty((len(older) + len(newer), 2), np.uint64)
    i, j, at = len(older) - 1, len(newer) - 1, len(out)
    key_end = at
    while i >= 0 or j >= 0:
        if j < 0 or (i >= 0 and older[i, 0] > newer[j, 0]):
            key, reference = older[i, 0], older[i, 1]
            i -= 1
        else:
            key, reference = newer[j, 0], newer[j, 1]
            j -= 1
        if i64(reference >> u64(NUMBER_SHIFT)) < first_number:
            continue
        if at == len(out) or out[at, 0] != key:
            key_end = at
        elif trim and (key_end - at >= LIST_LENGTH or _is_outdated(reference, out, at, key_end)):
            continue
        at -= 1
        out[at, 0], out[at, 1] = key, reference
    return out[at:]


@kernel
def select(rows: Array, keys: Array) -> Array:
    """The rows that have one of the sorted keys."""
    wanted, count, at = np.empty(len(rows), np.int64), 0, 0
    for key in keys:
        step = 1
        while at + step < len(rows) and rows[at + step, 0] < key:
            step *= 2
        while step:
            if at + step < len(rows) and rows[at + step, 0] < key:
                at += step
            step //= 2
        while at < len(rows) and rows[at, 0] <= key:
            if rows[at, 0] == key:
                wanted[count] = at
                count += 1
            at += 1
    out = np.empty((count, 2), np.uint64)
    for index in range(count):
        out[index, 0], out[index, 1] = rows[wanted[index], 0], rows[wanted[index], 1]
    return out


def candidates(rows: Array, first_new: int, *, lenient: bool) -> dict[int, list[tuple[int, int]]]:
    """For each document from `first_new` on, the earlier ones to compare it with, best first.

    Each is given as its number and whether it may be the LARGER, the SMALLER or either. Unless
    `lenient`, one key in common is taken for a chance phrase wherever a match would have more.
    """
    numbers = (rows[:, 1] >> u64(NUMBER_SHIFT)).astype(np.int64)
    shared = np.flatnonzero((rows[1:, 0] == rows[:-1, 0]) & (numbers[1:] >= first_new)) + 1
    if not len(shared):
        return {}
    shared = shared[numbers[shared].argsort(kind="stable")]
    known, indexes = np.unique(numbers, return_inverse=True)
    found: dict[int, list[tuple[int, int]]] = {}
    for new, old, roles in _rank_candidates(rows, shared, indexes, known, lenient).tolist():
        found.setdefault(new, []).append((old, roles))
    return found


@kernel
def _rank_candidates(
    rows: Array, shared: Array, indexes: Array, known: Array, lenient: bool
) -> Array:
    scores, roles = np.zeros(len(known), np.int64), np.zeros(len(known), np.int64)
    confirmed, full_lists = np.zeros(len(known), np.int64), 0
    voted, voters = np.empty(len(known), np.int64), 0
    listed = np.empty((LIST_LENGTH + 1, 2), np.uint64)
    out, count = np.empty((min(len(shared), len(known)) * MAX_CANDIDATES, 3), np.int64), 0
    for turn in range(len(shared)):
        own = shared[turn]
        listed[0, 1], length, at = rows[own, 1], 1, own - 1
        while at >= 0 and rows[at, 0] == rows[own, 0] and length <= LIST_LENGTH:
            if not _is_outdated(rows[at, 1], listed, 0, length):
                listed[length, 0], listed[length, 1] = at, rows[at, 1]
                length += 1
            at -= 1
        full_lists += length > LIST_LENGTH
        for entry in range(1, length):
            mine, theirs = i64(rows[own, 1] & u64(7)), i64(listed[entry, 1] & u64(7))
            role = LARGER if mine & _ANCHOR and theirs & _HOME else 0
            role |= SMALLER if mine & _HOME and theirs & _ANCHOR else 0
            if role:
                other = indexes[i64(listed[entry, 0])]
                if not scores[other]:
                    voted[voters] = other
                    voters += 1
                # A rare key scores more than one that many pages share, such as a template's.
                scores[other] += 4096 // length**2
                sure = (0 if mine & _MANY_ANCHORS else LARGER) | (
                    0 if theirs & _MANY_ANCHORS else SMALLER
                )
                confirmed[other] |= role & (roles[other] | sure)
                roles[other] |= role
        if turn + 1 < len(shared) and indexes[shared[turn + 1]] == indexes[own]:
            continue
        # Full lists have dropped documents, so a match may have fewer votes than keys in common.
        if not lenient and full_lists < 2:
            for place in range(voters):
                roles[voted[place]] = confirmed[voted[place]]
                scores[voted[place]] *= roles[voted[place]] > 0
        for place in range(min(voters, MAX_CANDIDATES)):
            best = place
            for rival in range(place + 1, voters):
                a, b = voted[rival], voted[best]
                if scores[a] > scores[b] or (scores[a] == scores[b] and a > b):
                    best = rival
            if not scores[voted[best]]:
                break
            voted[place], voted[best] = voted[best], voted[place]
            out[count, 0], out[count, 1] = known[indexes[own]], known[voted[place]]
            out[count, 2] = roles[voted[place]]
            count += 1
        for place in range(voters):
            scores[voted[place]] = roles[voted[place]] = confirmed[voted[place]] = 0
        voters = full_lists = 0
    return out[:count]
