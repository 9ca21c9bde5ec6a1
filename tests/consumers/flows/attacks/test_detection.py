"""Who is named, with which filters, and what must name nobody."""

from ipaddress import ip_network

import numpy as np
import pytest

from benchmarks.attacks import detector
from consumers.core.errors import ConfigError
from consumers.demo.packets import harmless
from consumers.demo.packets.attacks import SHAPES, attack
from consumers.demo.packets.filtering import matching
from consumers.demo.packets.router import RouterModel
from consumers.demo.packets.streams import (
    NEVER_REPEAT,
    PacketKind,
    PacketStream,
)
from consumers.demo.packets.tables import (
    TCP,
    UDP,
    together,
)

HOST, SAMPLING = "192.0.2.10", 4096
SFLOW = RouterModel(SAMPLING)
NTP = PacketStream("NTP", [PacketKind(1, UDP, (468, 468), (123,))], 4000)
SYN = PacketStream("SYN", [PacketKind(1, TCP, (60, 60), (), (443,), 2)], NEVER_REPEAT)
WEB = PacketStream("web", [PacketKind(1, TCP, (200, 900), (), (443,), 24)], 3000)
NETWORKS = '[[networks]]\nname = "acme"\nprefixes = ["192.0.2.0/24"]\n'


def packets(stream, victim=HOST, pps=5e5, span=(40, 70), seed=0, **options):
    rng = np.random.default_rng(seed)
    return stream.packets(rng, ip_network(victim), pps, span, SAMPLING, **options)


def watch(*floods, seconds=80, keys="", exporter=SFLOW, partitions=1):
    ordinary = packets(WEB, "192.0.2.0/26", 1e5, (0, seconds), is_attack=False)
    run = detector.DetectorRun(detector.monitor(detector.CONFIG + keys), partitions)
    run.feed(exporter.export(together(ordinary, *floods)))
    return run


def story(run):
    return [(alert.key["victim"], alert.state) for alert in run.alerts]


def victims(run):
    return {victim for victim, _ in story(run)}


@pytest.mark.parametrize("shape", SHAPES)
def test_each_shape_is_found_and_filtered(shape):
    number = SHAPES.index(shape)
    victim = (HOST, "2001:db8::5", "198.51.100.0/24")[number % 3]
    exporter = (SFLOW, RouterModel(SAMPLING, 15, 5))[number % 2]
    flood = packets(attack(np.random.default_rng(number), shape), victim, seed=number)
    run = watch(flood, exporter=exporter, partitions=2)
    assert victims(run) == {victim}
    records = exporter.export(flood)
    caught = matching(records, *(vector.filter for vector in run.alerts[-1].vectors))
    assert records["packets"][caught].sum() >= 0.95 * records["packets"].sum()


@pytest.mark.parametrize("name", harmless.EVENTS)
@pytest.mark.parametrize("incoming_only", [False, True])
def test_ordinary_traffic_pages_nobody(name, incoming_only):
    event, exporter = harmless.EVENTS[name], SFLOW._replace(incoming_only=incoming_only)
    for span in (0, 30), (40, 70):
        assert not watch(
            event(np.random.default_rng(span[0]), span, SAMPLING), exporter=exporter
        ).alerts


def test_a_backlog_is_no_flood_but_the_same_rate_for_real_is():
    scans = packets(SYN, "198.51.100.9", 1e4, (0, 400))
    records = SFLOW.export(together(packets(WEB, "192.0.2.0/26", 1e5, (0, 400)), scans))
    times, first_ms = records["time_ms"], records["time_ms"][0]
    is_held = (times > first_ms + 60_000) & (times < first_ms + 360_000)
    run = detector.DetectorRun(detector.monitor())
    run.feed(together(records | {"time_ms": np.where(is_held, first_ms + 361_000, times)}))
    assert not run.alerts
    assert victims(watch(packets(SYN, "198.51.100.9", 3e5, (60, 70)))) == {"198.51.100.9"}


def test_one_source_can_flood_a_host_but_only_scans_a_prefix():
    lone = PacketStream("SYN", SYN.kinds, 1)
    assert victims(watch(packets(lone), packets(lone, "198.51.0.0/16", seed=1))) == {HOST}


def test_a_flood_of_seconds_is_found_with_no_past():
    stream = PacketStream("UDP", [PacketKind(1, UDP, (900, 1100))], 2000)
    (alert,) = watch(packets(stream, pps=2.5e5, span=(0, 3)), seconds=3).alerts
    assert alert.vectors[0].name == "udp_flood" and alert.bps == pytest.approx(2e9, rel=0.25)


@pytest.mark.parametrize("active_s", [0, 15, 60])
def test_the_end_gives_the_true_peak_and_duration(active_s):
    steady = PacketStream("DNS", [PacketKind(1, UDP, (1300, 1300), (53,), (80,))], 50)
    flood = packets(steady, pps=4e5, span=(40, 190))
    run = watch(flood, seconds=480, exporter=RouterModel(SAMPLING, active_s, 15))
    assert [state for _, state in story(run)].count("resolved") == 1
    end = run.alerts[-1]
    assert end.peak_pps == pytest.approx(4e5, rel=0.15) and end.vectors[0].sources == 50
    assert 140 <= end.duration_seconds <= 170
    assert run.merger.view().recent == [end] and not run.merger.view().alerts


def test_pulses_and_a_new_vector_are_one_incident():
    pulses = [packets(NTP, span=(at, at + 15), seed=at) for at in (40, 140, 240)]
    run = watch(*pulses, packets(SYN, span=(240, 255)), seconds=520)
    assert story(run)[-1] == (HOST, "resolved") and len({a.since for a in run.alerts}) == 1
    assert [alert.revision for alert in run.alerts] == list(range(len(run.alerts)))
    assert {v.name for v in run.alerts[0].vectors} == {"ntp_amplification"}
    assert {v.name for v in run.alerts[-1].vectors} == {"ntp_amplification", "syn_flood"}


def test_an_attack_does_not_become_its_victims_past():
    run = watch(packets(NTP, span=(40, 200)), packets(NTP, span=(420, 440), seed=1), seconds=450)
    assert [state for _, state in story(run)] == ["firing", "resolved", "firing"]


def test_a_prefix_neither_collects_nor_hides_floods_on_its_hosts():
    carpet = packets(NTP, "198.51.100.0/22", 1e6)
    run = watch(carpet, packets(SYN, "198.51.101.7", span=(55, 70)), packets(NTP))
    assert victims(run) == {"198.51.100.0/22", "198.51.101.7", HOST}
    wide = [alert for alert in run.alerts if "/" in alert.key["victim"]]
    assert {vector.name for alert in wide for vector in alert.vectors} == {"ntp_amplification"}


def test_it_says_when_no_filter_spares_the_victims_handshakes():
    (alert,) = watch(packets(WEB, pps=2e4, span=(0, 80)), packets(SYN)).alerts
    assert not alert.vectors[0].separable and "No filter tells it" in alert.summary


def test_collateral_is_the_ordinary_traffic_that_matches():
    usual = packets(NTP, pps=2e4, span=(0, 400), seed=1)
    (alert,) = watch(usual, packets(NTP, span=(380, 400)), seconds=400).alerts
    assert alert.vectors[0].collateral_bps == pytest.approx(2e4 * 486 * 8, rel=0.2)
    assert not alert.vectors[0].separable


def test_networks_tell_outgoing_from_incoming():
    outgoing = packets(SYN, "203.0.113.9")
    outgoing["src_low"][:] = packets(SYN)["dst_low"][0]
    found = watch(packets(NTP), outgoing, keys=NETWORKS).alerts
    assert {(a.key["victim"], a.direction, a.network) for a in found} == {
        (HOST, "incoming", "acme"),
        ("203.0.113.9", "outgoing", "acme"),
    }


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
    run = watch(packets(NTP), packets(SYN), packets(NTP, "203.0.113.1"), keys=keys + NETWORKS)
    own = [alert for alert in run.alerts if alert.key["victim"] != "203.0.113.1"]
    assert {vector.name for alert in own for vector in alert.vectors} == vectors
    assert ("203.0.113.1" in victims(run)) == ("ignore" not in keys)


@pytest.mark.parametrize(
    ("keys", "error"),
    [
        ('min_bps = "40 kpps"', '"min_bps": expected a rate such as "500 Mbps"'),
        ("[monitors.networks.acne]\n" + NETWORKS, 'networks."acne": .*Did you mean "acme"'),
        ('[monitors.networks."10.0.0.0/8"]\nexempt = ["syn"]', 'unknown vector "syn"'),
    ],
)
def test_a_bad_key_is_named(keys, error):
    with pytest.raises(ConfigError, match=error):
        detector.monitor(detector.CONFIG + keys)
