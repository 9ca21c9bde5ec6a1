"""CSV. It does not state its shape, so it is read twice.

numpy parses batches of plain numbers. Any other batch goes through the reader of event CSVs.
"""

import re
from collections.abc import Iterator
from itertools import islice

import numpy as np

from consumers.core.errors import printable
from consumers.formats.tables import CsvHeader, csv_records
from consumers.matrices.chunk import Identity
from consumers.matrices.files.arrays import dense_chunks
from consumers.matrices.files.layout import cells, find_layout, without_comment
from consumers.matrices.files.text import Lines, TextFile, all_lines, header_for
from sketches.extension import Array

SUFFIXES = (".csv", ".tsv")
_TOP_LINES = 100
_BLANK = ' \t\r\xa0\x1a,;|"'
_LABEL = r'^ *("([^"]|"")*" *|[^{0}]*){0}'
# A dot that cannot be a thousands separator.
_DECIMAL_POINT = re.compile(r"\.(?!\d{3}(?![\deE]))|(?<!\d)0?\.|\d{4}\.")


def read(file: TextFile, decimal: str | None, identity: Identity) -> Iterator[bytes]:
    table = _CsvMatrix(file, decimal)
    rows = sum(len(lines.texts) for lines in table.rows())
    if not rows:
        raise ValueError("it holds no numbers")
    values = (table.parse(lines).ravel() for lines in table.rows())
    yield from dense_chunks(header_for(identity, rows, table.layout.width), values, "rows")


class _CsvMatrix:
    def __init__(self, file: TextFile, decimal: str | None) -> None:
        batches = all_lines(file.quietly().blocks())
        lines = (pair for batch in batches for pair in zip(*batch, strict=True))
        top = list(islice((pair for pair in lines if _may_be_a_row(pair[0])), _TOP_LINES))
        texts = [text for text, _ in top]
        self.layout = find_layout(Lines(texts, [number for _, number in top]))
        self._file, self._decimal = file, decimal
        rows = [text for text, number in top if number >= self.layout.first_line]
        if not decimal and (self.layout.delimiter != ";" or any(map(_DECIMAL_POINT.search, rows))):
            self._decimal = "."
        self._names = {text.strip() for text, n in top if n == self.layout.first_line - 1}

    def rows(self) -> Iterator[Lines]:
        """The data rows: no blank rows, comments or header lines, which joined files repeat."""
        delimiter, first = self.layout.delimiter, self.layout.first_line
        names = self._names if self.layout.names else ()
        for batch in all_lines(self._file.blocks()):
            texts, numbers = batch.after(max(first - batch.numbers[0], 0))
            texts = [without_comment(t, delimiter) if "#" in t or "%" in t else t for t in texts]
            kept = [at for at, t in enumerate(texts) if t.strip(_BLANK) and t.strip() not in names]
            if kept:
                yield Lines([texts[at] for at in kept], [numbers[at] for at in kept])

    def parse(self, lines: Lines) -> Array:
        found = self._parse_plain(lines.texts)
        if found is None:
            found = np.array([self._parse_row(lines, at) for at in range(len(lines.texts))])
        for at in np.flatnonzero(~np.isfinite(found).all(axis=1))[:1]:
            raise lines.error(int(at), "expected finite numbers")
        return found

    def _parse_plain(self, texts: list[str]) -> Array | None:
        delimiter, text = self.layout.delimiter, "\n".join(texts)
        if self._decimal != "." and "." in text:
            return None
        if self.layout.has_index:
            label = re.compile(_LABEL.format(re.escape(delimiter or " ")))
            texts = [label.sub("", text) for text in texts]
        if self._decimal == "," and delimiter != ",":
            texts = [text.replace(",", ".") for text in texts]
        try:
            found = np.loadtxt(texts, "f8", None, delimiter, ndmin=2, quotechar='"')
        except ValueError:
            return None
        return found if found.shape == (len(texts), self.layout.width) else None

    def _parse_row(self, lines: Lines, at: int) -> list[float]:
        layout, text = self.layout, lines.texts[at]
        places = {f"column {n + 1}": n for n in range(layout.has_index + layout.width)}
        header = CsvHeader(tuple(places), layout.delimiter or "\t")
        if len(cells(text, layout.delimiter)) != len(places):
            raise lines.error(at, f"expected {layout.width:,} numbers")
        if layout.has_index:
            del places["column 1"]
        text = text.rstrip("\r\x1a") if layout.delimiter else "\t".join(text.split())
        record = next(iter(csv_records(text.encode(), header, places, self._decimal)), "no cells")
        if isinstance(record, str):
            raise lines.error(at, record)
        values = []
        for name, cell in record.items():
            try:
                values.append(float(cell.replace("\N{MINUS SIGN}", "-").replace("_", "?")))
            except ValueError:
                raise ValueError(f"line {lines.numbers[at]}: {name} {_fault(cell)}") from None
        return values


def _may_be_a_row(text: str) -> bool:
    return bool(text.strip(_BLANK)) and not text.lstrip().startswith(("# ", "%"))


def _fault(cell: str) -> str:
    if not cell:
        return "is empty, and a matrix needs a number in every cell"
    problem = f'is "{printable(cell, 80)}", which is not a number'
    if re.fullmatch(r"[-+]?[\d. \xa0\u202f]+,\d+", cell):
        return f'{problem}. If the comma marks decimals, set the stream\'s decimal = ","'
    return problem
