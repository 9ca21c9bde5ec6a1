from ipaddress import ip_address

import numpy as np
import pytest

from consumers.core.errors import InputError
from consumers.demo import protobuf_flows
from consumers.flows.collectors.dialects import FIELDS
from consumers.flows.collectors.protobuf.syntax import flow_type
from consumers.formats.scan import cutting
from sketches.extension import byte_view
from tests.fuzz.inputs import varint
from tests.support import traffic
from tests.support.decoding import decode, read

MS = 1_767_225_600_000
FRAMINGS = {
    "prefixed": lambda body: varint(len(body)) + body,
    "prefixed lines": lambda body: varint(len(body)) + body + b"\n",
    "bare": lambda body: body,
    "bare lines": lambda body: body + b"\n",
}


def record(src="10.10.10.10", size=None, **fields):
    """Made by the protobuf library, and padded to `size` with a field that is not read."""
    fields = {"time_received_ns": MS * 10**6, "bytes": 10, **fields}
    body = b"\x08\x04" + flow_type()(src_addr=ip_address(src).packed, **fields).SerializeToString()
    padding = size - len(body) - 2 if size else 0
    return body + (b"\x62" + varint(padding) + b"\n" * padding if size else b"")


@pytest.fixture(params=["goflow2-protobuf", "auto"])
def name(request):
    return request.param


@pytest.mark.parametrize("framing", FRAMINGS)
def test_every_length_and_10_x_addresses_on_kafka_and_in_files(framing, name, tmp_path):
    sizes = [123, *range(30, 150)]
    bodies = [record(f"10.0.10.{size}", size, sampling_rate=10) for size in sizes]
    assert len(bodies[0]) == ord("{")
    messages = list(map(FRAMINGS[framing], bodies))
    (tmp_path / "flows").write_bytes(b"".join(messages))
    expected = [(MS, f"10.0.10.{size}", 100) for size in sizes], []
    assert decode(messages, "@ src_addr bytes", format=name) == expected
    assert read(tmp_path / "flows", "@ src_addr bytes", format=name) == expected


def test_every_field_is_that_of_the_json():
    flows, fields = traffic.flows(2000, 60), " ".join(["@", *FIELDS])
    rows, rejects = decode(protobuf_flows.encode(flows), fields)
    assert (rows, rejects) == decode(flows.to_json(), fields)
    assert [row[0] for row in rows] == flows.time_ms.tolist()


def test_version_1_times_and_version_2_ip_flags():
    old = record(
        time_received_ns=0, time_received=10**9, time_flow_start=10**9 - 9, time_flow_end=10**9
    )
    new = record(time_flow_start=2, time_flow_end_ns=MS * 10**6)
    assert decode([old, new], "@ duration_ms")[0] == [(10**12, 9000), (MS, 0)]


def test_a_mapped_address_and_several_records_in_a_message(name):
    message = b"".join(map(FRAMINGS["prefixed"], (record("::ffff:192.0.2.1"), record("192.0.2.1"))))
    assert decode([message, b""], "src_addr", format=name) == (["192.0.2.1"] * 2, [])


def test_a_cut_off_file_keeps_its_whole_records(tmp_path):
    (tmp_path / "flows").write_bytes((FRAMINGS["prefixed lines"](record()) * 3)[:-3])
    rows, ((number, reason),) = read(tmp_path / "flows", "bytes")
    assert (rows, number) == ([10, 10], 3)
    assert "cut off" in reason


def test_a_file_that_loses_its_framing_says_where(tmp_path):
    whole = FRAMINGS["prefixed lines"](record())
    (tmp_path / "flows").write_bytes(whole * 2 + whole[:9] + whole * 2)
    with pytest.raises(InputError, match="record 3: the length prefix is wrong"):
        read(tmp_path / "flows", "bytes")


@pytest.mark.parametrize("layout", [cutting.PREFIXED, cutting.PREFIXED_LINES, cutting.BARE])
def test_cutting_moves_on_whatever_a_record_starts_with(layout):
    """Such as 8A 00, a padded varint whose value is that of a newline."""
    out = np.empty((3, 8), np.int64)
    for start in range(2**16):
        data = byte_view(start.to_bytes(2, "big") + b"\x00\x01")
        assert cutting.cut_protobuf(data, 0, 1, True, layout, out)[0] <= len(data), hex(start)


def test_the_wrong_format_names_the_right_one(tmp_path):
    binary, text = FRAMINGS["prefixed"](record(size=123)), traffic.flows(1, 1).to_json()[0]
    for message, wrong, right in (
        (binary, "goflow2", "goflow2-protobuf"),
        (text, "goflow2-protobuf", "goflow2"),
    ):
        rows, ((_, reason),) = decode([message], "bytes", format=wrong)
        assert not rows
        assert f'format = "{right}"' in reason
        (tmp_path / "flows").write_bytes(message)
        with pytest.raises(InputError, match=f'format = "{right}"'):
            read(tmp_path / "flows", "bytes", format=wrong)


def test_json_and_protobuf_may_share_a_topic():
    flows = traffic.flows(6, 1)
    mixed = [*flows.to_json()[:2], *protobuf_flows.encode(flows)[2:5], flows.to_json()[5]]
    assert decode(mixed, "bytes") == (flows.size.tolist(), [])
