"""Telling from its first bytes what input is."""

import re
from functools import lru_cache
from itertools import islice

from consumers.flows.collectors import dialects, producers
from consumers.flows.collectors.dialects import Dialect
from consumers.flows.collectors.producers import CSV, JSON, PROTOBUF, Producer
from consumers.flows.collectors.protobuf.syntax import has_time_for_type, protobuf_records
from consumers.formats import envelopes, reference, tables

_STARTS_AS_JSON = re.compile(rb'(\xef\xbb\xbf)?\s*+(\{\s*+["}]|\[\s*+[{\]])')
_CONTROL = re.compile(rb"[\x00-\x08\x0e-\x19\x1c\x1d\x1f]")
_HEAD_BYTES = 1 << 16
_COLLECT = "which a collector must decode first, such as goflow2, nfacctd or nfcapd"
# A time, and then a datagram of NetFlow, IPFIX or sFlow. In a file, a length may come first.
_AKVORADO_RAW = re.compile(
    rb"([\x80-\xff]?[\x01-\x7f])??\x08[\x80-\xff]{4}[\x01-\x7f]"
    rb"\x12[\x80-\xff]{0,2}[\x01-\x7f]\x00[\x00\x05\x09\x0a]"
)
_RAW_FLOWS = (
    "Akvorado's raw flows: routers' datagrams, not yet decoded. Read the topic of its outlet's "
    'Kafka output, with "schema" naming the .proto file that it serves, or collect with goflow2'
)
_NEEDS_PROTO = (
    "protobuf, but not goflow2's. For Akvorado's flows, or others, set the stream's \"schema\" to "
    "their .proto file"
)
_NEEDS_REGISTRY = (
    'framed for a schema registry, as Avro is. Set the stream\'s "schema_registry" to its URL'
)
_OTHER_FILES = {
    rb"\x00\x0a..[\x30-\x7f]": f"raw IPFIX, {_COLLECT}",
    rb"\x00[\x05\x09]\x00[\x01-\x7f].[^\x00]": f"raw NetFlow, {_COLLECT}",
    rb"\x00\x00\x00\x05\x00\x00\x00[\x01\x02]": f"raw sFlow, {_COLLECT}",
    rb"\xd4\xc3\xb2\xa1|\xa1\xb2\xc3\xd4|\x0a\x0d\x0d\x0a.\x00": "a packet capture, not flows",
    rb"\x0c\xa5[\x01\x02]\x00": "an nfcapd file; convert it with nfdump -o csv -r FILE",
    rb"PK\x03\x04|\xd0\xcf\x11\xe0": "a zip archive or a spreadsheet; unpack it, or save it as CSV",
    rb"BZh\d1AY|\xfd7zXZ|\x04\x22\x4d\x18": "compressed, but not by gzip or zstd; unpack it",
    rb"PAR1\x15": "Parquet; convert it to CSV or JSON",
    rb"Obj\x01": "an Avro file; convert it to CSV or JSON",
    rb"netflow,source=": 'Telegraf\'s line protocol; set data_format = "json" in its output',
}


def _clues(dialect: Dialect) -> dict[str, int]:
    """What each name is worth. Dialects share some names, but not those of addresses and times."""
    telling = (*dialect["src_addr"], *dialect["dst_addr"], *dialect["time"])
    return {name: 10 if name in telling else 1 for name in dialects.evidence(dialect)}


_CSV_CLUES = {name: _clues(dialect) for name, dialect in dialects.CSV_DIALECTS.items()}


def syntax_of(message: bytes) -> str:
    if _STARTS_AS_JSON.match(message):
        return JSON
    first_line = message[: message.find(b"\n", 0, _HEAD_BYTES) + 1]
    if _CONTROL.search(first_line or message, 0, 256):
        return PROTOBUF
    header, taken = tables.leading_header(first_line or message[:256])
    if (first_line or not taken) and flow_columns(header):
        return CSV
    return PROTOBUF if _is_protobuf(message[:_HEAD_BYTES]) else JSON


def flow_columns(header: tables.CsvHeader) -> int:
    """How many columns are a flow's, if enough are."""
    names = set(header.folded)
    if _log_with(names):
        return len(names)
    most = max(len(names.intersection(clues)) for clues in _CSV_CLUES.values())
    counted = most and not names.isdisjoint(("bytes", "ibyt", "inbytes"))
    return most if most > 1 or counted else 0


def of_message(message: bytes) -> Producer | None:
    if syntax_of(message) == PROTOBUF:
        return producers.GOFLOW2_PROTOBUF if _is_protobuf(message) else None
    return of_text(message)


def of_text(head: bytes) -> Producer | None:
    if not starts_as_json(head) and (
        heading := tables.find_heading(head[:_HEAD_BYTES], flow_columns)
    ):
        return of_header(heading.header)
    line = envelopes.contents(head[: head.find(b"\n") + 1] or head)
    # In an array the head ends in mid-air, so objects are taken one by one.
    found = (of_json(text[max(text.find(b"{"), 0) : _HEAD_BYTES]) for text in (line, head))
    first = next(found)
    return next(found) or first if first in (None, producers.EVENTS) else first


@lru_cache(64)
def of_header(header: tables.CsvHeader) -> Producer:
    names = set(header.folded)
    scores = {each: sum(worth.get(n, 0) for n in names) for each, worth in _CSV_CLUES.items()}
    best = max(scores, key=scores.__getitem__)
    return _log_with(names) or producers.TABLES[best if scores[best] else "auto"]


def of_json(message: bytes) -> Producer | None:
    """The producer of the first record that shows its own. None if there is no object."""
    found = None
    for record in islice(reference.json_records(message), 50):
        if isinstance(record, dict):
            if known := next((each for each in producers.IN_JSON if each.wrote(record)), None):
                return known
            if record.get("event_type") in ("purge_init", "purge_close"):
                found = producers.PMACCT_JSON
            found = found or producers.EVENTS
    return found


def starts_as_json(message: bytes) -> bool:
    return bool(_STARTS_AS_JSON.match(message))


def is_protobuf_file(head: bytes) -> bool:
    """Whether the file starts with a record, with or without its length."""
    if _STARTS_AS_JSON.match(head) or not _CONTROL.search(head, 0, 256):
        return False
    # Cut anywhere between two fields, a record with no prefix is still a record.
    sizes = range(8, 64) if head[0] == 8 else (_prefixed_size(head),)
    return any(_is_protobuf(head[:size]) for size in sizes)


def other_file(head: bytes) -> str | None:
    """What it is, if it is something that people mistake for input."""
    known = (what for start, what in _OTHER_FILES.items() if re.match(start, head, re.DOTALL))
    return raw_flows(head) or next(known, None)


def other_syntax(message: bytes, expected: str) -> str | None:
    """Advice for a stream of "json" or "csv" events, if the message has another syntax."""
    found = of_message(message)
    if found and found.syntax.lower() != expected:
        return f"not {expected.upper()}: {found.advice}"
    return None


def raw_flows(message: bytes) -> str | None:
    return _RAW_FLOWS if _AKVORADO_RAW.match(message) else None


def needs_schema(head: bytes) -> str | None:
    """What a message, or the start of a file, is, if it could be read given its schema."""
    if head.startswith(b"\0\0") and any(head[2:5]):
        return _NEEDS_REGISTRY
    bodies = (head[:6], head, *reference.split_prefixed(head[: _prefixed_size(head)]))
    return _NEEDS_PROTO if any(map(has_time_for_type, bodies)) else None


def _prefixed_size(head: bytes) -> int:
    """That of the first record and its length, if the length takes one byte or two."""
    first, second = head[:2].ljust(2, b"\0")
    return first + 1 if first < 128 else (first & 127) + 2 + 128 * second


def _is_protobuf(message: bytes) -> bool:
    record = next(protobuf_records(message))
    return isinstance(record, dict) and not record.keys().isdisjoint(dialects.PROTOBUF_EVIDENCE)


def _log_with(names: set[str]) -> Producer | None:
    logs = (log for log in producers.LOGS if all(names.intersection(s) for s in log.signature))
    return next(logs, None)
