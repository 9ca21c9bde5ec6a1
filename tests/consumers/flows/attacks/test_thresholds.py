"""Each threshold has a case that it decides, and that fails when it is badly wrong."""

import pytest

from consumers.demo.packets.router import RouterModel
from consumers.demo.packets.streams import NEVER_REPEAT
from consumers.demo.packets.tables import GRE, ICMP, TCP, UDP
from consumers.flows.attacks.thresholds import Limits
from tests.consumers.flows.attacks import test_filters as filters
from tests.consumers.flows.attacks import test_incidents as incidents
from tests.consumers.flows.attacks import test_verdicts as verdicts
from tests.support.attacks import (
    ACK,
    ALWAYS,
    BEFORE,
    HOST,
    NETFLOW,
    PSH,
    Watched,
    kind,
    ntp,
    packets,
    web,
)

SUBNET = "192.0.2.0/24"


def test_a_wild_record_does_not_lift_a_trickle_to_the_floor():
    assert not Watched(ntp(15_000), records=[incidents.wild(150, 10**8)]).alerts


def test_a_few_unequal_flows_are_not_taken_for_wild():
    reflected = kind(UDP, 1400, 389, 80)
    flows = [packets(reflected, n, 1e5 * n, (60, 190), seed=n) for n in (1, 2, 3)]
    flows[2]["src_low"][:] = flows[2]["src_low"][0]
    flows[1]["src_low"][:] = flows[1]["src_low"][0]
    run = Watched(*flows, router=NETFLOW)
    assert run.attacks[0].pps == pytest.approx(6e5, rel=0.15)


def test_a_handful_of_flows_are_no_known_past():
    assert not Watched(ntp(), web(200)).last.vectors[0].collateral_known


def test_each_of_several_unknown_reflectors_is_a_vector():
    ports = {41_794, 42_001, 43_777, 45_500}
    floods = [packets(kind(UDP, (700, 820), port), 150, 1e5, seed=port) for port in ports]
    assert {vector.source_port for vector in Watched(*floods).last.vectors} == ports


def test_vectors_of_two_fifths_of_the_floor_add_up():
    thirds = [packets(kind(UDP, 1400, port), 500, 3600, sampling=256) for port in (19, 389, 1900)]
    assert Watched(*thirds, router=RouterModel(256)).victims == {HOST}


def test_a_flood_that_sinks_far_below_the_floor_ends():
    both = ntp(6e4, sampling=512), ntp(6000, (190, 450), sampling=512)
    assert Watched(*both, router=RouterModel(512), seconds=450).last.state == "resolved"


def test_a_vector_of_a_tenth_gets_its_filter():
    assert len(Watched(ntp(), packets(kind(UDP, 468, 389), 500, 5e4)).last.vectors) == 2


def test_thirty_hosts_that_are_hit_alike_are_one_victim():
    assert Watched(ntp(2e6, to="192.0.2.64/27")).victims == {SUBNET}


def test_a_host_at_twelve_times_its_neighbours_is_its_own_victim():
    assert Watched(ntp(1e6, to="192.0.2.64/27"), ntp(4e5)).victims == {SUBNET, HOST}


def test_a_little_spill_does_not_widen_the_victim():
    assert SUBNET in Watched(ntp(1e5, to=SUBNET), ntp(1.4e4, to="192.0.3.0/24")).victims


@pytest.mark.parametrize(("times", "is_attack"), [(30, False), (400, True)])
def test_a_past_explains_only_so_much_growth(times, is_attack):
    pings = kind(ICMP, (100, 400))
    run = Watched(packets(pings, 20, 4e5 / times, BEFORE), packets(pings, 20, 4e5), web())
    assert bool(run.attacks) == is_attack


def test_a_hundred_thousand_lasting_conversations_are_ordinary():
    vpn = packets(kind(UDP, (100, 800), dst=8443), 100_000, 8e5, lasting=1)
    assert not Watched(vpn).attacks


def test_a_proxy_with_thousands_of_lasting_conversations_is_ordinary():
    proxies = packets(kind(UDP, (100, 800), dst=8443), 3, 4e5, lasting=4000)
    assert not Watched(proxies).attacks


@pytest.mark.parametrize(("sources", "is_attack"), [(300, False), (4000, True)])
def test_a_site_has_hundreds_of_tunnels_but_not_thousands(sources, is_attack):
    assert bool(Watched(packets(kind(GRE, (80, 1500)), sources, 5e5)).attacks) == is_attack


def test_a_dozen_sources_that_flood_a_prefix_are_no_scanners():
    assert Watched(incidents.syn(sources=12, to=SUBNET)).victims == {SUBNET}


def test_a_few_queries_do_not_explain_many_answers():
    queries = packets(kind(UDP, 90, 161), 5000, 1e4, is_reply=True)
    assert Watched(packets(kind(UDP, (90, 1400), 161), 5000, 2e5), queries).victims == {HOST}


def test_short_connections_that_mostly_acknowledge_are_real():
    bare = kind(TCP, 40, dst=443, flags=ACK, share=9)
    requests = kind(TCP, (200, 900), dst=443, flags=ACK | PSH)
    assert not Watched(packets([bare, requests], 900_000, 6e5)).attacks


def test_a_filter_covers_a_second_port_with_a_twentieth_of_the_flood():
    kinds = [kind(UDP, 468, 123, 80, share=13), kind(UDP, 468, 123, 8080)]
    flood = packets(kinds, 4000, 5e5)
    assert Watched(flood, web()).drops(flood) > 0.98


def test_a_third_of_a_small_service_is_too_much():
    kinds = [kind(UDP, (80, 400), dst=7000, share=2), kind(UDP, (1300, 1400), dst=7000)]
    downloads = packets(kind(TCP, 1500, 443, flags=ACK), 50, 4e5, ALWAYS, lasting=1)
    own, flood = packets(kinds, 40, 4000, ALWAYS, lasting=1), packets(kinds[1], NEVER_REPEAT, 9e5)
    (vector,) = Watched(flood, own, downloads).last.vectors
    assert vector.collateral_share < 0.01 and not vector.separable


ORDINARY = verdicts.test_ordinary_traffic_seen_one_way_is_at_most_a_surge
FLOOD = verdicts.test_a_flood_is_an_attack_and_is_dropped_alone
PROBE = filters.test_a_brief_probe_of_any_kind_is_no_collateral
LITTLE = filters.test_a_little_of_a_large_service_is_too_much
SPARED = filters.test_a_small_service_is_spared_by_its_port
CLIMB = filters.test_a_slow_climb_does_not_become_the_past
SECONDS = incidents.test_a_flood_of_seconds_is_found_with_no_past
VPN = verdicts.test_a_surge_pages_only_above_the_users_rate, "300 Mbps", "critical"
# A threshold, a wrong value, and a test that then fails, with its arguments.
WRONG = [
    ("evidence_s", 6, filters.test_what_every_host_needs_is_spared_though_none_of_it_was_sampled),
    ("evidence_s", 600, filters.test_a_service_that_is_a_sliver_of_the_bytes_still_counts),
    ("least_samples", 2, FLOOD, "an unknown reflector", "NetFlow"),
    ("least_samples", 200, incidents.test_vectors_add_up_to_the_floor_and_a_sliver_is_left_out),
    ("least_records", 1, incidents.test_one_wild_record_makes_no_alert_and_hides_no_flood, 10**4),
    ("least_records", 30, SPARED),
    ("wild_times", 1, test_a_few_unequal_flows_are_not_taken_for_wild),
    ("wild_times", 40, test_a_wild_record_does_not_lift_a_trickle_to_the_floor),
    ("times_usual", 1, ORDINARY, "meetings", "NetFlow", "before the monitor"),
    ("times_usual", 25, CLIMB),
    ("known_past_s", 6, ORDINARY, "tunnels of full packets", "NetFlow", "before the monitor"),
    ("known_past_s", 600, PROBE),
    ("known_past_rows", 1, test_a_handful_of_flows_are_no_known_past),
    ("known_past_rows", 120, PROBE),
    ("port_share", 0.4, test_each_of_several_unknown_reflectors_is_a_vector),
    ("floor_part", 1.5, test_vectors_of_two_fifths_of_the_floor_add_up),
    ("going_on", 0.05, test_a_flood_that_sinks_far_below_the_floor_ends),
    ("going_on", 1.5, CLIMB),
    ("least_share", 0.002, incidents.test_vectors_add_up_to_the_floor_and_a_sliver_is_left_out),
    ("least_share", 0.2, test_a_vector_of_a_tenth_gets_its_filter),
    ("carpet_hosts", 1, test_a_host_at_twelve_times_its_neighbours_is_its_own_victim),
    ("carpet_hosts", 80, test_thirty_hosts_that_are_hit_alike_are_one_victim),
    ("stands_out", 1, test_thirty_hosts_that_are_hit_alike_are_one_victim),
    ("stands_out", 50, test_a_host_at_twelve_times_its_neighbours_is_its_own_victim),
    ("even_half", 0.015, test_a_little_spill_does_not_widen_the_victim),
    ("even_half", 0.9, incidents.test_a_prefixs_sources_are_counted_over_all_its_hosts),
    ("unlike_times", 1, SPARED),
    ("unlike_times", 80, verdicts.test_a_crowd_is_unlike_a_past_of_a_few_tunnels),
    ("most_growth", 10, test_a_past_explains_only_so_much_growth, 30, False),
    ("most_growth", 1000, test_a_past_explains_only_so_much_growth, 400, True),
    ("slow_pps", 0.2, PROBE),
    ("slow_pps", 20, *VPN),
    ("suspect_times", 1, LITTLE),
    ("suspect_times", 50, *VPN),
    ("unseen_repeats", 0.4, verdicts.test_a_surge_is_judged_again_as_samples_come),
    ("unseen_repeats", 40, PROBE),
    ("most_conversations", 20_000, test_a_hundred_thousand_lasting_conversations_are_ordinary),
    ("most_ports", 500, test_a_proxy_with_thousands_of_lasting_conversations_is_ordinary),
    ("one_size_share", 0.1, ORDINARY, "meetings", "sFlow", "from nothing"),
    ("one_size_share", 1.5, SECONDS),
    ("size_spread", 15, ORDINARY, "meetings", "sFlow", "from nothing"),
    ("crowd", 30, ORDINARY, "tunnels of full packets", "sFlow", "from nothing"),
    ("crowd", 3000, SECONDS),
    ("vast_crowd", 100, test_a_site_has_hundreds_of_tunnels_but_not_thousands, 300, False),
    ("vast_crowd", 10_000, test_a_site_has_hundreds_of_tunnels_but_not_thousands, 4000, True),
    ("scanners", 0, incidents.test_one_source_can_flood_a_host_but_only_scans_a_prefix),
    ("scanners", 30, test_a_dozen_sources_that_flood_a_prefix_are_no_scanners),
    ("answer_share", 0.02, test_a_few_queries_do_not_explain_many_answers),
    ("answer_share", 0.9, verdicts.test_what_the_victim_asked_for_is_no_attack),
    ("request_share", 0.2, test_short_connections_that_mostly_acknowledge_are_real),
    ("bogon_share", 0.5, verdicts.test_sources_that_cannot_exist_give_a_flood_away),
    ("term_cost", 0.002, LITTLE),
    ("term_cost", 0.2, test_a_filter_covers_a_second_port_with_a_twentieth_of_the_flood),
    ("service_harm", 0.008, LITTLE),
    ("service_harm", 0.8, test_a_third_of_a_small_service_is_too_much),
    ("total_harm", 0.5, LITTLE),
]


@pytest.mark.parametrize("case", WRONG, ids=lambda case: f"{case[0]}={case[1]}")
def test_a_wrong_value_is_noticed(case, monkeypatch):
    name, wrong, test, *arguments = case
    monkeypatch.setattr(Limits, name, wrong)
    with pytest.raises((AssertionError, IndexError, ValueError)):  # The last two: no such alert.
        test(*arguments)


def test_every_threshold_has_a_case():
    assert {case[0] for case in WRONG} == set(Limits.__annotations__)
