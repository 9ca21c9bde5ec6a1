"""Attacks and surges on the live page, the search and the report, in headless Chromium."""

import pytest

from tests.support.browser import Browser
from tests.support.incidents import CONFIG, HARM, REASON, Script, attack, day, play, surge
from tests.support.served import at
from tests.support.traffic import START_MS

MARKUP = "<img src=x onerror='window.ran = 1'>"
FITS = "document.documentElement.scrollWidth <= innerWidth"


@pytest.fixture(scope="module")
def browser(tmp_path_factory):
    with Browser(tmp_path_factory.mktemp("chromium")) as made:
        yield made


@pytest.fixture
def script(monkeypatch):
    odd = attack(60, "192.0.2.66", network=MARKUP, reasons=(MARKUP,), end_unknown=True)
    odd.vectors[1].harms = (MARKUP,)
    many = [attack(day(1) + 600 * n, f"192.0.2.{100 + n}") for n in range(110)]
    return Script(monkeypatch, [odd, *many], [surge(day(2)), attack(day(2), state="firing")])


@pytest.fixture
def start(serve, script):
    def started():
        worker = serve(CONFIG, now_ms=START_MS + 1000 * day(3))
        play(worker, 0, 600, day(2))
        return worker

    return started


def test_a_surge_is_a_warning_below_the_attacks(browser, script, start):
    browser.open(start().url)
    assert browser.wait_for_text("#surges .badge") == ["Surge"]
    assert browser.texts(".badge")[:3] == ["Attack", "Surge", "Ended"]
    assert browser.texts("#surges .vector h3") == ["UDP from port 8801", "TCP"]
    assert browser.texts("#surges :is(code, .copy, .report)") == []
    colours = "[...document.querySelectorAll('.badge')].map(n => getComputedStyle(n).background)"
    assert len(set(browser.value(colours)[:3])) == 3
    assert f"{REASON}." in browser.texts("#attacks .reasons li")
    assert browser.texts("#attacks .harms li") == [f"{HARM}."]
    script.firing.pop()
    browser.wait_for("document.title.startsWith('(1) surge to 192.0.2.20')")
    assert browser.complaints() == []


def test_from_the_live_page_to_a_printed_report(browser, start):
    browser.open(start().url, 360, 700)
    browser.point_and_click("#to-incidents")
    browser.wait_for_text("#found-note", "100 attacks so far")
    browser.point_and_click("#more")
    browser.wait_for_text("#found-note", "112 attacks found")
    assert browser.texts("#more") == [] and browser.value(FITS)

    browser.type("[name=network]", MARKUP)
    browser.type("[name=start]", at(-60))
    browser.press("Enter")
    browser.wait_for_text("#found-note", "1 attack found")
    assert browser.texts("#found .network") == [MARKUP]
    assert "are not on record" in browser.texts("#problems .warning")[0]

    browser.point_and_click("#found .report")
    assert browser.wait_for_text("#report h2") == ["Attack on 192.0.2.66"]
    assert browser.texts("#report :is(.reasons, .harms) li") == [f"{MARKUP}."] * 2
    assert browser.texts("#report .when")[1] == "2026-01-01 00:03:00 to 00:06:00"
    assert "may have gone on" in browser.texts("#report .caveats")[0] and browser.value(FITS)
    dark = {"name": "prefers-color-scheme", "value": "dark"}
    browser.call("Emulation.setEmulatedMedia", media="print", features=[dark])
    assert browser.texts("nav, button") == []
    assert browser.value("getComputedStyle(document.body).color") == "rgb(0, 0, 0)"
    assert not browser.value("window.ran") and browser.complaints() == []


def test_the_search_asks_for_the_token_and_shows_a_refusal(browser, start, monkeypatch):
    monkeypatch.setenv("SKETCHWATCH_HTTP_TOKEN", "a-long-enough-test-token")
    browser.open(f"{start().url}/incidents?start=soon")
    browser.wait_for_text("#login")
    browser.type("#token", "a-long-enough-test-token")
    browser.press("Enter")
    assert browser.wait_for_text("#problems .bad", '"start" must be a time')
    assert browser.texts("#found-note") == [""]
