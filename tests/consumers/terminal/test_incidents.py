"""An attack or a surge as `replay` and `top` draw it."""

import re

import msgspec
import pytest
from rich.cells import cell_len

from consumers.core.messages.attacks import AttackAlert, Share, Vector
from consumers.core.screen import Label, Screen
from consumers.flows.attacks.wording import describe, summary
from consumers.terminal import incidents
from consumers.terminal.drawing import draw
from tests.support.incidents import HARM, REASON, attack, surge

FILTER = "dst_addr = 2001:db8:17::5 and proto = udp and src_port = 123 and packet_size in 400..500"
NTP = Vector(
    name="ntp_amplification",
    bps=3.2e9,
    pps=850e3,
    sources=2300,
    filter=FILTER,
    collateral_bps=4000,
    collateral_share=0.002,
    source_as=[Share("AS64501 \x1b[2J[bold]", 0.4)],
    interfaces=[Share("edge-2 peering", 1.0)],
)
ACKS = Vector(
    name="ack_flood",
    bps=1e8,
    pps=3e5,
    sources=90,
    filter="dst_addr = 2001:db8:17::5 and proto = tcp",
    collateral_bps=6e7,
    collateral_share=0.9,
    separable=False,
)
ALERT = AttackAlert(
    alert="attack",
    monitor="attacks",
    state="firing",
    severity="critical",
    condition="attack",
    key={"victim": "2001:db8:17::5"},
    since="2026-03-04T01:02:03Z",
    window_start="2026-03-04T01:06:00Z",
    window_end="2026-03-04T01:06:10Z",
    final=False,
    value=3.3e9,
    lower=3.3e9,
    upper=3.3e9,
    threshold=1e8,
    unit="bps",
    summary="2001:db8:17::5 is under attack",
    network="hosting",
    bps=3.3e9,
    pps=1.15e6,
    peak_bps=5e9,
    peak_pps=2e6,
    duration_seconds=247,
    vectors=[NTP, ACKS],
)


def screen_of(*alerts):
    shown = [describe(alert, 0) for alert in alerts]
    return Screen("2026-03-04T01:06:10Z", "", Label(""), [], [], [], Label(""), [], shown)


def test_replay_gives_each_vector_with_its_filter_and_what_else_that_drops():
    text = "\n".join(line.plain for line in incidents.report(ALERT))
    assert text.startswith("FIRING attack: 2001:db8:17::5 is under attack\n")
    for part in (
        "now 3.3 Gbps, 1.15 Mpps   peak 5 Gbps, 2 Mpps   since 2026-03-04 01:02:03   for 4m 07s",
        "NTP amplification  3.2 Gbps, 850 kpps, about 2,300 sources",
        "AS64501 \\x1b[2J[bold] 40%",
        "edge-2 peering 100%",
        FILTER,
        "Also drops about 4 kbps of ordinary traffic (0.2%)",
        "No filter tells this attack from ordinary traffic: this one also drops about 60 Mbps",
    ):
        assert part in text


@pytest.mark.parametrize("width", [30, 80, 200])
def test_top_never_cuts_a_filter(width):
    lines = [line.plain for line in draw(screen_of(ALERT), width, 24)]
    assert max(map(cell_len, lines)) <= width
    assert FILTER in " ".join(" ".join(lines).split())
    assert any(FILTER in line.plain for line in draw(screen_of(ALERT), width))


def test_an_ended_attack_has_its_peak_and_duration_and_no_present_rate():
    ended = msgspec.structs.replace(ALERT, state="resolved", vectors=[])
    text = "\n".join(line.plain for line in draw(screen_of(ended), 200, 24))
    assert "ENDED 2001:db8:17::5 (hosting)" in text
    assert "peak 5 Gbps" in text and "lasted 4m 07s" in text and "now" not in text


def as_replayed_and_on_top(alert):
    shown = incidents.report(alert), draw(screen_of(alert), 300, 50)
    return ["\n".join(line.plain for line in lines) for lines in shown]


def test_an_ended_attack_has_its_reasons_and_the_times_of_each_vector():
    for text in as_replayed_and_on_top(attack()):
        assert f"- {REASON}." in text
        assert "2,300 sources, 2026-01-01 00:01:00 to 00:04:00" in text
        assert "91,000 sources, 2026-01-01 00:03:00 to 00:06:00" in text


def test_a_surge_is_a_warning_with_neutral_names_and_no_filter():
    alert = surge()
    alert.summary = summary(alert)
    assert "has a surge of new traffic (UDP from port 8801, TCP): 3.4 Gbps" in alert.summary
    for text in as_replayed_and_on_top(alert):
        assert "UDP from port 8801  3.2 Gbps" in text and "Its conversations last." in text
        assert not re.search("attack|flood|amplification|dst_addr|drop", text, re.IGNORECASE)
    lines = incidents.report(alert) + draw(screen_of(alert), 300, 50)
    styles = " ".join(str(span.style) for line in lines for span in line.spans)
    assert "yellow" in styles and "red" not in styles


def test_a_harm_is_told_in_words_and_unknown_collateral_is_not_none():
    alert = attack(state="firing")
    alert.vectors[0].collateral_known = False
    for text in as_replayed_and_on_top(alert):
        assert HARM in text and "This filter is not known to be safe" in text
        assert "What else this filter would drop is unknown" in text
        assert "0 bps" not in text and "No ordinary traffic" not in text
    assert describe(alert, 0).filter == alert.vectors[0].filter


def test_an_unknown_end_and_unsure_rates_are_said():
    alert = attack(end_unknown=True, rates_unsure=True)
    assert "for at least 5m 00s" in summary(alert) and "may have gone on" in summary(alert)
    for text in as_replayed_and_on_top(alert):
        assert "lasted at least 5m 00s" in text and "so it may have gone on." in text
        assert "The rates are unsure" in text


def test_flows_without_packet_counts_are_not_a_pause():
    assert "now 3.4 Gbps  " in as_replayed_and_on_top(attack(state="firing", pps=0))[0]
