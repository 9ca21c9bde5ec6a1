"""Fields that are worked out, the collector's own, and those that a stream maps."""

import json

import numpy as np
import pytest

from consumers.core.errors import ConfigError, InputError
from consumers.core.input import Messages
from consumers.flows.collectors.protobuf.syntax import flow_type
from consumers.formats.origin import Origin
from tests.fuzz.decoders import compare
from tests.support.decoding import decode, read, source

MS = 1_780_000_000_000


def flow(**fields):
    return json.dumps({"time_received_ns": MS * 10**6, "src_addr": "10.0.0.1", **fields})


def protobuf(**fields):
    return flow_type()(type=1, time_received_ns=MS * 10**6, **fields).SerializeToString()


def messages(*values):
    values = [value.encode() if isinstance(value, str) else value for value in values]
    return Messages.of(values, np.arange(len(values)), np.full(len(values), MS))


def test_the_rate_in_use_the_stated_one_and_the_size_of_a_packet():
    flows = [flow(bytes=300, packets=2, sampling_rate=rate) for rate in (0, 50)] + [flow(bytes=9)]
    fields = "sampling_rate stated_sampling_rate packet_size"
    assert decode(flows, fields)[0] == [(1, 0, 150), (50, 50, 150), (1, 0, None)]
    assert decode(flows, "sampling_rate", default_sampling_rate=8)[0] == [8, 50, 8]


def test_fragments():
    parts = {"fragment_offset": 185}, {"ip_flags": 1}, {"ip_flags": 2}, {}
    assert decode([flow(**part) for part in parts], "fragment")[0] == [1, 1, 0, 0]
    records = [
        protobuf(fragment_offset=185),
        *(protobuf(time_flow_start=n) for n in (1, 10**9 + 1)),
    ]
    assert decode(records, "fragment")[0] == [1, 1, 0]


def test_flow_direction():
    flows = [flow(flow_direction=said) for said in (0, 1, "egress", "I", None)]
    flows += [json.dumps({"ip_src": "::1", "sampling_direction": "e"}), protobuf(flow_direction=1)]
    rows, _ = decode(flows, "flow_direction", [MS] * 7)
    assert [row == "egress" for row in rows] == [False, True, True, False, False, True, True]
    assert [source().parse("flow_direction", word) for word in ("Ingress", "egress", 1)] == [
        0,
        1,
        1,
    ]


@pytest.mark.parametrize(
    ("times", "usual", "flushed"),
    [
        ({"stamp_inserted": "1779999700", "stamp_updated": "1780000000"}, 300_000, 20_000),
        ({}, 60_000, 20_000),
        ({"timestamp_start": "1779999997.0", "timestamp_end": "1780000000.0"}, 3000, 3000),
        ({"timestamp_start": "1780000000.0", "timestamp_end": "1780000000.0"}, 0, 0),
        ({"timestamp_arrival": "1780000000.0", "stamp_inserted": "1779999700"}, 0, 0),
    ],
)
def test_a_sum_of_pmacct_lasts_its_period(times, usual, flushed):
    record = [json.dumps({"ip_src": "10.0.0.1", "bytes": 1, **times})]
    assert decode(record, "duration_ms", [MS])[0] == [usual]
    assert decode(record, "duration_ms", [MS], flush="20s")[0] == [flushed]


def test_the_grace_outlasts_a_flush():
    assert source(format="pmacct", flush="5m").grace_ms == 330_000


def test_a_collectors_own_fields_are_the_same_in_json_and_protobuf():
    fields = "type etype src_mac next_hop vlan_id ip_flags as_path"
    own = {"type": "SFLOW_5", "etype": "IPv6", "src_mac": "00:00:5e:00:53:01", "vlan_id": 9}
    as_json = flow(**own, next_hop="10.0.0.9", ip_flags=2, as_path=[64500, 7])
    numbers = {"etype": 0x86DD, "src_mac": 0x5E005301, "vlan_id": 9, "time_flow_start": 2}
    as_protobuf = protobuf(**numbers, next_hop=bytes([10, 0, 0, 9]), as_path=b"\xf4\xf7\x03\x07")
    rows, _ = decode([as_json, as_protobuf], fields)
    assert [tuple(map(str, row)) for row in rows] == [
        ("SFLOW_5", "IPv6", "00:00:5e:00:53:01", "10.0.0.9", "9", "2", "64500 7")
    ] * 2


def test_an_odd_custom_value_does_not_cost_the_flow():
    odd = [[], {"a": 1}, None, ["a", "b c"], [1.5, None], ["é"], "x", 2.5, True]
    flows = [flow(bytes=1, tenant=value) for value in odd]
    shown = [None, None, None, '["a","b c"]', "[1.5,null]", '["é"]', "x", 2.5, True]
    assert decode(flows, "tenant") == (shown, [])
    compact = [json.dumps(json.loads(each), separators=(",", ":")).encode() for each in flows]
    assert compare(source().decoder(["tenant"]), compact)["scanned"] == 6


@pytest.mark.parametrize(
    ("slip", "meant"),
    [("src_ip", "src_addr"), ("dest_ip", "dst_addr"), ("byts", "bytes"), ("SRC_PORT", "src_port")],
)
def test_a_slip_is_not_taken_for_a_custom_field(slip, meant):
    with pytest.raises(ConfigError, match=f'Did you mean "{meant}"'):
        source().check_field(slip)
    source(fields={slip: slip}).check_field(slip)


def test_real_fields_are_not_taken_for_slips():
    for name in ("src_mac", "dst_mask", "src_vlan", "net_dst", "peer_as_src", "label", "source.ip"):
        source().check_field(name)
    with pytest.raises(ConfigError, match='Did you mean "vlan_id"'):
        source(format="goflow2-protobuf").check_field("vlan")


BIFLOW = {
    "src4_addr": "10.0.0.1",
    "dst4_addr": "10.0.0.2",
    "in_bytes": 5,
    "out_bytes": 80,
    "input_snmp": 1,
    "output_snmp": 2,
    "src_as": 7,
    "src_mask": 24,
    "dst_mask": 8,
    "label": "x",
}


def test_the_reverse_half_has_every_end_swapped():
    flows = [json.dumps(each) for each in (BIFLOW, {**BIFLOW, "out_bytes": 0})]
    there, back = ("10.0.0.1", 1, 0, 24, "x", 50), ("10.0.0.2", 2, 7, 8, "x", 800)
    fields = "src_addr in_if dst_as src_mask label bytes"
    assert decode(flows, fields, [MS] * 2, default_sampling_rate=10)[0] == [there, back, there]


def test_late_decoding_finds_the_right_half_and_has_no_side_effects():
    opened, told, run = source(), [], messages(json.dumps(BIFLOW), flow(), json.dumps(BIFLOW))
    opened.on_recognised = told.append

    def again(fields):
        return lambda some: (lambda b: (b.columns, b.message))(
            opened.second_decoder(fields)(some)[0]
        )

    batch, _ = opened.second_decoder([])(run)
    batch.origin = Origin(run, batch.message, 0, again)
    assert batch.take(np.array([1, 3, 4])).decode(["bytes"])["bytes"].low.tolist() == [80, 5, 80]
    assert (told, opened.is_recognised) == ([], False)


def test_an_absent_number_is_told_from_0():
    fields = ["tcp_flags", "src_port", "tenant", "packet_size", "duration_ms"]
    run = messages(flow(src_port=0), flow(tenant="a"), "broken")
    assert source().absent_fields(run, fields) == {"tcp_flags", "packet_size"}
    assert source().absent_fields(messages(protobuf()), fields) == {"tenant"}
    assert source().absent_fields(messages("broken"), fields) == set()


MAPPED = {
    "format": "flows",
    "fields": {
        "src_addr": ["from.v4", "from.v6"],
        "bytes": "Octets Sent",
        "reverse_bytes": "Octets Received",
        "sampling_rate": "one_in",
        "end_time": "until",
        "duration_s": "seconds",
        "customer": "meta.account.name",
    },
}
MAPPED_FIELDS = "@ src_addr dst_addr bytes duration_ms customer"
MAPPED_ROWS = [
    (MS, "10.0.0.1", "10.0.0.2", 50, 1500, "acme"),
    (MS, "10.0.0.2", "10.0.0.1", 70, 1500, "acme"),
    (MS, "2001:db8::1", None, 3, 0, None),
]


def test_a_field_map_reads_json_and_csv(tmp_path):
    first = {"from": {"v4": "10.0.0.1"}, "dst_addr": "10.0.0.2", "Octets Sent": 5, "one_in": 10}
    first |= {"Octets Received": 7, "seconds": 1.5, "meta": {"account.name": "acme"}, "until": MS}
    second = {"from": {"v4": "", "v6": "2001:db8::1"}, "Octets Sent": 3, "until": MS}
    table = (
        "From.V4;from.v6;dst_addr;octets_sent;Octets Received;one_in;seconds;"
        "meta.account.name;until\n"
        f"10.0.0.1;;10.0.0.2;5;7;10;1.5;acme;{MS}\n;2001:db8::1;;3;;;;;{MS}\n"
    )
    for text in (f"{json.dumps(first)}\n{json.dumps(second)}", table):
        (tmp_path / "flows").write_text(text)
        assert read(tmp_path / "flows", MAPPED_FIELDS, **MAPPED) == (MAPPED_ROWS, [])
        assert decode([text], MAPPED_FIELDS, **MAPPED) == (MAPPED_ROWS, [])


def test_a_map_that_fits_nothing_says_so(tmp_path):
    _, ((_, reason),) = decode(['{"sender": "10.0.0.1"}'], "bytes", [MS], **MAPPED)
    assert 'none of the names in [streams.fields], such as "from.v4"' in reason
    (tmp_path / "flows").write_text("sender,size\n10.0.0.1,5\n")
    with pytest.raises(InputError, match=r'header has a name such as "from.v4"'):
        read(tmp_path / "flows", "bytes", **MAPPED)


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"fields": {"src_ip": "from"}}, 'Did you mean "src_addr"'),
        ({"fields": {"source.ip": "src_addr"}}, "Our name goes on the left"),
        ({"fields": {"bytes": []}}, "fields"),
        ({"fields": {"packet_size": "size"}}, "is worked out"),
        ({"format": "json", "time": "t", "fields": {"bytes": "b"}}, 'format = "flows"'),
    ],
)
def test_maps_that_cannot_work(keys, cause):
    with pytest.raises(ConfigError, match=cause):
        source(**{"format": "flows", **keys})
