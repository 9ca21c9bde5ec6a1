"""The Links and Customers views, in headless Chromium."""

import json
import re
from urllib.parse import parse_qs, urlsplit

import pytest

from consumers.core.units import DAY, MINUTE, SECOND, epoch_ms, iso_time, now_ms
from tests.support.browser import Browser
from tests.support.served import Served
from tests.support.tools import wait_until

MARKUP = "<img src=x onerror='window.ran = 1'> & \"co\""
FITS = "document.documentElement.scrollWidth <= innerWidth"
STEP_MS, FLUSH_MS = 5 * MINUTE, 10 * SECOND
IDLE_LINKS, IDLE_CUSTOMERS = 397, 298
CONFIG = f"""
[[streams]]
name = "flows"
topic = "$TOPIC"
format = "goflow2"
grace = "0s"

[[monitors]]
name = "usage"
kind = "usage"

[[networks]]
name = "acme"
prefixes = ["192.0.2.0/25"]

[[networks]]
name = {json.dumps(MARKUP)}
prefixes = ["192.0.2.128/25"]

[[routers]]
address = "198.18.0.1"
name = "edge-1"

[routers.interfaces]
1 = {{ name = "transit-a", speed = "100 Mbps", external = true }}
2 = {{ name = {json.dumps(MARKUP)}, speed = "1 Gbps" }}
3 = {{ name = "core" }}

[[routers]]
address = "198.18.0.2"
name = "edge-2"

[routers.interfaces]
"""
CONFIG += "".join(
    f'{n + 1} = {{ name = "port-{n}", speed = "10 Gbps" }}\n' for n in range(IDLE_LINKS)
)
CONFIG += "".join(
    f'[[networks]]\nname = "idle-{n}"\nprefixes = ["2001:db8:{n}::/48"]\n'
    for n in range(IDLE_CUSTOMERS)
)
EXPLORER = '[[monitors]]\nname = "explorer"\nkind = "explorer"\n'
# Mbps, source, its AS, destination, and the interfaces in and out.
STEADY = [
    (20, "203.0.113.5", 64501, "192.0.2.20", 1, 3),
    (8, "192.0.2.20", 0, "203.0.113.5", 3, 1),
    (4, "203.0.113.6", 64502, "192.0.2.200", 2, 3),
]
DOWNLOAD = 72, "198.51.100.7", 64500, "192.0.2.10", 1, 3


def flush(end_ms, conversations):
    """Ten seconds of each conversation, in two flows."""
    return 2 * [
        json.dumps(
            {
                "time_received_ns": end_ms * 10**6,
                "time_flow_start_ns": (end_ms - FLUSH_MS) * 10**6,
                "time_flow_end_ns": end_ms * 10**6,
                "sampler_address": "198.18.0.1",
                "bytes": mbps * 10**6 // 8 * 5,
                "packets": mbps * 500,
                "proto": "TCP",
            }
            | dict(zip(("src_addr", "src_as", "dst_addr", "in_if", "out_if"), rest, strict=True))
        ).encode()
        for mbps, *rest in conversations
    ]


def play(worker, start_ms, end_ms, conversations):
    ends = range(start_ms + FLUSH_MS, end_ms + 1, FLUSH_MS)
    worker.feed([flow for ms in ends for flow in flush(ms, conversations)])


def start_of_flows(present_ms):
    return (present_ms - 20 * MINUTE) // STEP_MS * STEP_MS


def filled(folder, config, last_week=()):
    """Twenty minutes of steady flows up to now. In the last two, a download fills transit-a."""
    present_ms = now_ms() // FLUSH_MS * FLUSH_MS
    worker = Served(folder, config, now_ms=present_ms)
    start_ms = start_of_flows(present_ms)
    if last_week:
        play(worker, start_ms - 7 * DAY, start_ms - 7 * DAY + 3 * STEP_MS, last_week)
    play(worker, start_ms, present_ms - 2 * MINUTE, STEADY)
    play(worker, present_ms - 2 * MINUTE, present_ms, [*STEADY, DOWNLOAD])
    return worker


@pytest.fixture(scope="module")
def browser(tmp_path_factory):
    with Browser(tmp_path_factory.mktemp("chromium")) as made:
        yield made


@pytest.fixture(scope="module")
def worker(tmp_path_factory):
    made = filled(tmp_path_factory.mktemp("worker"), CONFIG + EXPLORER)
    yield made
    made.close()


def drawn(browser):
    """The inbound chart's values."""
    data = browser.wait_for("document.querySelector('#in time-plot')?.plot.data")
    names = "times", "lacking", "before", "latest", "limit", "present"
    return dict(zip(names, data, strict=True))


def asked(browser):
    return {k: v for k, (v,) in parse_qs(urlsplit(browser.value("location.href")).query).items()}


def test_from_a_full_link_on_the_live_page_to_its_cause(browser, worker):
    browser.open(worker.url, 390, 800)
    browser.wait_for_text("#alerts .alert", "link-full")
    pill = browser.place("#state")
    assert pill["top"] < 40 and pill["right"] <= 390 and browser.value(FITS)
    browser.point_and_click("#alerts a", "Show in Links")

    assert "92% full inbound" in browser.wait_for_text("#firing .summary")[0]
    assert browser.texts("#subject") == ["edge-1 transit-a"]
    assert browser.texts(".reading b") == ["92 Mbps", "8 Mbps"]
    assert "192.0.2.10 (acme)" in browser.texts("#in-talkers .who")[0]
    browser.wait_for_text("#month td")
    browser.wait_for("document.querySelectorAll('canvas').length === 2")
    assert browser.value(FITS)
    browser.point_and_click("#firing .causes a")

    browser.wait_for("location.pathname === '/explore'")
    where = asked(browser)["where"]
    assert where.startswith("sampler_address = 198.18.0.1 and in_if = 1 and dst_addr = 192.0.2.10")
    browser.wait_for_text("#screen table", "TCP")
    assert browser.complaints() == []


def test_links_are_listed_fullest_first_and_an_unheard_one_is_unknown(browser, worker):
    browser.open(f"{worker.url}/links", 390, 800)
    browser.wait_for_text("#count", "400 of 400")
    assert browser.texts("a.row b")[:3] == ["transit-a", MARKUP, "core"]
    assert browser.texts("a.row.bad :is(.tag, .in, .out, .used, .speed)") == [
        *("external", "link-full", "92 Mbps", "8 Mbps", "92%", "100 Mbps")
    ]
    assert re.fullmatch(r"Rates of the minute up to .* ago", browser.texts("#age")[0])
    assert browser.value(FITS)
    browser.type("#find", "EDGE-2 port-396")
    assert browser.texts("a.row :is(.in, .out, .used)") == ["unknown", "unknown"]

    browser.open(f"{worker.url}/links?router=edge-1")
    browser.wait_for_text("#count", "3 of 3")
    browser.point_and_click("#only-firing")
    assert browser.texts("a.row b") == ["transit-a"]
    assert browser.complaints() == []


def test_a_customers_figures_are_those_of_its_flows_and_its_name_is_text(browser, worker):
    browser.open(f"{worker.url}/customers", 390, 800)
    browser.wait_for_text("#count", "300 of 300")
    assert browser.texts("a.row :is(b, .in, .out)")[:6] == [
        *("acme", "92 Mbps", "8 Mbps"),
        *(MARKUP, "4 Mbps", "0 bps"),
    ]
    browser.point_and_click("a.row", MARKUP)

    browser.wait_for_text("#in-talkers .who", "192.0.2.200")
    assert browser.texts("#subject") == [MARKUP] and asked(browser) == {"network": MARKUP}
    total, p95, _, peak = browser.wait_for_text("#month td.in")
    # The flows that came at the very end are in a pane that has yet to close.
    present_ms = epoch_ms(worker.get("/api/v1/usage/now")["time"])
    start_ms = start_of_flows(present_ms)
    if iso_time(start_ms)[:7] == iso_time(now_ms())[:7]:  # They are all of this month.
        size = 4e6 / 8 * (present_ms - FLUSH_MS - start_ms) / SECOND
        assert (total, p95, peak) == (f"{size / 1e6:.0f} MB", "4 Mbps", "4 Mbps")
        assert "of the month is known to be whole" in browser.texts("#month .coverage")[0]

    # No step is drawn lower than the flows were: neither an unseen one, nor an unfinished one.
    day = drawn(browser)
    assert set(day["latest"]) == {None, 4e6} and day["present"][-1] == 4e6
    browser.point_and_click("#ranges button", "Week")
    wait_until(lambda: len(drawn(browser)["times"]) == 7 * DAY // STEP_MS + 1, "a week", 60)

    browser.point_and_click("#in-talkers button", "Source AS")
    browser.wait_for_text("#in-talkers .who", "64502")
    assert browser.value(FITS)
    browser.point_and_click("#in-talkers .causes a")
    browser.wait_for("location.pathname === '/explore'")
    browser.wait_for_text("#screen table", "192.0.2.200")
    assert not browser.value("window.ran") and browser.complaints() == []


def test_a_chart_leaves_gaps_and_marks_the_steps_that_are_not_whole(browser, worker):
    steps = [(9, True), (None, False), (None, False), (3, False), (9, True), (8, False), (1, False)]
    points = [(at * STEP_MS, bps, bps, is_whole) for at, (bps, is_whole) in enumerate(steps)]
    comparison = {"startMs": 0, "endMs": len(steps) * STEP_MS, "before": {"points": []}}
    comparison["latest"] = {"step_seconds": STEP_MS // SECOND, "points": points}
    browser.open(f"{worker.url}/customers?network=acme")
    drawn(browser)
    levels = json.dumps({"presentBps": 9, "limitBps": None})
    arguments = f"document.getElementById('in-chart'), {json.dumps(comparison)}, 'in'"
    browser.value(f"import('./usage-chart.js').then(m => m.drawComparison({arguments}, {levels}))")
    chart = drawn(browser)
    # Each run ends with its last value again, which gives that step its width.
    assert chart["latest"] == [9, 9, None, 3, 9, 9, None, None]
    assert [at for at, level in enumerate(chart["lacking"]) if level] == [3, 4]
    browser.hover("#in .u-over", 6.5 / len(steps))
    browser.wait_for_text("#in .readout", "at least 1 bps (not finished). A week before: unknown")


def test_the_view_needs_no_explorer_and_asks_for_the_token(browser, tmp_path, monkeypatch):
    monkeypatch.setenv("SKETCHWATCH_HTTP_TOKEN", "a-long-enough-test-token")
    worker = filled(tmp_path, CONFIG, last_week=[(15, *STEADY[0][1:])])
    try:
        screen = worker.get(
            "/live.json", headers={"Authorization": "Bearer a-long-enough-test-token"}
        )
        (link,) = (alert["link"] for alert in screen["alerts"] if alert["name"] == "link-full")
        browser.open(f"{worker.url}/{link}")
        browser.wait_for_text("#login")
        browser.type("#token", "a-long-enough-test-token")
        browser.press("Enter")
        assert "192.0.2.10" in browser.wait_for_text("#firing .who")[0]
        assert browser.texts("main a[href^=explore]") == []
        assert set(drawn(browser)["before"]) == {None, 15e6}
    finally:
        worker.close()
    browser.wait_for_text("#offline", "the worker does not answer. What you see is from")
