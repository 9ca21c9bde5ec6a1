"""Small operations on whole columns of flows."""

from collections.abc import Callable, Sequence

import numpy as np

from sketches.extension import INTEGER, TEXT, Array, Column

_HEX = np.zeros(256, np.uint64)
_HEX[list(b"0123456789abcdefABCDEF")] = [*range(16), *range(10, 16)]
_TYPES = ("FLOWUNKNOWN", "SFLOW_5", "NETFLOW_V5", "NETFLOW_V9", "IPFIX")
_ETHERTYPES = {0x0800: "IPv4", 0x0806: "ARP", 0x86DD: "IPv6"}


def _mac(number: int) -> str:
    return (number % 2**48).to_bytes(6).hex(":")


# goflow2's JSON has words where its protobuf has numbers.
GOFLOW2_WORDS: dict[str, Callable[[int], str | int | None]] = {
    "type": lambda number: _TYPES[number] if number < len(_TYPES) else number,
    "etype": lambda number: _ETHERTYPES.get(number, number or None),
    "src_mac": _mac,
    "dst_mac": _mac,
}


def counts(numbers: Array) -> Column:
    """Whole numbers that are not negative."""
    size = len(numbers)
    low = numbers.view(np.uint64) if numbers.itemsize == 8 else numbers.astype(np.uint64)
    return Column(np.full(size, INTEGER, np.uint8), np.zeros(size, np.uint64), low)


def missing(size: int) -> Column:
    return Column(np.zeros(size, np.uint8), np.zeros(size, np.uint64), np.zeros(size, np.uint64))


def letter(column: Column, at: int) -> Array:
    """That byte of each text, and 0 where there is none."""
    rows = np.flatnonzero((column.tags == TEXT) & (column.low > at))
    letters = np.zeros(len(column), np.uint8)
    letters[rows] = column.data[column.high[rows] + np.uint64(at)]
    return letters


def from_hex(column: Column) -> Column:
    """Text of two hexadecimal digits."""
    return counts(_HEX[letter(column, 0)] << np.uint64(4) | _HEX[letter(column, 1)])


def is_among(column: Column, words: Sequence[str]) -> Array:
    return np.isin(column.hashes, Column.of(words).hashes)


def with_words(column: Column, word: Callable[[int], str | int | None]) -> Column:
    """Numbers replaced by their words. Each distinct number is looked up once."""
    rows = np.flatnonzero(column.tags == INTEGER)
    if not len(rows):
        return column
    numbers, which = np.unique(column.low[rows], return_inverse=True)
    sources = np.arange(len(column))
    sources[rows] = ~which
    return column.gather(Column.of(map(word, numbers.tolist())), sources)
