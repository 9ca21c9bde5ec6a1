"""CSV: finding the header, matching its names, and reading rows with the csv module."""

import csv
import io
import re
import unicodedata
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import lru_cache
from itertools import chain, islice
from pathlib import Path
from typing import NamedTuple

import numpy as np

from consumers.core.errors import printable, suggest
from consumers.core.input import Messages
from consumers.formats import files
from consumers.formats.limits import MAX_COLUMNS
from consumers.formats.opening import Blocks
from consumers.formats.reference import Found, Record
from consumers.formats.scan.cutting import cut_lines
from consumers.formats.values import Cell, NfdumpCell
from sketches.extension import byte_view

DELIMITERS = ",;\t|"
_PADDING = " \t\xa0"
ELAPSED = "firstseen+duration"  # The `duration` column of a table that gives no end time.
_TITLE_LINES = 50
_LONGEST_HEADER = 200_000
_DECIMAL_COMMA = re.compile(r"-?([1-9]\d{0,2}([. \xa0\u202f]\d{3})+|0|[1-9]\d*)(,\d+)?")
_GROUPED = re.compile(r"-?[1-9]\d{0,2}([, \xa0\u202f]\d{3})+(\.\d+)?", re.ASCII)
_DOTTED_QUAD = re.compile(r"(\d+\.){3}\d+")
_AMBIGUOUS_DOT = re.compile(r"-?[1-9]\d{0,2}\.\d{3}", re.ASCII)
_NFDUMP_TRAILER = re.compile(r"Summary|No matching flows|flows,bytes,packets,avg_.*|\d+(,\d+){5}")
_ZEEK_FIELDS = "#fields\t"
_AWS_NAME = re.compile(r"(^| )(srcaddr|dstaddr|pkt-srcaddr|log-status)\s")
# CloudWatch and Firehose pass on VPC flow logs of the default layout with no header.
_AWS_ROW = re.compile(rb"2 \w{1,12} eni-")
_AWS_HEADER = (
    b"version account-id interface-id srcaddr dstaddr srcport dstport protocol packets bytes "
    b"start end action log-status\n"
)


class CsvHeader(NamedTuple):
    names: tuple[str, ...]
    delimiter: str
    has_dashes: bool = False  # A log of Zeek or AWS: "-" is no value, and # starts a comment.

    @property
    def folded(self) -> list[str]:
        names = list(map(fold, self.names))
        if "firstseen" in names and "lastseen" not in names:
            return [ELAPSED if name == "duration" else name for name in names]
        return names

    def places(self, wanted: Iterable[str], required: Iterable[str] = ()) -> dict[str, int]:
        """The column of each name that is there. Raises ValueError."""
        places, folded = {}, self.folded
        for name in wanted:
            names, key = (self.names, name) if name in self.names else (folded, fold(name))
            if names.count(key) > 1:
                raise ValueError(f'the header has more than one column "{printable(name)}"')
            if key in names:
                places[name] = names.index(key)
        for name in required:
            if name not in places:
                hint = printable(suggest(name, self.names), 300)
                raise ValueError(f'the header has no column "{printable(name)}". {hint}')
        return places


class HeaderLine(NamedTuple):
    """A header in a file."""

    header: CsvHeader
    line: bytes
    number: int
    end: int


def fold(name: str) -> str:
    name = unicodedata.normalize("NFC", name.strip("\ufeff#").strip())
    return re.sub(r"[\s_-]+", "_", name.casefold())


@lru_cache(64)
def parse_header(line: bytes) -> CsvHeader:
    """The delimiter is the one that gives the most columns."""
    text = line[:_LONGEST_HEADER].decode("utf-8", "surrogateescape").lstrip("\ufeff")
    is_zeek, text = text.startswith(_ZEEK_FIELDS), text.removeprefix(_ZEEK_FIELDS)
    delimiters = DELIMITERS + " " * bool(_AWS_NAME.search(text + "\n"))
    choices = (CsvHeader(tuple(_first_row(text, each)[:MAX_COLUMNS]), each) for each in delimiters)
    header = max(choices, key=lambda header: len(header.names))
    is_aws = header.delimiter == " " or {"srcaddr", "log_status"}.issubset(header.folded)
    return header._replace(has_dashes=is_zeek or is_aws)


def leading_header(message: bytes) -> tuple[CsvHeader, bytes]:
    """The header of a message that should start with one, and the bytes that it takes."""
    if _AWS_ROW.match(message):
        return parse_header(_AWS_HEADER), b""
    line = message[: message.find(b"\n") + 1] or message
    return parse_header(line), line


def header_for(columns: tuple[str, ...], row: bytes) -> CsvHeader:
    """The header of rows that come with none."""
    text = row.decode("utf-8", "surrogateescape")
    fitting = (each for each in DELIMITERS if len(_first_row(text, each)) == len(columns))
    return CsvHeader(columns, next(fitting, ","))


def find_heading(head: bytes, score: Callable[[CsvHeader], int]) -> HeaderLine | None:
    """The first of the best lines near the top, if any scores at all. Titles may come before it."""
    if _AWS_ROW.match(head) and score(parse_header(_AWS_HEADER)) > 2:
        return HeaderLine(parse_header(_AWS_HEADER), _AWS_HEADER, 0, 0)
    best, best_score = None, 0
    lines = enumerate(re.finditer(rb"[^\n]*\n?", head[:_LONGEST_HEADER]), 1)
    for number, line in islice((item for item in lines if item[1][0].strip()), _TITLE_LINES):
        header = parse_header(line[0])
        if (points := score(header)) > best_score:
            text = line[0].rstrip(b"\r\n") + b"\n"
            best, best_score = HeaderLine(header, text, number, line.end()), points
    return best


def cut_rows(path: Path, text: Blocks, heading: HeaderLine) -> Iterator[Messages]:
    text = filter(None, chain([next(text, b"")[heading.end :]], text))
    for messages in files.cut(path, text, cut_lines, _layout(heading.header), heading.number + 1):
        messages.header = heading.line
        yield messages


def csv_records(
    rows: bytes, header: CsvHeader, places: dict[str, int], decimal: str | None
) -> Found:
    width, names = len(header.names), _lowered(header.names)
    cell = NfdumpCell if _is_nfdump(header) else Cell
    for row in split_rows(rows, header):
        if isinstance(row, str):
            yield row
            continue
        if header.has_dashes and row:
            row = [] if row[0].startswith("#") else ["" if text == "-" else text for text in row]
        if not any(row) or row == ["\x1a"] or (len(row) == width and _lowered(row) == names):
            continue
        # Empty columns at the end of the row or of the header do not count.
        if not any(row[width:]) and not any(header.names[len(row) :]):
            cells = {name: cell(row[at]) for name, at in places.items() if at < len(row)}
            yield _with_decimal_points(cells, header, decimal)
        elif not (_is_nfdump(header) and _NFDUMP_TRAILER.fullmatch(",".join(row))):
            yield f"the header has {width:,} columns, but the row has {len(row):,}"


def split_rows(rows: bytes, header: CsvHeader) -> Iterator[list[str] | str]:
    """The cells of each row, or the reason why it has none. A stray quote affects only its row."""
    pieces = [rows]
    if b'"' in rows and b"\n" in rows.rstrip():
        out = np.empty((3, rows.count(b"\n") + 1), np.int64)
        count, _, _ = cut_lines(byte_view(rows), 0, 1, True, _layout(header), out)
        pieces = [rows[start:end] for start, end in out[:2, :count].T.tolist()]
    is_tsv = header.delimiter == "\t"
    for piece in pieces:
        text = piece.decode("utf-8", "surrogateescape")
        try:
            for row in _reader(text, header.delimiter):
                # TSV is often written with no quoting, so two quotes may stand in two cells.
                if is_tsv and '"' in text and len(row) < len(header.names) == text.count("\t") + 1:
                    row = text.rstrip("\r\n").split("\t")
                yield [cell.strip(_PADDING) for cell in row]
        except csv.Error as error:
            unclosed = "unexpected end" in str(error)
            if "expected after" in str(error) or (unclosed and is_tsv):
                yield _with_stray_quotes(text, header.delimiter)
            else:
                yield f"not valid CSV: {'a quote is never closed' if unclosed else error}"


def _with_stray_quotes(row: str, delimiter: str) -> list[str]:
    """Quotes that do not enclose a whole cell are part of its text."""
    mark = re.escape(delimiter)
    cells = re.findall(
        rf' *"((?:[^"]|"")*+)" *{mark}|([^{mark}]*){mark}', row.rstrip("\r\n") + delimiter
    )
    return [(quoted.replace('""', '"') or plain).strip(_PADDING) for quoted, plain in cells]


def _layout(header: CsvHeader) -> int:
    return ord(header.delimiter) | len(header.names) << 8


def _with_decimal_points(cells: Record, header: CsvHeader, decimal: str | None) -> Record | str:
    for name, text in cells.items():
        if decimal == "," and _DECIMAL_COMMA.fullmatch(text) and not _DOTTED_QUAD.fullmatch(text):
            cells[name] = Cell(re.sub(r"[^-0-9,]", "", text).replace(",", "."))
        elif decimal == "." and _GROUPED.fullmatch(text):
            cells[name] = Cell(re.sub(r"[^-0-9.]", "", text))
        # Spreadsheets use semicolons where the comma marks decimals, and the dot thousands.
        elif decimal is None and header.delimiter == ";" and _AMBIGUOUS_DOT.fullmatch(text):
            problem = f'"{name}" is {text}, in which the dot may mark decimals or thousands'
            return f'{problem}; set the stream\'s decimal = "." or ","'
    return cells


@lru_cache(64)
def _is_nfdump(header: CsvHeader) -> bool:
    return not {"ibyt", "inbytes", "firstseen"}.isdisjoint(header.folded)


def _lowered(cells: Sequence[str]) -> list[bytes]:
    return [cell.encode("utf-8", "surrogateescape").lower() for cell in cells]


def _reader(text: str, delimiter: str) -> Iterator[list[str]]:
    lines = io.StringIO(text, newline="")
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True)


def _first_row(text: str, delimiter: str) -> list[str]:
    try:
        return [cell.strip(_PADDING) for cell in next(_reader(text, delimiter), None) or [""]]
    except csv.Error:
        return [""]


def given_heading(columns: tuple[str, ...], head: bytes) -> HeaderLine:
    """For a file whose columns the config names."""
    header = header_for(columns, head[:_LONGEST_HEADER].lstrip(b"\r\n"))
    line = io.StringIO()
    csv.writer(line, delimiter=header.delimiter, lineterminator="\n").writerow(columns)
    return HeaderLine(header, line.getvalue().encode(), 0, 0)
