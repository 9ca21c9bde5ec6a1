"""Floods that look ordinary, and ordinary traffic that looks like a flood."""

import numpy as np
import pytest

from consumers.demo.packets.streams import NEVER_REPEAT, later_fragments
from consumers.demo.packets.tables import GRE, ICMP, TCP, UDP, together
from sketches.extension import IPV4_MAPPED
from tests.support.attacks import (
    ACK,
    ALWAYS,
    BEFORE,
    DURING,
    FIN,
    HOST,
    NETFLOW,
    NETWORKS,
    PSH,
    RST,
    SFLOW,
    SYN,
    Watched,
    kind,
    ntp,
    packets,
    web,
)

FORGED = NEVER_REPEAT
ROUTERS = {"sFlow": SFLOW, "NetFlow": NETFLOW}
# Each can be dropped while the victim's web service is spared.
FLOODS = {
    "from port 443": lambda: packets(kind(UDP, (1230, 1290), 443, 80), 3000, 2e5),
    "from three servers": lambda: packets(kind(UDP, (900, 1400)), 3, 3e5),
    "small DNS answers": lambda: packets(kind(UDP, (280, 460), 53, 8080), 9000, 4e5),
    "a botnet's ACKs with data": lambda: packets(kind(TCP, 600, flags=ACK), 15_000, 4e5),
    "PSH with no data": lambda: packets(kind(TCP, 40, dst=443, flags=ACK | PSH), FORGED, 8e5),
    "SYN with no options": lambda: packets(kind(TCP, 40, dst=443, flags=SYN), FORGED, 8e5),
    "every flag": lambda: packets(kind(TCP, 60, dst=443, flags=63), 500, 3e5),
    "SYN-ACK": lambda: packets(kind(TCP, 44, (80, 443), flags=SYN | ACK), 5000, 8e5),
    "reflection to port 0": lambda: packets(kind(UDP, (900, 1400), 389, 0), 700, 2e5),
    "block pages": lambda: packets(kind(TCP, (400, 1400), 80, 443, ACK | PSH), 6000, 3e5),
    "protocol 0": lambda: packets(kind(0, 900), FORGED, 2e5),
    "random UDP": lambda: packets(kind(UDP, (80, 1400)), FORGED, 3e5),
    "a botnet on open sockets": lambda: packets(kind(UDP, 540, dst=7777), 90, 3e5, lasting=1),
    "GRE": lambda: packets(kind(GRE, (560, 600)), 400, 3e5),
    "large pings": lambda: packets(kind(ICMP, 1400), 5, 1e5),
    "fragments alone": lambda: packets(later_fragments(1, (900, 1500)), 300, 2e5),
    "DNS in fragments": lambda: packets(
        [kind(UDP, 1500, 53, 22), later_fragments(1.5, (700, 1500))], 200, 2e5
    ),
    "an unknown reflector": lambda: packets(kind(UDP, (700, 820), 41_794, 5000), 150, 2e5),
}
VIDEO = [kind(UDP, (1000, 1200), share=3), kind(UDP, (90, 320))]


def on_ports(kinds, src=None, dst=None):
    ports = {name: (port,) for name, port in (("src_ports", src), ("dst_ports", dst)) if port}
    return [each._replace(**ports) for each in kinds]


# Each gives its packets at a rate, in a span of seconds.
WORKLOADS = {
    "meetings": lambda n, span: packets(on_ports(VIDEO, src=19_305), 30, 6e4 * n, span, lasting=8),
    "a video bridge": lambda n, span: packets(
        on_ports(VIDEO, dst=9000), 500, 7e4 * n, span, lasting=1
    ),
    "cameras": lambda n, span: packets(
        [kind(UDP, 1420, share=6), kind(UDP, (200, 900))], 200, 4e4 * n, span, lasting=1
    ),
    "calls": lambda n, span: packets(kind(UDP, 200), 2500, 12e4 * n, span, lasting=1),
    "a VPN": lambda n, span: packets(
        kind(UDP, (100, 1400), dst=8443), 4000, 1e5 * n, span, lasting=1
    ),
    "tunnels of full packets": lambda n, span: packets(
        kind(UDP, 1400, dst=6081), 40, 3e4 * n, span, lasting=1
    ),
    "a resolver": lambda n, span: packets(
        [kind(UDP, (80, 400), 53, share=2), kind(UDP, (520, 1232), 53)], 15_000, 6e4 * n, span
    ),
    "a name server": lambda n, span: packets(kind(UDP, (60, 110), dst=53), 40_000, 15e4 * n, span),
    "a time server": lambda n, span: packets(kind(UDP, 76, dst=123), 3_000_000, 2e5 * n, span),
    "QUIC downloads": lambda n, span: packets(kind(UDP, 1278, 443), 900, 1e5 * n, span, lasting=40),
    "a crowd": lambda n, span: web(3e5 * n, span),
    "retries": lambda n, span: packets(
        [kind(TCP, size, dst=5223, flags=SYN) for size in (52, 60, 64)], 200_000, 7e4 * n, span
    ),
    "pings that it sent": lambda n, span: packets(kind(ICMP, 84), 400_000, 6e4 * n, span),
    "a tunnel in fragments": lambda n, span: packets(
        [kind(UDP, 1500, 4789, 4789), later_fragments(1, (60, 100))], 3, 1e5 * n, span, lasting=1
    ),
}
BEGINNINGS = {
    "tenfold": lambda load: [load(0.1, BEFORE), load(1, DURING)],
    "from nothing": lambda load: [load(1, DURING)],
    "before the monitor": lambda load: [load(1, ALWAYS)],
}


@pytest.mark.parametrize("router", ROUTERS)
@pytest.mark.parametrize("name", FLOODS)
def test_a_flood_is_an_attack_and_is_dropped_alone(name, router):
    flood, own = FLOODS[name](), web()
    run = Watched(flood, own, router=ROUTERS[router])
    assert run.victims == {HOST} and run.last.sure and run.last.reasons
    assert run.drops(flood) >= 0.95 and run.ever_drops(own) == 0


@pytest.mark.parametrize("beginning", BEGINNINGS)
@pytest.mark.parametrize("router", ROUTERS)
@pytest.mark.parametrize("name", WORKLOADS)
def test_ordinary_traffic_seen_one_way_is_at_most_a_surge(name, router, beginning):
    run = Watched(*BEGINNINGS[beginning](WORKLOADS[name]), router=ROUTERS[router])
    assert not run.attacks
    if beginning == "before the monitor":
        assert not run.surges
    else:
        assert {alert.key["victim"] for alert in run.surges} == {HOST}
        assert not any(v.separable or a.sure for a in run.surges for v in a.vectors)
        assert all(alert.severity == "warning" and alert.reasons for alert in run.surges)


@pytest.mark.parametrize(("above", "severity"), [("300 Mbps", "critical"), ("1 Mpps", "warning")])
def test_a_surge_pages_only_above_the_users_rate(above, severity):
    run = Watched(WORKLOADS["a VPN"](1, DURING), keys=f'page_surges_above = "{above}"\n')
    assert run.surges[-1].severity == severity


def test_a_surge_is_judged_again_as_samples_come():
    run = Watched(packets(kind(UDP, (300, 450), dst=7000), FORGED, 1e5))
    story = [(alert.alert, alert.state) for alert in run.alerts]
    assert story[0] == ("surge", "firing")
    assert story[story.index(("surge", "resolved")) + 1] == ("attack", "firing")


def test_without_a_past_only_plainly_hostile_packets_get_a_rule():
    vague = Watched(packets(kind(UDP, 700, dst=7000), FORGED, 2e5)).last
    assert not (vague.sure or vague.vectors[0].separable or vague.vectors[0].collateral_known)
    plain = Watched(ntp()).last
    assert plain.sure and plain.vectors[0].separable and not plain.vectors[0].collateral_known


def test_only_its_size_tells_junk_from_the_players():
    players = packets(kind(UDP, (60, 220), dst=28_015), 800, 6e4, ALWAYS, lasting=1)
    junk = packets(kind(UDP, (1100, 1400), dst=28_015), FORGED, 1e5)
    run = Watched(players, junk)
    assert run.drops(junk) > 0.95 and run.ever_drops(players) == 0


def test_a_crowd_is_unlike_a_past_of_a_few_tunnels():
    tunnels = packets(kind(GRE, (80, 1500)), 2, 1.2e4, (0, 260), lasting=1)
    flood = packets(kind(GRE, 560), 9000, 6e5, (200, 260))
    assert Watched(tunnels, flood, router=NETFLOW, seconds=260).victims == {HOST}


def test_a_few_small_answers_in_the_past_do_not_explain_large_ones():
    lookups = packets(kind(UDP, (80, 200), 53), 20, 800, (0, 100))
    flood = packets(kind(UDP, (1180, 1500), 53, 46_062), 50, 2.5e4, (50, 100))
    assert Watched(lookups, flood, seconds=100).victims == {HOST}


def test_records_that_are_all_alike_are_one_size_even_with_an_odd_mean():
    records = SFLOW.export(packets(kind(UDP, 1000, dst=7000), FORGED, 8e6, (130, 131)))
    records["is_sflow"][:], records["sampling_rate"][:] = 0, 1
    records["packets"][:], records["bytes"][:] = 510, 600_000
    assert Watched(records=[records]).victims == {HOST}


def test_a_few_long_transfers_do_not_hide_a_flood_beside_them():
    transfers = packets(kind(UDP, (900, 1500)), 2, 4e4, lasting=1)
    assert Watched(transfers, packets(kind(UDP, (900, 1500)), 200, 2e5)).victims == {HOST}


def test_hundreds_of_tunnels_with_one_mean_size_are_a_flood():
    flood = packets(kind(GRE, (630, 770)), 200, 4e5, (130, 134), sampling=64)
    assert Watched(flood, router=NETFLOW._replace(sampling=64), seconds=20).victims == {HOST}


def test_a_backup_in_many_short_connections_is_no_flood():
    records = SFLOW.export(packets(kind(TCP, 1180, dst=443, flags=ACK | PSH), 1, 4e5))
    records["is_sflow"][:], records["sampling_rate"][:], records["duration_ms"][:] = 0, 1, 500
    records["packets"][:] = np.random.default_rng(0).integers(100, 300, len(records["bytes"]))
    records["bytes"] = records["packets"] * 1180 - 7
    assert not Watched(web(), records=[records]).attacks


def test_what_the_victim_asked_for_is_no_attack():
    answers = kind(UDP, (90, 1400), 161)
    queries = packets(kind(UDP, 90, 161), 5000, 5e4, is_reply=True)
    assert not Watched(packets(answers, 5000, 5e4), queries).attacks
    assert Watched(packets(answers, 5000, 5e4)).victims == {HOST}


def test_one_of_our_hosts_can_flood_outward():
    flood = packets(kind(UDP, 1300), 1, 2e5, to="203.0.113.9")
    flood["src_low"][:] = ntp()["dst_low"][0]
    last = Watched(flood, keys=NETWORKS).last
    assert (last.key["victim"], last.direction, last.network) == ("203.0.113.9", "outgoing", "acme")
    assert f"src_addr = {HOST}" in last.vectors[0].filter


def test_sources_that_cannot_exist_give_a_flood_away():
    flood = packets(kind(UDP, (60, 110), dst=53), FORGED, 2e5)
    assert not Watched(flood).attacks
    flood["src_low"] = IPV4_MAPPED | np.random.default_rng(0).integers(
        2**32, size=len(flood["src_low"]), dtype="u8"
    )
    assert "cannot send" in Watched(flood).last.reasons[0]


def test_syns_of_real_sizes_are_a_flood_if_the_service_is_up_and_they_lead_nowhere():
    flood = packets([kind(TCP, size, dst=443, flags=SYN) for size in (52, 60, 64)], FORGED, 5e5)
    last = Watched(flood, web()).last
    assert not last.vectors[0].separable
    assert "It would block new connections of TCP to port 443" in last.vectors[0].harms


@pytest.mark.parametrize("flags", [SYN, SYN | FIN])
def test_whole_connections_without_ack_as_aws_logs_them_are_no_syn_flood(flags):
    records = NETFLOW.export(packets(kind(TCP, 1500, dst=443, flags=flags), 60, 2e5, lasting=1))
    records = together(
        records | {"packets": records["packets"] + 3, "bytes": records["bytes"] + 4500}
    )
    assert not Watched(records=[records]).attacks


def test_resets_are_no_answer_to_a_flood():
    flood = packets(kind(TCP, 44, 443, flags=SYN | ACK), 5000, 3e5)
    resets = packets(kind(TCP, 40, 443, flags=RST), 5000, 3e5, is_reply=True)
    assert HOST in Watched(flood, resets).victims
