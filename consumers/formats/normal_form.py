"""Text cells in Unicode's composed form (NFC), so that two spellings of a word are one key."""

import unicodedata

import numpy as np

from sketches.extension import TEXT, Array, Column, byte_view, i64, kernel

_FIRST_MARK = 0xCC  # How U+0300 starts in UTF-8. Text of lower characters is always composed.


def composed(column: Column) -> Column:
    """The column in NFC. Cells that may need it are normalised together, in one call."""
    rows, joined = _join_doubtful(column.tags, column.high, column.low, column.data)
    if not len(rows):
        return column
    text = joined.tobytes().decode()
    if (normal := unicodedata.normalize("NFC", text)) == text:
        return column
    data = byte_view(normal.encode())
    # A cell may hold zeros of its own, but normalising keeps their number and order.
    separators = np.flatnonzero(joined == 0).searchsorted((column.low[rows] + 1).cumsum() - 1)
    ends = np.flatnonzero(data == 0)[separators]
    starts = np.concatenate(([0], ends[:-1] + 1))
    spans = starts.astype(np.uint64), (ends - starts).astype(np.uint64)
    sources = np.arange(len(column))
    sources[rows] = ~np.arange(len(rows))
    return column.gather(Column(column.tags[rows], *spans, data), sources)


@kernel
def _join_doubtful(tags: Array, high: Array, low: Array, data: Array) -> tuple[Array, Array]:
    """The rows that may not be composed, and their text with a zero after each."""
    rows = np.empty(len(tags), np.int64)
    count = size = 0
    for row in range(len(tags)):
        if tags[row] == TEXT:
            doubtful = False
            for at in range(high[row], high[row] + low[row]):
                doubtful |= data[at] >= _FIRST_MARK
            if doubtful:
                rows[count] = row
                count, size = count + 1, size + i64(low[row]) + 1
    joined = np.zeros(size, np.uint8)
    used = 0
    for row in rows[:count]:
        for step in range(i64(low[row])):
            joined[used + step] = data[i64(high[row]) + step]
        used += i64(low[row]) + 1
    return rows[:count], joined
