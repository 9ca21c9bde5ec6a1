"""Decoding with the protobuf library: the fallback for the scanner, and its reference in tests."""

import re
from decimal import Decimal
from functools import cache, cached_property
from itertools import chain, islice
from typing import Any

from consumers.core.input import Messages
from consumers.flows.collectors.dialects import PROTOBUF_ADDRESSES, PROTOBUF_LISTS, PROTOBUF_NUMBERS
from consumers.flows.collectors.protobuf.scanner import ProtobufScanner
from consumers.formats.decoding import Scanner, Syntax
from consumers.formats.reference import Found, Record, split_prefixed, varint

_VARINT = re.compile(rb"[\x80-\xff]{0,4}[\x00-\x7f]")  # Lists hold 32-bit numbers.


class Protobuf(Syntax):
    @cached_property
    def _scanner(self) -> Scanner:
        return ProtobufScanner(self.slots)

    def scanner(self, messages: Messages) -> Scanner:
        return self._scanner

    def records(self, message: bytes, header: bytes) -> Found:
        return protobuf_records(message)


def protobuf_records(message: bytes) -> Found:
    """Records that each have a length prefix, or one record without."""
    prefixed = map(_protobuf_record, split_prefixed(message))
    first = list(islice(prefixed, 3))
    if any(first):
        yield from (record or "not a goflow2 protobuf record" for record in chain(first, prefixed))
    else:
        bare = _protobuf_record(message) or _protobuf_record(message.removesuffix(b"\n"))
        yield bare or "not a goflow2 protobuf record, or one that is cut off"


def _protobuf_record(body: bytes) -> Record | None:
    from google.protobuf.message import DecodeError

    try:
        fields = flow_type().FromString(body).ListFields()
    except DecodeError:
        return None
    # As a Decimal, a time is never taken for the digits of a date.
    record: Record = {
        f.name: Decimal(value) if "time" in f.name.lower() else value for f, value in fields
    }
    for name in record.keys() & PROTOBUF_LISTS:
        members = _VARINT.findall(record[name])
        is_whole = sum(map(len, members)) == len(record[name])
        record[name] = list(map(varint, members)) if is_whole else None
    return record if record.get("type", 0) < 128 else None  # Akvorado has a time there.


def has_time_for_type(body: bytes) -> bool:
    """Whether it is protobuf whose first field is a time in seconds, as Akvorado's is."""
    from google.protobuf.message import DecodeError

    try:
        return bool(10**9 < flow_type().FromString(body).type < 2**32)
    except DecodeError:
        return False


@cache
def flow_type() -> Any:
    from google.protobuf import descriptor_pb2, descriptor_pool, message_factory

    types = descriptor_pb2.FieldDescriptorProto
    file = descriptor_pb2.FileDescriptorProto(name="flow.proto")
    flow = file.message_type.add(name="Flow")
    for name, number in PROTOBUF_NUMBERS.items():
        is_bytes = name in PROTOBUF_ADDRESSES or name in PROTOBUF_LISTS
        kind = types.TYPE_BYTES if is_bytes else types.TYPE_UINT64
        flow.field.add(name=name, number=number, type=kind, label=types.LABEL_OPTIONAL)
    pool = descriptor_pool.DescriptorPool()
    pool.Add(file)
    return message_factory.GetMessageClass(pool.FindMessageTypeByName("Flow"))
