import json
from ipaddress import ip_address

import pytest

from consumers.core.errors import ConfigError
from tests.support.decoding import decode, source

MS = 1_767_225_600_000  # 2026-01-01T00:00:00Z


def flow(**fields):
    return json.dumps({"time_received_ns": MS * 10**6, "src_addr": "192.0.2.1", **fields})


def pmacct(**fields):
    return json.dumps({"event_type": "purge", "ip_src": "192.0.2.1", "bytes": 5, **fields})


@pytest.fixture(params=["goflow2", "auto"])
def name(request):
    return request.param


def test_sampling_rate_scales_both_counters_and_0_is_1(name):
    flows = [flow(bytes=100, packets=2, sampling_rate=rate) for rate in (0, 1, 1000, None, "10")]
    rows, _ = decode(flows, "bytes packets", format=name)
    assert rows == [(100, 2), (100, 2), (100_000, 2000), (100, 2), (1000, 20)]


def test_an_absurd_product_does_not_wrap_round():
    assert decode([flow(bytes=2**62, sampling_rate=4)], "bytes")[0] == [2**64]


def test_default_and_overriding_rates_go_by_the_longest_prefix():
    keys = {
        "default_sampling_rate": {"10.1.0.0/16": 20, "10.0.0.0/8": 10, "2001:db8::/32": 30},
        "override_sampling_rate": {"10.9.9.9": 7},
    }
    cases = {
        ("10.2.0.1", 0): 10,
        ("10.1.0.1", 0): 20,
        ("10.1.0.1", 5): 5,
        ("2001:db8::1", 0): 30,
        ("10.9.9.9", 5): 7,
        ("192.0.2.1", 0): 1,
        ("", 0): 1,
    }
    flows = [flow(bytes=1, sampler_address=at, sampling_rate=rate) for at, rate in cases]
    assert decode(flows, "bytes", **keys)[0] == list(cases.values())
    assert decode(flows, "bytes", default_sampling_rate=3)[0] == [3, 3, 5, 3, 5, 3, 3]
    assert decode(flows, "bytes", override_sampling_rate=3)[0] == [3] * 7


def test_an_empty_address_is_missing_and_absent_numbers_are_0(name):
    flows = [flow(src_addr="", proto="HOPOPT", bytes=60), flow(src_addr=None)]
    rows, rejects = decode(flows, "src_addr proto bytes dst_port", format=name)
    assert (rows, rejects) == ([(None, "HOPOPT", 60, 0), (None, "HOPOPT", 0, 0)], [])


@pytest.mark.parametrize(
    ("field", "spellings", "shown"),
    [
        ("src_addr", ["2001:DB8:0::1", "2001:db8::1", "2001:0db8:0:0:0:0:0:0001"], "2001:db8::1"),
        ("src_addr", ["::ffff:192.0.2.1", "192.0.2.1", "::FFFF:c000:201"], "192.0.2.1"),
        ("proto", [6, "6", "tcp", "TCP"], "TCP"),
        ("proto", [58, "IPv6-ICMP", "ICMPv6", "ICMP6"], "IPv6-ICMP"),
        ("proto", [132, "sctp"], "SCTP"),
        ("proto", ["unassigned"], "unassigned"),
        ("tcp_flags", [18, "18", "...A..S.", ["SYN", "ACK"], "0x12"], 18),
    ],
)
def test_spellings_are_one_key(field, spellings, shown):
    assert decode([flow(**{field: each}) for each in spellings], field)[0] == [shown] * len(
        spellings
    )
    assert source().show(field, source().parse(field, shown)) == shown


def test_values_from_the_config():
    assert source().parse("src_addr", "2001:DB8::1") == ip_address("2001:db8::1")
    assert [source().parse("proto", each) for each in ("udp", 17, "17")] == [17] * 3
    for field, value in (("proto", "tpc"), ("src_addr", "10.0.0"), ("dst_port", "https")):
        with pytest.raises(ValueError, match=value):
            source().parse(field, value)


@pytest.mark.parametrize(
    "text",
    [
        '{"bytes":1500,"src_addr":"192.0.2.1","time_received_ns":1767225600000000000}',
        r'{"\u0062ytes":1500,"src_addr":"192.0.2.\u0031","time_received_ns":1767225600000000000}',
        ' { "src_addr" : "192.0.2.1" ,\t"bytes" : 1500 , "time_received_ns" : 1767225600 }\r\n',
        '{"x":{"bytes":1},"bytes":1500,"y":[{"src_addr":"1.1.1.1"}],"src_addr":"192.0.2.1",'
        r'"z":"\",\"bytes\":2","time_received_ns":1767225600000}',
        '{"bytes":"1500","src_addr":"192.0.2.1","time_received_ns":"1767225600000000"}',
        '{"bytes":1.5e3,"src_addr":"192.0.2.1","time_received_ns":1.7672256e18}',
        '{"bytes":1500.0,"src_addr":"192.0.2.1","time_received_ns":"2026-01-01T01:00:00+01:00"}',
        '{"Bytes":1500,"SrcAddr":"192.0.2.1","TimeReceived":1767225600}',
        '\ufeff{"bytes":1500,"src_addr":"192.0.2.1","time_received_ns":0,'
        '"time_flow_end_ns":1767225600000000000}',
    ],
)
def test_the_same_flow_written_in_other_ways(text, name):
    usual = flow(bytes=1500)
    rows, rejects = decode([usual, text, text, usual], "@ src_addr bytes", format=name)
    assert (rows, rejects) == ([(MS, "192.0.2.1", 1500)] * 4, [])


def test_goflow2_version_1():
    first = {"TimeReceived": 9**9, "TimeFlowStart": 10**9, "TimeFlowEnd": 10**9 + 2, "Proto": 17}
    flows = [
        json.dumps({**first, "TCPFlags": 2, "SrcAS": 7, "Packets": 3, "SamplingRate": 10}),
        json.dumps({**first, "TcpFlags": 2, "SrcAs": 7, "Packets": 30}),
    ]
    rows, _ = decode(flows, "@ proto tcp_flags src_as packets duration_ms", format="goflow2")
    assert rows == [(9**9 * 1000, "UDP", 2, 7, 30, 2000)] * 2


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (flow(bytes=1)[:-9], "cut off"),
        (flow(bytes=-1), '"bytes" is not a whole number'),
        (flow(bytes=1.5), '"bytes" is not a whole number'),
        (flow(bytes=True), '"bytes" is not a whole number'),
        (flow(src_addr="192.0.2.256"), "\"src_addr\" is not an IP address: '192.0.2.256'"),
        (flow(time_received_ns="yesterday"), "neither an epoch time nor an ISO 8601 date"),
        (flow(time_received_ns=0), "no time"),
        (flow(x=1).replace(": 1}", ": 01}"), "not valid JSON"),
        ("17", "not a JSON object"),
        (pmacct(), 'set the stream\'s format = "pmacct"'),
        ('{"bytes": 5, "user": "a"}', 'format = "json"'),
    ],
)
def test_a_bad_record_is_named_and_loses_only_itself(text, cause):
    messages = [flow(bytes=1), text, b"", flow(bytes=2)]
    rows, rejects = decode(messages, "bytes src_addr", format="goflow2")
    assert [size for size, _ in rows] == [1, 2]
    ((index, reason),) = rejects
    assert index == 1
    assert cause in reason


def test_pmacct_markers_and_several_objects_in_a_message():
    good = [pmacct(bytes=size, stamp_inserted="2026-01-01 00:00:00") for size in range(1, 50)]
    messages = [
        '{"event_type": "purge_init", "writer_id": "kafka/1"}',
        "\n".join(good) + "\n",
        "\n".join([good[0], good[1][:30], pmacct(bytes="x"), good[2]]),
        "".join(good[:2]) + '{"event_type": "purge_close", "purged_entries": 2, "duration": 0}',
    ]
    rows, rejects = decode(messages, "bytes", format="pmacct")
    assert rows == [*range(1, 50), 1, 3, 1, 2]
    assert [index for index, _ in rejects] == [2, 2]


@pytest.mark.parametrize(
    "times",
    [
        {"timestamp_arrival": "2026-01-01 01:00:00.000000", "timestamp_end": "2020-01-01 00:00:00"},
        {"timestamp_end": "1767225600.000000", "stamp_updated": "5"},
        {"timestamp_end": "0000-00-00 00:00:00.000000", "stamp_updated": "1767225600"},
        {"timestamp_end": "1970-01-01 01:00:00.000000", "timestamp_start": "2026-01-01T00:00:00Z"},
        {"timestamp_start": "2025-12-31T19:00:00-05:00", "stamp_inserted": "5"},
        {"timestamp_end": "0.000000", "stamp_inserted": "2026-01-01 01:00:00"},
    ],
)
def test_pmacct_times(times):
    assert decode([pmacct(**times)], "@", format="pmacct", timezone="Europe/Prague") == ([MS], [])


def test_kafkas_timestamp_is_the_last_resort_unless_it_is_0():
    messages = [pmacct(timestamp_end="0000-00-00 00:00:00.000000")] * 3
    rows, rejects = decode(messages, "@", stamps=[MS, 0, -1], format="pmacct")
    assert (rows, [index for index, _ in rejects]) == ([MS], [1, 2])
    keys = {"format": "pmacct", "default_time": "2026-01-01T00:00:01Z"}
    assert decode(messages, "@", stamps=[MS, 0, -1], **keys) == ([MS, MS + 1000, MS + 1000], [])


def test_the_hour_that_comes_twice_is_told_apart_by_kafkas_timestamp():
    first_ms = 1_792_888_200_000  # 2026-10-25T00:30:00Z
    messages = [pmacct(timestamp_end="2026-10-25 02:30:00")] * 2
    stamps = [first_ms + 60_000, first_ms + 3_660_000]
    rows, _ = decode(messages, "@", stamps, format="pmacct", timezone="Europe/Prague")
    assert rows == [first_ms, first_ms + 3_600_000]


def test_far_future_times_pass_through_without_overflow():
    flows = [flow(time_received_ns=ns) for ns in (5008454549467889664, 2**64 - 1)]
    assert decode(flows, "@")[0] == [5008454549467, 18446744073709]


def test_nfdump_json():
    times = {"first": "2026-01-01T00:00:00.000", "last": "2026-01-01T00:00:01.500"}
    records = [
        {**times, "src6_addr": "2001:db8::1", "in_bytes": 9, "proto": 58, "sampled": 1},
        {**times, "src4_addr": "10.0.0.1", "in_bytes": 7, "proto": 6, "src_port": 80},
    ]
    rows, _ = decode(map(json.dumps, records), "@ src_addr bytes src_port duration_ms")
    assert rows == [(MS + 1500, "2001:db8::1", 9, 0, 1500), (MS + 1500, "10.0.0.1", 7, 80, 1500)]


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"default_sampling_rate": 0}, "default_sampling_rate"),
        ({"override_sampling_rate": {"10.0.0.1/8": 2}}, "10.0.0.1/8"),
        ({"encoding": "klingon"}, "unknown encoding"),
        ({"format": "goflow"}, 'Did you mean "goflow2"'),
        ({"format": "json"}, 'need "time"'),
        ({"format": "csv", "time": "t", "columns": ["a"]}, 'no column "t"'),
    ],
)
def test_streams_that_cannot_work(keys, cause):
    with pytest.raises(ConfigError, match=cause):
        source(**keys)


def test_a_collectors_name_for_a_field_leads_to_ours():
    with pytest.raises(ConfigError, match='Did you mean "dst_addr"'):
        source(format="pmacct").check_field("ip_dst")
