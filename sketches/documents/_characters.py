"""What each character is to the shingler. Changing any of this changes stored hashes."""

import unicodedata
from functools import cache

import numpy as np

from sketches._native import Array

SEPARATOR, LETTER, IGNORED, WHOLE_WORD, HALF_WORD = range(5)
CODE_POINTS = 0x40000  # Tags, variation selectors and private use lie beyond, and are ignored.

_RANGES = {
    # Han, kana and Yi.
    WHOLE_WORD: "3005-3007 3040-30FF 31F0-31FF 3400-4DBF 4E00-A48F F900-FAFF 20000-3FFFF",
    # Thai, Lao, Myanmar and Khmer have no spaces either, but a shingle of five letters would be too
    # short, so each letter counts as half a word.
    HALF_WORD: "0E00-0EFF 1000-109F 1780-17FF",
    SEPARATOR: "2000-2BFF 2E00-2E7F 1F000-1FAFF",
}
# Invisible marks, and the vowel points and stretching that Hebrew and Arabic may leave out.
_IGNORED = (
    "00AD-00AD 034F-034F 0591-05BD 05BF-05BF 05C1-05C2 0610-061A 061C-061C 0640-0640 064B-065F "
    "0670-0670 200B-200F 202A-202E 2060-206F FE00-FE0F FEFF-FEFF"
)


@cache
def classes() -> Array:
    table = np.full(CODE_POINTS, LETTER, np.uint8)
    for kind, ranges in _RANGES.items():
        _fill(table, ranges, kind)
    # Python keeps this one version of the database frozen, so every release agrees on it.
    for point, category in enumerate(map(unicodedata.ucd_3_2_0.category, map(chr, range(2**16)))):
        if category[0] in "PSZ" or category in ("Cc", "Cs"):
            table[point] = SEPARATOR
    table[ord("_")] = LETTER
    _fill(table, _IGNORED, IGNORED)
    return table


def _fill(table: Array, ranges: str, kind: int) -> None:
    for span in ranges.split():
        first, last = (int(end, 16) for end in span.split("-"))
        table[first : last + 1] = kind


def normalise(text: str) -> bytes:
    """UTF-8 in compatibility form and folded case. The kernel lowers ASCII itself."""
    if text.isascii():
        return text.encode()
    # Putting a run of combining marks in order takes quadratic time, so runs are kept short.
    pieces = []
    start = 0
    while start < len(text):
        end = min(start + 256, len(text))
        limit = min(end + 32, len(text))
        while end < limit and not _starts_afresh(text[end]):
            end += 1
        pieces.append(unicodedata.normalize("NFKC", text[start:end]))
        start = end
    return "".join(pieces).casefold().encode("utf-8", "replace")


def _starts_afresh(character: str) -> bool:
    """Whether it never joins the character before it, as marks and Hangul vowels and finals do."""
    first = unicodedata.normalize("NFKD", character)[0]
    return unicodedata.category(first)[0] != "M" and not "\u1160" <= first <= "\u11ff"
