"""Each producer is recognised with no config, in a file and on Kafka, and nothing else is."""

import base64
import json
import random
from ipaddress import ip_address

import numpy as np
import pytest

from consumers.core.errors import InputError
from consumers.core.input import Messages
from tests.fuzz.decoders import compare
from tests.fuzz.inputs import damage
from tests.support.decoding import decode, read, source

MS = 1_780_000_000_000  # 2026-05-28T20:26:40Z
A, B, ROUTER = "10.1.1.1", "2001:db8::2", "10.0.0.254"
FIELDS = "@ src_addr src_port dst_addr dst_port proto bytes packets duration_ms"
THERE = (MS, A, 50001, B, 22, "TCP", 700, 7, 4000)
BACK = (MS, B, 22, A, 50001, "TCP", 9000, 9, 4000)
SAMPLED = (MS, A, 50001, B, 22, "TCP", 70_000, 700, 4000)

ZEEK = {
    "ts": MS / 1000 - 4,
    "id.orig_h": A,
    "id.orig_p": 50001,
    "id.resp_h": B,
    "id.resp_p": 22,
    "proto": "tcp",
    "service": "ssh",
    "duration": 4.0,
    "orig_bytes": 400,
    "conn_state": "SF",
    "orig_pkts": 7,
    "orig_ip_bytes": 700,
    "resp_pkts": 9,
    "resp_ip_bytes": 9000,
}
ZEEK_DNS = {"ts": MS / 1000, "id.orig_h": A, "id.resp_h": B, "proto": "udp", "query": "a.example"}
SURICATA = {
    "timestamp": "2026-05-28T22:26:40.000000+0200",
    "flow_id": 5,
    "event_type": "flow",
    "src_ip": A,
    "src_port": 50001,
    "dest_ip": B,
    "dest_port": 22,
    "proto": "TCP",
    "tcp": {"tcp_flags_ts": "1b", "tcp_flags_tc": "12"},
    "flow": {
        "pkts_toserver": 7,
        "pkts_toclient": 9,
        "bytes_toserver": 700,
        "bytes_toclient": 9000,
        "start": "2026-05-28T22:25:00.0+0200",
        "end": "2026-05-28T22:25:04.0+0200",
    },
}
ECS = {
    "@timestamp": "2026-05-28T20:26:40.000Z",
    "source": {"ip": A, "port": 50001, "bytes": 700, "packets": 7},
    "destination": {"ip": B, "port": 22, "bytes": 9000, "packets": 9},
    "network": {"iana_number": "6", "bytes": 9700, "packets": 16},
    "observer": {"ip": [ROUTER]},
    "netflow": {"flow_start_sys_up_time": 2**32 - 1000, "flow_end_sys_up_time": 3000, "vlan_id": 8},
}
ECS_ONE_WAY = {
    "@timestamp": MS,
    "source.ip": A,
    "source.port": 50001,
    "destination.ip": B,
    "destination.port": 22,
    "network.transport": "tcp",
    "network.bytes": 700,
    "network.packets": 7,
    "event.duration": 4 * 10**9,
    "netflow": {"exporter": {"sampling_interval": 100}},
}
_ENDS = {"src": A, "src_port": 50001, "dst": B, "dst_port": 22, "protocol": "tcp"}
_COUNTED = {"in_total_bytes": 700, "in_total_packets": 7, "sampling_interval": 100}
TELEGRAF = {
    "fields": {**_ENDS, **_COUNTED, "first_switched": 1000, "last_switched": 5000, "vlan_src": 8},
    "name": "netflow",
    "tags": {"source": ROUTER, "version": "IPFIX"},
    "timestamp": MS // 1000,
}
SFLOW = {**TELEGRAF, "fields": {**_ENDS, **_COUNTED, "agent_ip": ROUTER, "l2_bytes": 64}}
SFLOW_COUNTERS = {**TELEGRAF, "fields": {"agent_ip": ROUTER, "in_bytes": 10**12}}
KTRANSLATE = {
    "timestamp": MS // 1000,
    "src_addr": A,
    "dst_addr": B,
    "l4_src_port": 50001,
    "l4_dst_port": 22,
    "protocol": "TCP",
    "in_bytes": 700,
    "in_pkts": 7,
    "sample_rate": 100,
    "custom_str": {"SamplerAddress": ROUTER, "application": "ssh"},
}
KTRANSLATE_EGRESS = {**KTRANSLATE, "in_bytes": 0, "in_pkts": 0, "out_bytes": 700, "out_pkts": 7}
ENRICHED = {
    "type": 4,
    "time_received_ns": MS * 10**6,
    "sampling_rate": 100,
    "src_country": "NZ",
    "bytes": 700,
    "packets": 7,
    "proto": 6,
    "src_port": 50001,
    "dst_port": 22,
    **{
        name: base64.b64encode(ip_address(address).packed).decode()
        for name, address in (("src_addr", A), ("dst_addr", B), ("sampler_address", ROUTER))
    },
}
NFDUMP = {
    "first": "2026-05-28T20:26:36",
    "last": "2026-05-28T20:26:40",
    "src4_addr": A,
    "proto": 6,
    "dst6_addr": B,
    "src_port": 50001,
    "dst_port": 22,
    "in_bytes": 700,
    "in_packets": 7,
    "out_bytes": 9000,
    "out_packets": 9,
}
AWS = {
    "srcaddr": A,
    "dstaddr": B,
    "srcport": 50001,
    "dstport": 22,
    "protocol": 6,
    "packets": 7,
    "bytes": 700,
    "start": MS // 1000 - 4,
    "end": MS // 1000,
}
INSTANT = (*SAMPLED[:-1], 0)
RECORDS = {
    "Zeek": ("Zeek", [ZEEK, ZEEK_DNS], [THERE, BACK]),
    "Zeek, tagged": ("Zeek", [{"conn": ZEEK}, {"dns": ZEEK_DNS}], [THERE, BACK]),
    "Zeek, renamed": ("Zeek", [{k.replace(".", "_"): v for k, v in ZEEK.items()}], [THERE, BACK]),
    "Suricata": (
        "Suricata",
        [
            {**SURICATA, "event_type": "alert"},
            SURICATA,
            {"event_type": "stats", "stats": {"uptime": 1}},
        ],
        [THERE, BACK],
    ),
    "ECS": ("ECS", [{"netflow": {"type": "netflow_options"}}, ECS], [THERE, BACK]),
    "ECS, flat": ("ECS", [ECS_ONE_WAY], [SAMPLED]),
    "Telegraf": ("Telegraf", [TELEGRAF], [SAMPLED]),
    "Telegraf, batch": ("Telegraf", [{"metrics": [TELEGRAF] * 2}], [SAMPLED] * 2),
    "Telegraf, sFlow": ("Telegraf", [SFLOW_COUNTERS, SFLOW], [(*THERE[:6], 6400, 100, 0)]),
    "ktranslate": ("ktranslate", [[KTRANSLATE, KTRANSLATE_EGRESS]], [INSTANT] * 2),
    "enricher": ("goflow2", [ENRICHED], [INSTANT]),
    "nfdump": ("nfdump", [NFDUMP], [THERE, BACK]),
    "AWS": ("AWS VPC", [AWS], [THERE]),
}


def recognised(values):
    opened, told = source(), []
    opened.on_recognised = told.append
    opened.decoder(["bytes"])(Messages.of(values, np.arange(len(values)), np.full(len(values), MS)))
    return told


@pytest.mark.parametrize("case", RECORDS)
def test_json_on_kafka_and_in_a_file(case, tmp_path):
    name, records, flows = RECORDS[case]
    values = [json.dumps(record).encode() for record in records]
    (tmp_path / "log").write_bytes(b"\n".join(values))
    assert decode(values, FIELDS) == read(tmp_path / "log", FIELDS) == (flows, [])
    assert recognised(values) == [f"{name} JSON"]


def test_a_topic_of_all_producers_keeps_its_order_whatever_came_before():
    cases = [case for case in RECORDS.values() for _ in range(3)]
    np.random.default_rng(1).shuffle(cases)
    values = [json.dumps(record).encode() for _, records, _ in cases for record in records]
    assert decode(values, FIELDS) == ([flow for *_, flows in cases for flow in flows], [])
    decoder = source().decoder([*FIELDS.split()[1:], "tcp_flags", "sampler_address", "service"])
    for start in range(0, len(values), 7):
        compare(decoder, values[start:])


@pytest.mark.parametrize("case", RECORDS)
def test_no_producer_needs_the_library_decoder(case):
    values = [json.dumps(RECORDS[case][1][-1]).encode()] * 5
    assert compare(source().decoder(FIELDS.split()[1:]), values)["scanned"] == 5


def test_routers_flags_and_the_producers_own_fields():
    def one(record, fields):
        return decode([json.dumps(record)], fields)[0]

    assert one(SURICATA, "tcp_flags") == [0x1B, 0x12]
    assert one(ZEEK, "service conn_state") == [("ssh", "SF")] * 2
    assert one(ECS, "sampler_address vlan_id netflow.vlan_id") == [(ROUTER, 8, 8)] * 2
    assert one(TELEGRAF, "sampler_address vlan_src version") == [(ROUTER, 8, "IPFIX")]
    assert one(KTRANSLATE, "sampler_address application") == [(ROUTER, "ssh")]
    assert one(ENRICHED, "sampler_address src_country type") == [(ROUTER, "NZ", "IPFIX")]


ZEEK_TSV = (
    "#separator \\x09\n#path\tconn\n"
    "#fields\tts\tid.orig_h\tid.orig_p\tid.resp_h\tid.resp_p\tproto\tservice\tduration\torig_pkts"
    "\torig_ip_bytes\tresp_pkts\tresp_ip_bytes\n"
    "#types\ttime\taddr\tport\taddr\tport\tenum\tstring\tinterval\tcount\tcount\tcount\tcount\n"
    f"1779999996.000000\t{A}\t50001\t{B}\t22\ttcp\tssh\t4.000000\t7\t700\t9\t9000\n"
    f"1780000000.000000\t{A}\t50001\t{B}\t22\ttcp\t-\t-\t7\t700\t0\t0\n"
    "#close\t2026-05-28-21-00-00\n"
)
AWS_ROWS = (
    f"2 unknown eni-0a {A} {B} 50001 22 6 7 700 1779999996 1780000000 REJECT OK\n"
    "2 unknown eni-0b - - - - - - - 1779999996 1780000000 - SKIPDATA\n"
)
AWS_CUSTOM = (
    "end start bytes packets protocol dstport srcport dstaddr srcaddr flow-direction\n"
    f"1780000000 1779999996 700 7 6 22 50001 {B} {A} egress\n"
    "1780000000 1779999996 - - - - - - - -\n"
)
NFDUMP_CSV = (
    "firstSeen,duration,proto,srcAddr,srcPort,dstAddr,dstPort,inPackets,inBytes,outPackets,outBytes\n"
    f"2026-05-28 20:26:36.000,4.000,TCP,{A},50001,{B},22,7,700,9,9000\n"
)
NFDUMP_UNDATED = (
    "ts,te,sa,da,sp,dp,pr,ipkt,ibyt,opkt,obyt,tr\n"
    f"1970-01-01 01:00:00,1970-01-01 01:00:00,{A},{B},0,0,IPIP,7,700,0,0,2026-05-28 20:26:40.000\n"
)


@pytest.mark.parametrize(
    ("name", "text", "flows"),
    [
        ("Zeek", ZEEK_TSV * 2, [THERE, BACK, (*THERE[:-1], 0)] * 2),
        ("AWS VPC", AWS_ROWS, [THERE]),
        ("AWS VPC", AWS_CUSTOM, [THERE]),
        ("nfdump", NFDUMP_CSV, [THERE, BACK]),
        ("nfdump", NFDUMP_UNDATED, [(MS, A, 0, B, 0, "IPv4", 700, 7, 0)]),
    ],
)
def test_tables_in_a_file_and_as_send_publishes_them(name, text, flows, tmp_path):
    (tmp_path / "log").write_text(text)
    assert read(tmp_path / "log", FIELDS) == (flows, [])
    opened = source()
    runs = opened.read_file(tmp_path / "log", lambda _: None)
    sent = [opened.payload(run, index) for run in runs for index in range(len(run))]
    assert decode(sent, FIELDS) == (flows, [])
    assert recognised(sent) == [f"{name} CSV"]


def test_vpc_rows_with_no_header_on_kafka():
    assert decode([*AWS_ROWS.splitlines(), AWS_ROWS], "bytes action") == ([(700, "REJECT")] * 2, [])
    assert decode([AWS_CUSTOM], "flow_direction")[0] == ["egress"]


@pytest.mark.parametrize(
    "record",
    [
        {"proto": "tcp", "src_port": 1, "bytes": 5},
        {"client": A, "packets": 1, "bytes": 5},
        {"event_type": "login", "src_ip": A, "dest_ip": B},
        {"source": {"ip": A}, "message": "hello"},
    ],
)
def test_unknown_json_is_nobodys(record):
    values = [json.dumps(record).encode()] * 2
    rows, rejects = decode(values, "bytes", [MS, MS])
    assert (rows, recognised(values)) == ([], [])
    assert [reason.count("[streams.fields]") for _, reason in rejects] == [1, 1]


def test_our_own_names_are_not_called_goflow2():
    assert recognised([json.dumps({"src_addr": A, "bytes": 1}).encode()]) == ["flows in JSON"]


def test_a_named_format_refuses_another_producer():
    rows, ((_, reason),) = decode([json.dumps(ZEEK)], "bytes", format="goflow2")
    assert rows == []
    assert 'looks like Zeek JSON; set the stream\'s format = "auto"' in reason


@pytest.mark.parametrize("name", ["auto", "goflow2-protobuf"])
@pytest.mark.parametrize(
    ("message", "said"),
    [
        (
            b"\x08\x80\xca\xe2\xd0\x06\x12\x08\0\0\0\x05\0\0\0\x01\x28\x02",
            "Akvorado's raw flows.*outlet",
        ),
        (
            b"\x0f\x4a\x01x\x08\x80\xca\xe2\xd0\x06\x10\x64\x50\x01\x48\x01",
            '"schema" to their .proto',
        ),
        (b"\0\0\0\0\x07\x1010.1.1.1\x02\x02", '"schema_registry"'),
        (b'netflow,source=10.0.0.1,version=IPFIX src="10.1.1.1" 1780000000\n', "data_format"),
    ],
)
def test_what_cannot_be_read_is_named_with_its_remedy(name, message, said, tmp_path):
    rows, rejects = decode([message], "bytes", [MS], format=name)
    assert rows == []
    assert recognised([message]) == []
    (tmp_path / "file").write_bytes(message * 3)
    with pytest.raises(InputError, match=said) as error:
        read(tmp_path / "file", "bytes", format=name)
    assert str(error.value).endswith(rejects[0][1])


def test_scanners_and_the_library_agree_on_damaged_records():
    rng = random.Random(0)
    records = [record for _, each, _ in RECORDS.values() for record in each]
    sound = [json.dumps(record, separators=(",", ":")).encode() for record in records]
    tables = [text.encode().splitlines(True) for text in (ZEEK_TSV, AWS_CUSTOM)]
    sound += [tables[0][2] + tables[0][5], tables[1][0] + tables[1][1]]
    fields = [*source().field_names(), "service", "src_country", "observer.ip"]
    for each in sound:
        values = [damage(rng, each) if rng.random() < 0.7 else each for _ in range(60)]
        compare(source(default_time="2026-01-01T00:00:00Z").decoder(fields), values)
