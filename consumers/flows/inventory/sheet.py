"""A small table from a spreadsheet, whose columns are found by their headings."""

import csv
import io
import re
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import NamedTuple, Self

from consumers.core.errors import InputError, printable
from consumers.formats import tables
from consumers.formats.text import read_export

MAX_FILE_BYTES = 64 << 20
_TITLE_LINES = 20
_IP_ADDRESS = re.compile(r"\s*([0-9]+\.[0-9]+\.|[0-9a-fA-F]*:[0-9a-fA-F]*:)")  # No header has one.
_BLANK = frozenset({"", "-", "\u2014", "n/a", "#n/a", "null", "none", "nan", "\\n"})


class Sheet(NamedTuple):
    file: str
    header: tables.CsvHeader
    header_line: int
    headings: dict[str, str]  # The one that was found for each key.
    body: str

    @classmethod
    def find(
        cls, path: Path, wanted: Mapping[str, Iterable[str]], needed: Iterable[set[str]]
    ) -> Self | None:
        """None unless a line at the top has a key of each `needed` set. Raises InputError.

        `wanted` has each key's headings, best first, with only their letters and in lower case.
        """
        lines = io.StringIO(read_export(path, MAX_FILE_BYTES), newline=None)
        for number in range(1, _TITLE_LINES + 1):
            header = tables.parse_header((line := lines.readline()).encode())
            if line.lstrip().startswith("#") or any(map(_IP_ADDRESS.match, header.names)):
                continue
            folded = _folded(header)
            found = {key: next((h for h in own if h in folded), "") for key, own in wanted.items()}
            headings = {key: heading for key, heading in found.items() if heading}
            if all(keys & headings.keys() for keys in needed):
                if twice := [own for own in headings.values() if folded.count(own) > 1]:
                    problem = f'the header has more than one column "{twice[0]}"'
                    raise InputError(f"{printable(path)}:{number}: {problem}")
                return cls(printable(path), header, number, headings, lines.read())
        return None

    def rows(self) -> Iterator[tuple[str, dict[str, str | None]]]:
        """Each row's place, and its cells by key. Raises InputError."""
        folded, names = _folded(self.header), list(map(_text, self.header.names))
        columns = {key: folded.index(heading) for key, heading in self.headings.items()}
        lines, delimiter = io.StringIO(self.body), self.header.delimiter
        reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True)
        place = f"{self.file}:{self.header_line + 1}"
        try:
            for cells in reader:
                texts = list(map(_text, cells))
                if any(texts) and texts != names and not cells[0].startswith("#"):
                    if any(texts[len(names) :]):
                        raise csv.Error("it has more cells than the header. Put text in quotes")
                    yield place, {key: texts[n] for key, n in columns.items() if n < len(texts)}
                place = f"{self.file}:{self.header_line + reader.line_num + 1}"
        except csv.Error as error:
            raise InputError(f"{place}: {error}") from None


def _folded(header: tables.CsvHeader) -> list[str]:
    return [re.sub("[^a-z]", "", name.lower()) for name in header.names]


def _text(cell: str) -> str | None:
    text = " ".join(cell.strip("\0").split())
    if formula := re.fullmatch(r'="(.*)"', text):  # Keeps a spreadsheet from making 1/1 a date.
        text = formula[1]
    return None if text.lower() in _BLANK else text
