"""What a filter spares, and what is said when it cannot."""

import pytest

from consumers.demo.packets.streams import NEVER_REPEAT, later_fragments
from consumers.demo.packets.tables import ICMP, TCP, UDP
from tests.support.attacks import (
    ACK,
    ALWAYS,
    HOST,
    NETFLOW,
    SFLOW,
    SYN,
    Watched,
    kind,
    ntp,
    packets,
    web,
)

ANY_PORT = tuple(range(1, 65_536, 13))  # Which has 53 among them.


@pytest.mark.parametrize("router", [SFLOW, NETFLOW])
def test_sizes_are_ip_lengths_whatever_is_exported(router):
    (vector,) = Watched(ntp(), web(), router=router).last.vectors
    terms = "proto = udp and src_port = 123 and dst_port >= 1024"
    assert (
        vector.filter == f"dst_addr = {HOST} and {terms} and ip_length >= 446 and ip_length <= 472"
    )


def test_later_fragments_are_known_by_their_offset_and_not_by_false_ports():
    flood = packets(later_fragments(1, (900, 1500)), 300, 2e5)
    (vector,) = Watched(flood, web()).last.vectors
    assert "fragment_offset > 0" in vector.filter and "port" not in vector.filter


def test_what_every_host_needs_is_spared_though_none_of_it_was_sampled():
    flood = packets(kind(UDP, (60, 1400), ANY_PORT[:2000] + (53,) * 30), NEVER_REPEAT, 4e5)
    run = Watched(flood, web())
    assert run.drops(flood) > 0.9
    for needed in kind(UDP, (70, 500), 53), kind(UDP, 76, 123), kind(ICMP, 56):
        assert run.ever_drops(packets(needed, 5, 1e4)) == 0


def test_a_small_service_is_spared_by_its_port():
    tunnel = packets(kind(UDP, (100, 1400), dst=51_820), 20, 600, ALWAYS, lasting=1)
    flood = packets(kind(UDP, (60, 1400)), NEVER_REPEAT, 4e5)
    run = Watched(flood, tunnel, web(2e5))
    assert run.drops(flood) > 0.95 and run.ever_drops(tunnel) == 0


def test_a_service_that_is_a_sliver_of_the_bytes_still_counts():
    calls = packets(kind(UDP, (100, 1200)), 40, 1500, ALWAYS, lasting=1)
    downloads = packets(kind(TCP, 1500, 443, flags=ACK), 50, 2e5, ALWAYS, lasting=1)
    flood = packets(kind(UDP, (60, 1400)), NEVER_REPEAT, 4e5)
    (vector,) = Watched(flood, calls, downloads).last.vectors
    assert vector.collateral_share < 0.01 and not vector.separable
    assert "of the victim's UDP between other ports" in vector.harms[0]


def test_a_little_of_a_large_service_is_too_much():
    kinds = [kind(UDP, (80, 400), dst=7000, share=19), kind(UDP, (1300, 1400), dst=7000)]
    own = packets(kinds, 500, 5e4, ALWAYS, lasting=1)
    (vector,) = Watched(packets(kinds[1], NEVER_REPEAT, 2e5), own).last.vectors
    assert vector.collateral_bps == pytest.approx(2500 * 1368 * 8, rel=0.25)
    assert not vector.separable and "ordinary bytes" in vector.harms[0]


@pytest.mark.parametrize(
    ("flood", "harm"),
    [
        (kind(TCP, 60, dst=443, flags=SYN), "block new connections of TCP to port 443"),
        (kind(TCP, 40, dst=443, flags=ACK), "stall the connections of TCP to port 443"),
        (kind(TCP, 60, 443, flags=SYN | ACK), "block new connections of TCP from port 443"),
        (kind(UDP, (280, 460), 53), "block DNS answers"),
    ],
)
def test_it_says_what_a_rule_would_break(flood, harm):
    last = Watched(packets(flood, NEVER_REPEAT, 8e5), web()).last
    assert f"It would {harm}" in last.vectors[0].harms and not last.vectors[0].separable
    assert "No filter is known to tell it" in last.summary


@pytest.mark.parametrize("probe_s", [30, 130])
def test_a_probe_beforehand_is_no_collateral(probe_s):
    flood = ntp()
    assert Watched(ntp(8000, (130 - probe_s, 130)), flood, web()).drops(flood) > 0.95


def test_a_brief_probe_of_any_kind_is_no_collateral():
    junk = kind(UDP, (900, 1000), dst=7000)
    flood = packets(junk, NEVER_REPEAT, 3e5)
    assert Watched(packets(junk, NEVER_REPEAT, 8000, (70, 100)), flood, web()).drops(flood) > 0.95


def test_a_slow_climb_does_not_become_the_past():
    steps = [ntp(1000 * step, (120 + 10 * step, 130 + 10 * step)) for step in range(1, 50)]
    run = Watched(*steps, web(span=(0, 620)), seconds=620)
    assert run.drops(steps[-1]) > 0.95 and len({alert.since for alert in run.attacks}) == 1
