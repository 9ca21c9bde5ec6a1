"""What the top of a table says about the rest: its separator, width, names and row labels."""

import csv
import re
from collections import Counter
from itertools import pairwise
from typing import NamedTuple

from consumers.formats.tables import DELIMITERS, fold
from consumers.matrices.files.text import Lines

# What spreadsheets write for a formula that failed, in any language, or for a narrow column.
ERROR_CELL = re.compile(r"#(¡|¿)?[^\W\d_a-z][^\sa-z,;|]*[!?]|#(N/[AD]|NV|N/B)|#{3,}")
_NUMBER = re.compile(r"[-+]?(\d[\d.,\xa0\u202f]*(?<![,])|\.\d+)([eE][-+]?\d+)?")
_PADDING = " \t\xa0\r"
_INDEX_NAMES = ("", "unnamed:_0")
_SAMPLE_CHARACTERS = 20_000


class TableLayout(NamedTuple):
    delimiter: str | None  # None is any run of spaces.
    width: int  # Of the matrix, so without the index.
    has_index: bool
    names: tuple[str, ...]  # Empty if it has none.
    first_line: int


def cells(text: str, delimiter: str | None) -> list[str]:
    """Without the empty ones at the end."""
    text = text.rstrip("\r\x1a") if delimiter else " ".join(text.split())
    try:
        row = next(csv.reader([text], delimiter=delimiter or " ", skipinitialspace=True), [])
    except csv.Error:
        return [text]
    row = [cell.strip(_PADDING) for cell in row]
    while row and not row[-1]:
        row.pop()
    return row


def without_comment(text: str, delimiter: str | None) -> str:
    """A comment starts with # or %, but so does a cell such as #DIV/0!, which must not vanish."""
    if "#" in text:
        row = cells(text, delimiter)
        is_ruler = all(not cell.strip("#") or not _is_value(cell) for cell in row) and "##" in text
        if is_ruler or text.lstrip().startswith("# ") or not any(map(ERROR_CELL.fullmatch, row)):
            text = re.sub(r"(^|(?<=[\d\s]))#.*", "", text)
    return "" if text.lstrip().startswith("%") else text


def find_layout(top: Lines) -> TableLayout:
    """Titles and a line of names may come before the numbers."""
    delimiter = _delimiter(top.texts)
    found = (cells(without_comment(text, delimiter), delimiter) for text in top.texts)
    kept = [(number, row) for number, row in zip(top.numbers, found, strict=True) if row]
    rows = [row for _, row in kept]
    valued = [at for at, row in enumerate(rows) if any(map(_is_value, row))]
    if not valued:
        raise ValueError("it holds no numbers")
    width = Counter(len(rows[at]) for at in valued).most_common(1)[0][0]
    start = next(at for at in valued if len(rows[at]) == width)
    # A last column that has a name and no values is an error, not a narrower matrix.
    separators = top.texts[top.numbers.index(kept[start][0])].count(delimiter or "\t")
    if start and start - 1 not in valued and width < len(rows[start - 1]) <= separators + 1:
        width = len(rows[start - 1])
    named = next((at for at in range(start) if len(rows[at]) == width), None)
    if named is None and _numbers_its_columns(rows[start:]):
        named = start
    if named is None:
        return TableLayout(delimiter, width, False, (), kept[valued[0]][0])
    has_index = width > 1 and fold(rows[named][0]) in _INDEX_NAMES
    return TableLayout(
        delimiter, width - has_index, has_index, tuple(rows[named]), kept[named][0] + 1
    )


def _is_value(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell) or ERROR_CELL.fullmatch(cell)) or (
        cell.lower().lstrip("+-") in ("nan", "inf")
    )


def _delimiter(texts: list[str]) -> str | None:
    """The delimiter that yields the most numbers. A comma loses ties: numbers may hold one."""

    def score(delimiter: str | None) -> int:
        rows = [cells(text[:_SAMPLE_CHARACTERS], delimiter) for text in texts]
        rows = [row for row in rows if len(row) > 1 or delimiter is None]
        gaps = sum(row[1:].count("") for row in rows) if delimiter == "\t" else 0
        return sum(_is_value(cell) for row in rows for cell in row) - gaps

    texts = [text for text in texts if not text.lstrip().startswith(("# ", "%"))]
    best = max([*DELIMITERS.replace(",", ""), ",", None], key=score)
    # With one column, a line of names may hold spaces.
    return "\t" if best is None and all(len(text.split()) < 2 for text in texts[1:]) else best


def _numbers_its_columns(rows: list[list[str]]) -> bool:
    """Whether the first row is names such as pandas' ",0,1,2", and not a row that lacks a value."""
    (corner, *names), labels = rows[0], [row[0] for row in rows[1:]]
    if fold(corner) not in _INDEX_NAMES or not labels:
        return False
    return (
        names == list(map(str, range(len(names))))
        or not all(map(_is_value, names))
        or not any(map(_is_value, labels))
        or (labels[0] == "0" and _counts_up(labels))
    )


def _counts_up(texts: list[str]) -> bool:
    return all(map(str.isdecimal, texts)) and all(int(a) + 1 == int(b) for a, b in pairwise(texts))
