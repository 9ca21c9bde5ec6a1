import json
from ipaddress import ip_network

import numpy as np
import pytest

from consumers.demo import floods
from consumers.demo.packets.filtering import dropped_share
from consumers.demo.packets.router import RouterModel
from consumers.demo.packets.streams import NEVER_REPEAT, PacketKind, PacketStream, later_fragments
from consumers.demo.packets.tables import TCP, UDP, to_json, together

SYN = PacketKind(1, TCP, (40, 40), flags=2)
DNS = [PacketKind(1, UDP, (1500, 1500), (53,)), later_fragments(3, (500, 500))]
SFLOW, NETFLOW = RouterModel(), RouterModel(active_s=5)


def packets(kinds=(SYN,), sources=20, conversations=1, *, to="192.0.2.0/24", seed=0, **options):
    stream, rng = PacketStream("", kinds, sources, conversations), np.random.default_rng(seed)
    return stream.packets(rng, ip_network(to), options.pop("pps", 400), (0, 10), **options)


def distinct(table, *names):
    return set(zip(*(table[name].tolist() for name in names), strict=True))


def exported(router, table):
    return [json.loads(line) for line in to_json(router.export(table))]


@pytest.mark.parametrize("to", ["192.0.2.0/24", "2001:db8::/48"])
def test_conversations_last_from_one_draw_to_the_next(to):
    ends = "src_low", "src_port", "dst_high", "dst_low", "dst_port"
    first, second = (distinct(packets(conversations=3, to=to, seed=n), *ends) for n in (0, 1))
    assert first == second and len(first) == 60


def test_a_pool_can_change_its_ports_with_each_packet():
    table = packets(conversations=0)
    assert len(distinct(table, "src_low")) == 20
    assert len(distinct(table, "src_low", "src_port", "dst_port")) == len(table["bytes"])


@pytest.mark.parametrize("to", ["192.0.2.1", "2001:db8::1"])
def test_forged_sources_never_repeat(to):
    table = packets(sources=NEVER_REPEAT, to=to, pps=20_000)
    assert len(np.unique(table["src_low"])) == len(table["bytes"]) > 190_000


@pytest.mark.parametrize("router", [SFLOW, NETFLOW])
def test_a_router_may_export_only_what_comes_in(router):
    incoming, outgoing = packets(), packets(is_reply=True, seed=1)
    both = together(incoming, outgoing)
    assert router.export(both)["packets"].sum() == len(both["bytes"])
    assert router._replace(incoming_only=True).export(both)["packets"].sum() == len(
        incoming["bytes"]
    )
    assert not exported(router._replace(incoming_only=True), outgoing)


def test_sflow_gives_the_sizes_of_frames_and_netflow_of_packets():
    table = packets([SYN, DNS[0]])
    assert {record["bytes"] for record in exported(SFLOW, table)} == {64, 1518}
    assert NETFLOW.export(table)["bytes"].sum() == table["bytes"].sum()


def test_only_sflow_has_offsets_and_false_ports_for_later_fragments():
    table = packets(DNS[1:])
    samples = exported(SFLOW, table)
    assert all(record["fragment_offset"] > 0 for record in samples)
    assert len({record["src_port"] for record in samples}) > len(samples) * 0.9
    assert distinct(NETFLOW.export(table), "src_port", "dst_port", "fragment_offset") == {(0, 0, 0)}


def test_netflow_may_lack_durations_or_start_early():
    def durations_ms(**faults):
        records = exported(NETFLOW._replace(**faults), packets())
        return np.array([r["time_flow_end_ns"] - r["time_flow_start_ns"] for r in records]) // 10**6

    assert 4000 < durations_ms().max() < 5000
    assert not durations_ms(has_durations=False).any()
    assert (durations_ms(starts_early=True) == durations_ms() + 2**32).all()


def test_two_routers_each_sample_and_export_the_same_packets():
    table, rng, seen = packets(pps=4000), np.random.default_rng(0), []
    for router in RouterModel(4), RouterModel(8, number=2):
        records = exported(router, router.sample(rng, table))
        assert {record["sampler_address"] for record in records} == {f"198.18.0.{router.number}"}
        seen.append(sum(record["packets"] * record["sampling_rate"] for record in records))
    assert seen == pytest.approx([40_000, 40_000], rel=0.05)


def test_packets_at_another_rate_are_refused():
    with pytest.raises(ValueError, match="1 in 4"):
        RouterModel(4).export(packets())
    with pytest.raises(ValueError, match="at most 4"):
        RouterModel(4).sample(np.random.default_rng(0), packets(sampling=8))


def test_a_filter_is_tried_on_true_packets():
    table = packets(DNS)
    assert dropped_share(table, "src_port = 53") == pytest.approx(0.25, abs=0.03)
    assert dropped_share(table, "src_port = 53", of="bytes") == pytest.approx(0.5, abs=0.04)
    assert dropped_share(table, "src_port = 53", "fragment_offset > 0") == 1
    assert dropped_share(packets(), "packet_size = 40 and dst_addr in 192.0.2.0/24") == 1
    assert dropped_share(packets(), "packet_size = 64") == 0
    with pytest.raises(ValueError, match='no field "out_if"'):
        dropped_share(table, "out_if = 1")


@pytest.mark.parametrize(
    ("flood", "pps"), [(floods.ntp_amplification, 507_000), (floods.syn_flood, 600_000)]
)
def test_the_demos_floods_have_their_rates_within_their_span(flood, pps):
    flows = flood(np.random.default_rng(0), 10_000, (5000, 7000))
    assert flows.details()["packets"].sum() == pytest.approx(2 * pps, rel=0.03)
    assert 5000 <= flows.time_ms.min() <= flows.time_ms.max() < 7000
    assert not flood(np.random.default_rng(0), 0, (5000, 7000)).to_json()
