"""Telling from its first bytes what input is."""

import re
from collections.abc import Collection, Mapping
from itertools import islice
from typing import NamedTuple

from consumers.formats import dialects, reference, tables
from consumers.formats.dialects import Dialect

JSON, PROTOBUF, CSV = "JSON", "protobuf", "CSV"
_STARTS_AS_JSON = re.compile(rb'(\xef\xbb\xbf)?\s*+(\{\s*+["}]|\[\s*+[{\]])')
_CONTROL = re.compile(rb"[\x00-\x08\x0e-\x19\x1c\x1d\x1f]")
_HEAD_BYTES = 1 << 16
_COLLECT = "which a collector must decode first, such as goflow2, nfacctd or nfcapd"
_OTHER_FILES = {
    rb"\x00\x0a..[\x30-\x7f]": f"raw IPFIX, {_COLLECT}",
    rb"\x00[\x05\x09]\x00[\x01-\x7f].[^\x00]": f"raw NetFlow, {_COLLECT}",
    rb"\x00\x00\x00\x05\x00\x00\x00[\x01\x02]": f"raw sFlow, {_COLLECT}",
    rb"\xd4\xc3\xb2\xa1|\xa1\xb2\xc3\xd4|\x0a\x0d\x0d\x0a.\x00": "a packet capture, not flows",
    rb"\x0c\xa5[\x01\x02]\x00": "an nfcapd file; convert it with nfdump -o csv -r FILE",
    rb"PK\x03\x04|\xd0\xcf\x11\xe0": "a zip archive or a spreadsheet; unpack it, or save it as CSV",
    rb"BZh\d1AY|\xfd7zXZ|\x04\x22\x4d\x18": "compressed, but not by gzip or zstd; unpack it",
    rb"PAR1\x15|Obj\x01": "Parquet or Avro; convert it to CSV or JSON",
}


def _clues(dialect: Dialect) -> dict[str, int]:
    """What each name is worth. Dialects share some names, but not those of addresses and times."""
    telling = (*dialect["src_addr"], *dialect["dst_addr"], *dialect["time"])
    return {name: 10 if name in telling else 1 for name in dialects.evidence(dialect)}


_JSON_CLUES = {name: _clues(dialect) for name, dialect in dialects.JSON_DIALECTS.items()}
_CSV_CLUES = {name: _clues(dialect) for name, dialect in dialects.CSV_DIALECTS.items()}


class Recognised(NamedTuple):
    format: str  # As in the config.
    syntax: str

    def __str__(self) -> str:
        source = {"auto": "flows in", "json": "events in"}.get(self.format, self.format)
        return f"{source.removesuffix('-protobuf')} {self.syntax}"

    @property
    def advice(self) -> str:
        return f'it looks like {self}; set the stream\'s format = "{self.format}"'


def syntax_of(message: bytes) -> str:
    if _STARTS_AS_JSON.match(message):
        return JSON
    first_line = message[: message.find(b"\n", 0, _HEAD_BYTES) + 1]
    if _CONTROL.search(first_line or message, 0, 256):
        return PROTOBUF
    if flow_columns(tables.parse_header(first_line)):
        return CSV
    return PROTOBUF if _is_protobuf(message[:_HEAD_BYTES]) else JSON


def flow_columns(header: tables.Header) -> int:
    """How many columns are a flow's, if enough are."""
    names = set(header.folded)
    most = max(len(names.intersection(clues)) for clues in _CSV_CLUES.values())
    counted = most and not names.isdisjoint(("bytes", "ibyt"))
    return most if most > 1 or counted else 0


def of_message(message: bytes) -> Recognised | None:
    syntax = syntax_of(message)
    if syntax == PROTOBUF:
        return Recognised("goflow2-protobuf", syntax) if _is_protobuf(message) else None
    return of_text(message)


def of_text(head: bytes) -> Recognised | None:
    head = head[:_HEAD_BYTES]
    if not _STARTS_AS_JSON.match(head) and (heading := tables.find_heading(head, flow_columns)):
        return Recognised(_best(heading.header.folded, _CSV_CLUES) or "auto", CSV)
    events = None
    first = max(head.find(b"{"), 0)
    # In an array the head ends in mid-air, so objects are taken one by one.
    for record in islice(reference.json_records(head[first:]), 50):
        if isinstance(record, dict):
            if str(record.get("event_type")).startswith("purge"):
                return Recognised("pmacct", JSON)
            if name := _best(record, _JSON_CLUES):
                return Recognised(name, JSON)
            events = Recognised("json", JSON)
    return events


def is_protobuf_file(head: bytes) -> bool:
    """Whether the file starts with a record, with or without its length."""
    if _STARTS_AS_JSON.match(head) or not _CONTROL.search(head, 0, 256):
        return False
    # Cut anywhere between two fields, a record with no prefix is still a record.
    sizes = (
        range(8, 64) if head[0] == 8 else (head[0] + 1, (head[0] & 127) + 2 + 128 * sum(head[1:2]))
    )
    return any(_is_protobuf(head[:size]) for size in sizes)


def other_file(head: bytes) -> str | None:
    """What it is, if it is something that people mistake for input."""
    known = (what for start, what in _OTHER_FILES.items() if re.match(start, head, re.DOTALL))
    return next(known, None)


def _is_protobuf(message: bytes) -> bool:
    record = next(reference.protobuf_records(message))
    return isinstance(record, dict) and not record.keys().isdisjoint(dialects.PROTOBUF_EVIDENCE)


def _best(names: Collection[str], clues: Mapping[str, Mapping[str, int]]) -> str | None:
    scores = {each: sum(worth.get(name, 0) for name in names) for each, worth in clues.items()}
    best = max(scores, key=scores.__getitem__)
    return best if scores[best] else None
