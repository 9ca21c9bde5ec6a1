"""An attack as `replay` and `top` draw it."""

import msgspec
import pytest
from rich.cells import cell_len

from consumers.core.messages.attacks import AttackAlert, Share, Vector
from consumers.core.screen import Label, Screen
from consumers.flows.attacks.wording import describe
from consumers.terminal import incidents
from consumers.terminal.drawing import draw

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
