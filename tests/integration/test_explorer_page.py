"""From an alert to its cause, in headless Chromium, on the demo's recording of an attack."""

import csv
import json
from itertools import islice
from urllib.parse import parse_qs

import pytest

from consumers.core.units import epoch_ms
from consumers.demo import flows
from tests.support.browser import Browser
from tests.support.served import EVENTS, Servers, at, event
from tests.support.tools import wait_until

FLOWS = """
[[streams]]
name = "flows"
topic = "flows"
format = "goflow2"
grace = "1s"

[[networks]]
name = "<b>shop</b>"
prefixes = ["172.16.0.0/16"]
"""
EXPLORER = """
[[monitors]]
name = "explorer"
kind = "explorer"
fields = ["user", "bytes"]
"""
VICTIM = "172.16.0.80"
RANGE = "start=2026-01-01T00:00:00Z&end=2026-01-01T00:02:00Z"
MARKUP = ["<img src=x onerror='window.ran = 1'>", '=cmd|"</svg><b id=made>', "\u202egpj.exe"]


@pytest.fixture(scope="module")
def browser(tmp_path_factory):
    with Browser(tmp_path_factory.mktemp("chromium")) as made:
        yield made


@pytest.fixture(scope="module")
def attacked(tmp_path_factory):
    """A worker with the default monitors, 46 seconds into the attack."""
    with Servers(tmp_path_factory.mktemp("attacked")) as serve:
        worker = serve(FLOWS, now_ms=epoch_ms("2026-01-01T00:00:00Z"))
        seconds = islice(flows.recording(), 106)
        for first, second in zip(seconds, seconds, strict=True):  # Its clock moves by two.
            worker.feed(first + second)
        yield worker


def asked(browser):
    return {
        name: value for name, (value,) in parse_qs(browser.value("location.search")[1:]).items()
    }


def settled(browser):
    browser.wait_for("document.getElementById('answer')?.ariaBusy === 'false'")


def click(browser, selector, part=""):
    """Click, and wait for the answer to the new question."""
    before = browser.value("location.href")
    browser.point_and_click(selector, part)
    browser.wait_for(f"location.href !== {json.dumps(before)}")
    settled(browser)


def test_from_an_alert_to_its_cause_by_clicks_alone(browser, attacked):
    browser.open(attacked.url)
    assert browser.wait_for_text("#attacks .victim") == [VICTIM]
    assert browser.texts("#attacks .network") == ["<b>shop</b>"]
    assert {"NTP amplification", "SYN flood"} <= set(browser.texts(".vector h3"))
    filters = browser.texts(".vector code")
    assert any("src_port = 123" in text for text in filters)
    browser.call("Browser.grantPermissions", permissions=["clipboardReadWrite"])
    browser.point_and_click(".vector .copy")
    browser.wait_for_text(".copy", "Copied")
    assert browser.value("navigator.clipboard.readText()") == filters[0]

    click(browser, ".incident summary .explore")
    assert asked(browser)["where"] == f"dst_addr = {VICTIM}"
    assert browser.texts("#table .narrow")[:2] == ["UDP", "TCP"]
    click(browser, "#table .narrow", "UDP")
    assert browser.texts("#table .narrow")[0] == "123"
    start_ms, end_ms = (epoch_ms(asked(browser)[edge]) for edge in ("start", "end"))
    during = (epoch_ms("2026-01-01T00:01:20Z") - start_ms) / (end_ms - start_ms)
    browser.drag(".u-over", during, during)  # A click on its area in the chart.
    browser.wait_for("location.search.includes('by=src_as')")
    settled(browser)
    cause = attacked.get(f"/api/v1/query?{RANGE}&by=src_as&where=src_port=123")["items"][0]
    assert browser.texts("#table .narrow")[0].startswith(str(cause["key"]["src_as"]))

    whole = asked(browser)
    browser.drag(".u-over", 0.6, 0.9)
    wait_until(lambda: asked(browser) != whole, "the zoom")
    zoomed = asked(browser)
    assert whole["start"] < zoomed["start"] < zoomed["end"] < whole["end"]
    assert (zoomed["where"], zoomed["by"]) == (whole["where"], whole["by"])
    browser.value("history.go(-3)")
    browser.wait_for(f"document.getElementById('where').value === 'dst_addr = {VICTIM}'")
    browser.value("history.go(2)")
    browser.wait_for("document.getElementById('where').value.endsWith('src_port = 123')")
    settled(browser)

    click(browser, "#views button", "Sankey")
    assert len(browser.texts(".sankey .heading")) == 2
    click(browser, "#views button", "Sampled rows")
    assert all(VICTIM in row for row in browser.wait_for_text("#table .record"))
    assert browser.complaints() == []
    # The browser's own calendar icon is a data URL.
    assert all(url.startswith((f"{attacked.url}/", "data:")) for url in browser.requests())


def test_an_alert_leads_to_what_changed(browser, attacked):
    browser.open(attacked.url)
    browser.point_and_click(".incident summary .explore", "What changed?")
    assert browser.wait_for_text("#changes .cause")[0].startswith("rise")
    assert "123" in browser.texts("#changes .cause")[0]


def test_copied_outlasts_a_redrawing(browser, attacked):
    browser.open(attacked.url)
    browser.call("Browser.grantPermissions", permissions=["clipboardReadWrite"])
    browser.value("window.setTimeout = () => 0")  # So that it cannot run out in a slow run.
    browser.point_and_click(".vector .copy")
    browser.wait_for_text(".copy", "Copied")
    again = """fetch('live.json').then(answer => answer.json()).then(async ({incidents}) =>
        (await import('./incidents.js')).showIncidents(incidents.map(i => ({...i, what: 'x'}))))"""
    browser.value(again)
    assert browser.texts(".copy")[0] == "Copied"


def test_a_range_that_failed_is_asked_again_and_a_slow_clock_changes_no_rate(browser, attacked):
    for path, selector in ((f"#{RANGE}", "#range-note"), (f"explore?{RANGE}", "#warnings")):
        browser.open(f"{attacked.url}/{path}")
        shown = browser.wait_for_text("#ranking .reading b, #total b")
        browser.value(f"Date.now = () => {epoch_ms(at(20))}")
        browser.call("Network.setBlockedURLs", urls=["*start=*"])
        browser.point_and_click("#apply, #range button")
        browser.wait_for_text(selector, "Trying again")
        browser.call("Network.setBlockedURLs", urls=[])
        assert browser.wait_for_text("#ranking .reading b, #total b") == shown
    browser.open(f"{attacked.url}/#{RANGE}")
    browser.wait_for_text("#ranking .tag", "rates lag")
    assert "exact" not in browser.texts("#ranking")[0]


def test_a_filter_is_completed_and_its_error_marked_by_keyboard(browser, attacked):
    browser.open(f"{attacked.url}/explore?{RANGE}")
    settled(browser)
    browser.type("#where", "dst_po")
    assert browser.wait_for_text("#completions li", "dst_port")
    browser.press("Tab")
    browser.wait_for_text("#completions li", "<=")
    browser.press("ArrowDown", "Enter")
    port = browser.wait_for_text("#completions li span", "443")[0]
    browser.call("Input.insertText", text=f"{port} and protto = tcp")
    browser.press("Enter")
    assert browser.wait_for_text("#mirror mark") == ["protto"]
    assert 'Did you mean "proto"?' in browser.texts("#filter-error")[0]
    assert asked(browser)["where"] == "dst_port = 443 and protto = tcp"
    assert browser.texts("#table tr") == []

    browser.type("#where", "src_port = 7 and dst_port = 7")
    browser.press("Enter")
    browser.wait_for_text("#total", "No sampled row matches")
    assert browser.texts("#filter-error") == [""]


def test_both_pages_fit_a_phone(browser, attacked):
    for path, selector in (("", ".vector"), (f"explore?{RANGE}&by=src_addr,dst_addr", ".narrow")):
        browser.open(f"{attacked.url}/{path}", 360, 700)
        browser.wait_for_text(selector)
        assert browser.value("document.documentElement.scrollWidth") <= 360


def test_keys_stay_text_behind_a_token(browser, serve, monkeypatch, tmp_path):
    monkeypatch.setenv("SKETCHWATCH_HTTP_TOKEN", "open-sesame")
    worker = serve(EVENTS + EXPLORER)
    worker.feed([event(1, key, n) for n, key in enumerate(MARKUP) for _ in range(3 - n)])
    worker.finish()
    browser.open(f"{worker.url}/explore?by=user,bytes&start={at(0)}&end={at(60)}")
    browser.wait_for_text("#login")
    browser.type("#token", "open-sesame")
    browser.press("Enter")
    browser.wait_for_text("#table .narrow")
    assert browser.texts("#table .narrow")[::2] == [*MARKUP[:2], "\\u{202e}gpj.exe"]

    browser.call("Browser.setDownloadBehavior", behavior="allow", downloadPath=str(tmp_path))
    browser.point_and_click("#csv")
    wait_until((tmp_path / "sketchwatch.csv").exists, "the download")
    with (tmp_path / "sketchwatch.csv").open(newline="") as file:
        users = [row["user"] for row in csv.DictReader(file)]
    assert users[0] == MARKUP[0]
    assert users[1].endswith(MARKUP[1]) and not users[1].startswith("=")

    for view, selector in (("Sankey", ".sankey text"), ("Sampled", ".record"), ("Lines", ".name")):
        click(browser, "#views button", view)
        browser.wait_for_text(selector, MARKUP[1])
        assert browser.value("document.querySelectorAll('main img, #made').length") == 0
    click(browser, "#table .narrow", MARKUP[1])
    assert "2 sampled rows" in browser.texts("#total")[0]
    assert browser.value("window.ran") is None
    assert not any("sesame" in url for url in browser.requests())
