"""Avro, and protobuf from the user's .proto file."""

import json
import sys
from ipaddress import ip_address

import fastavro
import numpy as np
import pytest

from consumers.core.errors import ConfigError, InputError, Unavailable
from consumers.core.input import Messages
from tests.fuzz.inputs import varint
from tests.support.decoding import decode, read, source
from tests.support.registry import PMACCT, Registry, avro, pmacct_record

MS = 1_767_225_630_000
FIELDS = "@ src_addr tcp_flags bytes duration_ms"


def row(size):
    return MS, "10.0.0.1", 2, size, 30_000


@pytest.fixture
def registry():
    with Registry() as server:
        yield server


def test_avro_with_a_registry_and_a_schema_that_changes(registry):
    wider = {**PMACCT, "fields": [{"name": "label", "type": "string"}, *PMACCT["fields"]]}
    marker = {
        "type": "record",
        "name": "init",
        "fields": [{"name": "event_type", "type": "string"}],
    }
    first, second, third = map(registry.register, (PMACCT, wider, marker))
    values = [
        avro(marker, {"event_type": "purge_init"}, third),
        avro(PMACCT, pmacct_record(5), first) * 2,
        avro(wider, {"label": "edge", **pmacct_record(6)}, second),
        b"",
    ]
    rows, rejects = decode(values * 2, FIELDS + " label", schema_registry=registry.url)
    assert (rows, rejects) == ([(*row(5), None), (*row(5), None), (*row(6), "edge")] * 2, [])
    assert registry.requests == 3


def test_a_bad_avro_message_loses_only_itself(registry):
    good = avro(PMACCT, pmacct_record(5), registry.register(PMACCT))
    unknown = (10**6).to_bytes(5) + good[5:]
    values = [good[:-1], unknown, unknown, b"\x01text", b"\0\xff\xff\xff\xff", good]
    rows, rejects = decode(values, FIELDS, format="pmacct", schema_registry=registry.url)
    assert rows == [row(5)]
    causes = "cut off", "no schema 1000000", "no schema 1000000", "no zero byte", "no schema"
    assert all(cause in reason for cause, (_, reason) in zip(causes, rejects, strict=True))
    assert registry.requests == 2


def test_an_outage_or_a_wrong_url_blames_no_message(registry):
    run = Messages.of([avro(PMACCT, pmacct_record(5), registry.register(PMACCT))], np.arange(1))
    url = registry.url.replace("//", "//user:secret@")
    decoder = source(schema_registry=url).decoder(["bytes"])
    for each in (decoder, source(schema_registry=url + "/wrong").decoder([])):
        registry.is_down = each is decoder
        with pytest.raises(Unavailable, match=registry.url) as error:
            each(run)
        assert "secret" not in str(error.value)
    assert len(decoder(run)[0]) == 1
    registry.is_down = True
    assert len(decoder(run)[0]) == 1
    assert "secret" not in str(source(schema_registry=url).stream.identity())


def test_avro_with_a_schema_file_and_in_a_container(tmp_path):
    (tmp_path / "flow.avsc").write_text(json.dumps(PMACCT))
    message = avro(PMACCT, pmacct_record(5)) + avro(PMACCT, pmacct_record(6))
    assert decode([message], FIELDS, schema=str(tmp_path / "flow.avsc")) == ([row(5), row(6)], [])
    with (tmp_path / "flows").open("wb") as file:
        fastavro.writer(file, PMACCT, map(pmacct_record, range(900)), codec="deflate")
    assert read(tmp_path / "flows", FIELDS) == (list(map(row, range(900))), [])
    (tmp_path / "cut").write_bytes((tmp_path / "flows").read_bytes()[:-40])
    with pytest.raises(InputError, match="damaged after record"):
        read(tmp_path / "cut", FIELDS)


PROTO = """
syntax = "proto3";
message Site { string city = 1; }
message FlowMessagevABC {
  enum Boundary { UNDEFINED = 0; EXTERNAL = 1; }
  uint64 TimeReceived = 1; uint64 SamplingRate = 2; bytes ExporterAddress = 3;
  uint64 Bytes = 4; bytes SrcAddr = 9; Boundary InIfBoundary = 6; repeated uint32 DstASPath = 7;
  uint32 FlowDirection = 8; Site site = 10;
}
"""


def enriched(size):
    addresses = (ip_address(f"::ffff:10.0.0.{n}").packed for n in (1, 254))
    body = b"\x08" + varint(MS // 1000) + b"\x10\x64\x20" + varint(size)
    body += b"\x4a\x10%s\x1a\x10%s" % tuple(addresses)
    return body + b"\x30\x01\x3a\x02\x05\x06\x40\x01\x52\x06\x0a\x04Oslo"


def test_protobuf_from_a_proto_file(tmp_path):
    (tmp_path / "flow.proto").write_text(PROTO)
    keys = {"schema": str(tmp_path / "flow.proto")}
    fields = "@ src_addr sampler_address bytes InIfBoundary DstASPath flow_direction site.city"
    flow = (MS, "10.0.0.1", "10.0.0.254", 300, "EXTERNAL", "[5,6]", "ingress", "Oslo")
    prefixed = varint(len(enriched(3))) + enriched(3)
    raw = b"\x08\x80\xca\xe2\xd0\x06\x12\x02\0\x09"
    values = [enriched(3), prefixed * 2, enriched(3)[:-2], b"\x78\x01", raw]
    rows, rejects = decode(values, fields, **keys)
    assert rows == [flow] * 3
    causes = "not a record of flow.proto", "not a record of flow.proto", "Akvorado's raw flows"
    assert all(cause in reason for cause, (_, reason) in zip(causes, rejects, strict=True))
    (tmp_path / "flows").write_bytes(prefixed * 4)
    assert read(tmp_path / "flows", fields, **keys) == ([flow] * 4, [])
    names = {"dst_addr": "SrcAddr", "packets": "Bytes", "time": "TimeReceived"}
    mapped = decode(values[:1], "@ dst_addr packets", format="flows", fields=names, **keys)
    assert mapped == ([(MS, "10.0.0.1", 3)], [])
    with pytest.raises(ConfigError, match='Did you mean "InIfBoundary"'):
        source(**keys).check_field("InIfBondary")


@pytest.mark.parametrize(
    ("name", "text", "cause"),
    [
        ("a.proto", 'syntax = "proto3";\nmessage A { oops }', "a.proto:2"),
        ("a.avsc", '{"type": "oops"}', "not an Avro schema"),
        ("a.avsc", '{"type": "array", "items": "null"}', "array of nulls"),
        ("a.txt", "", "name a .proto or an .avsc"),
        ("none.proto", None, "No such file"),
    ],
)
def test_schemas_that_cannot_work(name, text, cause, tmp_path):
    if text is not None:
        (tmp_path / name).write_text(text)
    with pytest.raises(ConfigError, match=cause):
        source(schema=str(tmp_path / name))


@pytest.mark.parametrize(
    ("module", "keys", "extra"),
    [
        ("fastavro", {"schema_registry": "http://127.0.0.1:1"}, "avro"),
        ("confluent_kafka.schema_registry", {"schema_registry": "http://127.0.0.1:1"}, "avro"),
        ("grpc_tools", {"schema": "a.proto"}, "proto"),
    ],
)
def test_a_missing_extra_is_named(module, keys, extra, monkeypatch):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ConfigError, match=rf'pip install "sketchwatch\[{extra}\]"'):
        source(**keys)
