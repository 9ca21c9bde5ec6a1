"""Who is named, for how long and how large, on faulty exporters too."""

import logging
from ipaddress import ip_network

import numpy as np
import pytest

from consumers.core.errors import ConfigError
from consumers.core.units import epoch_ms
from consumers.demo.packets import harmless
from consumers.demo.packets.attacks import SHAPES, attack
from consumers.demo.packets.filtering import dropped_share
from consumers.demo.packets.router import RouterModel
from consumers.demo.packets.streams import NEVER_REPEAT
from consumers.demo.packets.tables import START_MS, TCP, UDP, select, together
from consumers.flows.attacks import detector
from tests.support.attacks import (
    ALWAYS,
    DURING,
    HOST,
    NETFLOW,
    NETWORKS,
    SAMPLING,
    SFLOW,
    SYN,
    Watched,
    kind,
    monitor,
    ntp,
    packets,
    web,
)


def syn(pps=5e5, span=DURING, sources=NEVER_REPEAT, **options):
    return packets(kind(TCP, 44, dst=443, flags=SYN), sources, pps, span, **options)


def seconds(text):
    return (epoch_ms(text) - START_MS) / 1000


@pytest.mark.parametrize("shape", SHAPES)
def test_each_shape_is_found_and_filtered(shape):
    number = SHAPES.index(shape)
    victim = (HOST, "2001:db8::5", "198.51.100.0/24")[number % 3]
    router, rng = (SFLOW, RouterModel(SAMPLING, 15, 5))[number % 2], np.random.default_rng(number)
    flood = attack(rng, shape).packets(rng, ip_network(victim), 5e5, (40, 70), SAMPLING)
    run = Watched(flood, router=router, seconds=80, partitions=2)
    assert run.victims == {victim}
    main = select(flood, flood["attack_kind"] == 1)
    assert dropped_share(main, *(vector.filter for vector in run.last.vectors)) >= 0.95


@pytest.mark.parametrize("incoming_only", [False, True])
@pytest.mark.parametrize("name", harmless.EVENTS)
def test_ordinary_traffic_pages_nobody(name, incoming_only):
    for span in (0, 30), (40, 70), DURING:
        event = harmless.EVENTS[name](np.random.default_rng(span[0]), span, SAMPLING)
        router = SFLOW._replace(incoming_only=incoming_only)
        assert not Watched(event, router=router, seconds=span[1] + 10).attacks


def test_a_backlog_is_no_flood_but_the_same_rate_for_real_is():
    scans = syn(1e4, (0, 400), to="198.51.100.9")
    records = SFLOW.export(together(web(1e5, (0, 400), "192.0.2.0/26"), scans))
    is_held = (records["time_ms"] > START_MS + 60_000) & (records["time_ms"] < START_MS + 360_000)
    records["time_ms"][is_held] = START_MS + 361_000
    assert not Watched(records=[records], seconds=0).attacks
    assert Watched(syn(3e5, (60, 70), to="198.51.100.9")).victims == {"198.51.100.9"}


def test_one_source_can_flood_a_host_but_only_scans_a_prefix():
    assert Watched(syn(sources=1), syn(sources=1, to="198.51.0.0/16")).victims == {HOST}


def test_a_flood_of_seconds_is_found_with_no_past():
    (alert,) = Watched(packets(kind(UDP, 1000), 2000, 2.5e5, (0, 3)), seconds=3).alerts
    assert alert.vectors[0].name == "udp_flood" and alert.bps == pytest.approx(2e9, rel=0.25)


@pytest.mark.parametrize(("pps", "found"), [(15_000, False), (40_000, True)])
def test_the_floor_is_100_mbps(pps, found):
    assert bool(Watched(ntp(pps)).alerts) == found


def test_vectors_add_up_to_the_floor_and_a_sliver_is_left_out():
    halves = [packets(kind(UDP, 1000, port), 500, 7500) for port in (19, 389, 1900)]
    assert len(Watched(*halves).last.vectors) == 3
    assert len(Watched(ntp(2e6), halves[0]).last.vectors) == 1


def test_a_flood_that_sinks_below_the_floor_goes_on():
    run = Watched(ntp(6e4), ntp(2e4, (190, 500)), seconds=500)
    assert {alert.state for alert in run.attacks} == {"firing"}


@pytest.mark.parametrize(
    "router",
    [SFLOW, RouterModel(SAMPLING, 15, 15), NETFLOW, NETFLOW._replace(starts_early=True)],
    ids=["sFlow", "15 s", "60 s", "wrapped"],
)
def test_the_end_gives_the_true_peak_and_times(router):
    flood = packets(kind(UDP, 1300, 53, 80), 50, 4e5, (40, 190))
    run = Watched(flood, seconds=480, router=router)
    assert [alert.state for alert in run.attacks].count("resolved") == 1
    end = run.attacks[-1]
    assert end.peak_pps == pytest.approx(4e5, rel=0.15) and end.vectors[0].sources == 50
    assert seconds(end.since) == pytest.approx(40, abs=2) and not end.rates_unsure
    assert end.duration_seconds == pytest.approx(150, abs=5) and not end.end_unknown


def test_it_began_when_its_flows_did_and_not_a_timeout_later():
    assert seconds(Watched(syn(), router=NETFLOW).last.since) == pytest.approx(130, abs=1)


def test_flows_without_durations_give_a_near_rate_that_says_it_is_unsure():
    flood = packets(kind(UDP, 468, 123, 80), 200, 5e5, (130, 330))
    run = Watched(flood, router=NETFLOW._replace(has_durations=False), seconds=600)
    assert run.last.peak_pps == pytest.approx(5e5, rel=0.3)
    assert all(alert.rates_unsure for alert in run.attacks)
    assert "no durations" in run.last.reasons[-1] and "unsure" in run.last.summary


def test_steady_flows_without_durations_are_no_surge():
    tunnels = packets(kind(UDP, 1400, dst=6081), 40, 1e5, (0, 400), lasting=1)
    assert not Watched(tunnels, router=NETFLOW._replace(has_durations=False), seconds=400).alerts


def test_a_flood_that_two_routers_export_may_be_counted_twice():
    second = SFLOW._replace(number=2)
    last = Watched(ntp(), records=[second.export(ntp(seed=1))]).last
    assert last.rates_unsure and "Several routers" in last.reasons[-1]
    assert last.lower < 5e5 * 486 * 8 < last.upper
    assert not Watched(
        ntp(sources=300), records=[second.export(ntp(sources=400))]
    ).last.rates_unsure


def test_a_prefixs_sources_are_counted_over_all_its_hosts():
    last = Watched(ntp(5e4, to="198.51.96.0/20", sources=8000)).last
    assert last.key["victim"] == "198.51.96.0/20"
    assert last.vectors[0].sources == pytest.approx(8000, rel=0.4)


def wild(at_s, packets_):
    record = select(ntp(span=(at_s, at_s + 1)), slice(1))
    return SFLOW.finish(record) | {
        "packets": np.array([packets_]),
        "bytes": np.array([468 * packets_]),
    }


@pytest.mark.parametrize("count", [10**4, 10**8, 10**12])
def test_one_wild_record_makes_no_alert_and_hides_no_flood(count):
    trickle, record = ntp(500, ALWAYS), wild(50, count)
    assert not Watched(trickle, records=[record, record | {"router": np.array([2])}]).alerts
    flood = ntp()
    assert Watched(flood, web(), records=[record]).drops(flood) > 0.95
    assert Watched(flood, records=[wild(150, count)]).last.peak_pps < 6e5


def test_pulses_and_new_vectors_are_one_incident_that_keeps_each_vectors_times():
    pulses = [ntp(span=(at, at + 15)) for at in (40, 140)]
    dns = packets(kind(UDP, 1400, 53), 500, 1e5, (400, 430))
    run = Watched(*pulses, syn(span=(240, 260)), dns, seconds=900)
    assert len({alert.since for alert in run.attacks}) == 1
    assert [alert.revision for alert in run.attacks] == list(range(len(run.attacks)))
    assert [vector.name for vector in run.attacks[0].vectors] == ["ntp_amplification"]
    assert run.last.state == "resolved"
    found = {v.name: [seconds(v.since), seconds(v.until), v.pps / 1e4] for v in run.last.vectors}
    assert found == {
        "ntp_amplification": pytest.approx([40, 155, 50], abs=4),
        "syn_flood": pytest.approx([240, 260, 50], abs=4),
        "dns_amplification": pytest.approx([400, 430, 10], abs=4),
    }


def test_an_attack_does_not_become_its_victims_past():
    run = Watched(ntp(span=(40, 300)), ntp(span=(520, 540)), seconds=550)
    states = [alert.state for alert in run.attacks]
    assert states.count("resolved") == 1 and states[-1] == "firing"


def test_when_its_router_falls_silent_its_end_is_unknown():
    other = SFLOW._replace(number=2).export(web(span=(0, 2400), to="198.51.100.1"))
    run = Watched(ntp(), records=[other])
    silent, end = run.attacks[-2:]
    assert (silent.state, end.state) == ("firing", "resolved")
    assert silent.end_unknown and end.end_unknown and "unknown" in silent.summary


def test_a_prefix_neither_collects_nor_hides_floods_on_its_hosts():
    carpet = ntp(1e6, to="198.51.100.0/22")
    run = Watched(carpet, syn(span=(150, 190), to="198.51.101.7"), ntp())
    assert run.victims == {"198.51.100.0/22", "198.51.101.7", HOST}
    wide = [alert for alert in run.attacks if "/" in alert.key["victim"]]
    assert {vector.name for alert in wide for vector in alert.vectors} == {"ntp_amplification"}
    assert not run.surges


def test_a_few_hosts_of_a_subnet_are_victims_each_and_so_is_one_that_stands_out():
    hosts = {f"198.51.100.{number}" for number in (1, 77, 200)}
    assert Watched(*(ntp(2e5, to=host) for host in hosts)).victims == hosts
    assert Watched(ntp(1e6), ntp(5e5, to="192.0.2.0/24")).victims == {HOST, "192.0.2.0/24"}


@pytest.mark.parametrize(("victim", "pps"), [("203.0.113.9", 2e6), (HOST, 6e4)])
def test_at_the_limit_the_largest_and_our_own_come_first(monkeypatch, caplog, victim, pps):
    monkeypatch.setattr(detector, "MAX_ATTACKS", 5)
    monkeypatch.setattr(detector, "_throttle", detector.Throttle(detector.log))
    small = [ntp(1e5, (100, 190), to=f"198.{number}.0.1") for number in range(20, 27)]
    with caplog.at_level(logging.WARNING):
        run = Watched(*small, ntp(pps, (150, 190), to=victim), keys=NETWORKS, partitions=4)
    first = next(alert for alert in run.attacks if alert.key["victim"] == victim)
    assert seconds(first.window_end) == 160 and len(run.run.merger.view().alerts) == 5
    assert "its limit of 5 attacks" in caplog.text


@pytest.mark.parametrize(
    ("keys", "vectors"),
    [
        ('[monitors.networks.acme]\nmin_bps = "9 Gbps"\nmin_pps = "9 Mpps"\n', set()),
        (f'[monitors.networks."{HOST}"]\nexempt = true\n', set()),
        ('[monitors.networks.acme]\nexempt = ["syn_flood"]\n', {"ntp_amplification"}),
        ('ignore = "src_port = 123"\n', {"syn_flood"}),
    ],
)
def test_floors_and_exemptions(keys, vectors):
    run = Watched(ntp(), syn(), ntp(to="203.0.113.1"), keys=keys + NETWORKS)
    own = [alert for alert in run.alerts if alert.key["victim"] != "203.0.113.1"]
    assert {vector.name for alert in own for vector in alert.vectors} == vectors
    assert ("203.0.113.1" in run.victims) == ("ignore" not in keys)


@pytest.mark.parametrize(
    ("keys", "error"),
    [
        ('min_bps = "40 kpps"', '"min_bps": expected a rate such as "500 Mbps"'),
        ('page_surges_above = "5/s"', '"page_surges_above": expected a rate such as "5 Gbps"'),
        ("[monitors.networks.acne]\n" + NETWORKS, 'networks."acne": .*Did you mean "acme"'),
        ('[monitors.networks."10.0.0.0/8"]\nexempt = ["syn"]', 'unknown vector "syn"'),
    ],
)
def test_a_bad_key_is_named(keys, error):
    with pytest.raises(ConfigError, match=error):
        monitor(keys)
