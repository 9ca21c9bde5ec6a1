"""Finds the packed lists of scanned records. As a second pass, it costs other fields nothing."""

from typing import Any

from consumers.formats.scan.native import byte_at, scanner
from consumers.formats.scan.varints import TYPE_TAG, varint
from sketches.extension import BYTES, MISSING, Array, i64

_VARINT, _WITH_LENGTH, _FOUR_BYTES = 0, 2, 5  # Wire types. The only other one has eight bytes.


@scanner
def find_packed(
    data: Array, starts: Array, ends: Array, lists: Array, table: Any, rows: int
) -> None:
    """Point cells at the lists' bytes. `lists` has a row of a slot and its tag for each.

    The scanner has checked that each row's message is one record, which its fields fill exactly.
    """
    tags, highs, lows, origin = table[0], table[1], table[2], table[3]
    for row in range(rows):
        for own in range(len(lists)):
            slot = lists[own, 0]
            tags[slot, row], highs[slot, row], lows[slot, row] = MISSING, 0, 0
        at, end = starts[origin[row]], ends[origin[row]]
        if byte_at(data, at) != TYPE_TAG or byte_at(data, at + 1) >= TYPE_TAG:
            length, at = varint(data, at)
            end = min(at + i64(length), end)
        while at < end:
            tag, at = varint(data, at)
            wire = i64(tag) & 7
            if wire == _VARINT:
                at = varint(data, at)[1]
            elif wire == _WITH_LENGTH:
                length, at = varint(data, at)
                size = min(i64(length), end - at)
                for own in range(len(lists) if size >= 0 else 0):
                    if lists[own, 1] == i64(tag):
                        slot = lists[own, 0]
                        tags[slot, row], highs[slot, row], lows[slot, row] = BYTES, at, size
                at += max(size, 0)
            else:
                at += 4 if wire == _FOUR_BYTES else 8
