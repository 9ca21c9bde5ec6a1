"""A week with known answers in headless Chromium: every figure on the screen and in the CSV."""

import csv
import json
import re
from datetime import UTC, datetime, timedelta
from urllib.parse import parse_qs

import numpy as np
import pytest

from consumers.core.units import DAY, HOUR, epoch_ms, iso_time
from tests.support import week as known
from tests.support.browser import Browser
from tests.support.served import Servers
from tests.support.tools import wait_until
from tests.support.traffic import START_MS
from tests.support.week import BURSTY, END_MS, SPIKE, SPIKED, STEP_MS, TWINS

RANGE = f"start={iso_time(START_MS)}&end={iso_time(END_MS)}"
PREFIXES = {"": 1, "k": 1e3, "M": 1e6, "G": 1e9, "T": 1e12}
ROUNDING = 0.006  # Of three digits.
ROWS = """[...document.querySelectorAll('#table tbody tr')].map(row => Object.fromEntries(
  ['name', 'value', 'interval', 'p95', 'peak', 'sum'].map(
    cell => [cell, row.querySelector('.' + cell)?.innerText ?? ''])))"""
PLOT = "document.querySelector('time-plot').plot"
NETWORKS = """
[[networks]]
name = "acme-labs"
prefixes = ["10.1.0.0/16"]

[[networks]]
name = "acme"
prefixes = ["10.2.0.0/16"]
"""


@pytest.fixture(scope="module")
def week():
    return known.Week()


@pytest.fixture(scope="module")
def worker(week, tmp_path_factory):
    with Servers(tmp_path_factory.mktemp("week")) as serve:
        served, lines = serve(known.CONFIG + NETWORKS, now_ms=END_MS + DAY), list(week.lines())
        for first in range(0, len(lines), 20_000):
            served.feed(lines[first : first + 20_000])
        served.finish()
        yield served


@pytest.fixture(scope="module")
def browser(tmp_path_factory):
    with Browser(tmp_path_factory.mktemp("chromium")) as made:
        yield made


def show(browser, worker, query="", **options):
    browser.open(
        f"{worker.url}/explore?{query if 'start=' in query else f'{RANGE}&{query}'}", **options
    )
    settled(browser)


def settled(browser):
    browser.wait_for("document.getElementById('answer')?.ariaBusy === 'false'")


def asked(browser, part=""):
    """The question in the address, once it has this part and is answered."""
    browser.wait_for(f"decodeURIComponent(location.search).includes({json.dumps(part)})")
    settled(browser)
    return {name: text for name, (text,) in parse_qs(browser.value("location.search")[1:]).items()}


def amounts(text):
    return [float(n) * PREFIXES[p] for n, p in re.findall(r"([\d.]+) ([kMGT]?)(?:bps|B)", text)]


def holds(text, truth):
    """An estimate, and then its bounds unless it is given as exact or within 1%."""
    estimate, *bounds = amounts(text)
    slack = ROUNDING + 0.01 * ("within 1%" in text)
    lower, upper = bounds or (estimate, estimate)
    return lower * (1 - slack) <= truth <= upper * (1 + slack)


def rows_of(week, name, listed):
    if name in ("Total", "Other"):
        return ~np.isin(week.hosts, listed if name == "Other" else [])
    return week.hosts == name


def check_the_week(browser, worker, week, tmp_path):
    show(browser, worker, "by=dst_addr")
    rows = browser.value(ROWS)
    names = [row["name"] for row in rows]
    assert names[-2:] == ["Other", "Total"] and len(names) == 12
    for row in rows:
        truth = week.figures(rows_of(week, row["name"], names))
        assert holds(f"{row['value']} {row['interval']}", truth["average"]), row
        assert amounts(row["sum"])[0] == pytest.approx(amounts(row["value"])[0] * 75_600, rel=0.012)
        for level in ("p95", "peak"):
            assert row[level] == "–" or holds(row[level], truth[level]), row
    shown = dict(zip(names, rows, strict=True))
    assert amounts(shown[BURSTY]["p95"])[0] > 7e8 and shown["Total"]["interval"] == "exact"
    assert amounts(shown[SPIKED]["peak"])[0] == 3e9
    assert {shown[name]["peak"] for name in names if name.startswith("198")} == {"–"}

    times, _, *stack, peaks, _ = browser.value(f"{PLOT}.data")
    total = week.bps(slice(None)).reshape(84, 24)
    assert (times[0], times[-1]) == (START_MS / 1000, END_MS / 1000)
    assert stack[0][:-1] == pytest.approx(total.mean(axis=1), rel=0.03)
    assert peaks[:-1] == pytest.approx(total.max(axis=1), rel=1e-6)
    assert browser.value(f"{PLOT}.scales.y.max") > total.max() > 3e9

    browser.call("Browser.setDownloadBehavior", behavior="allow", downloadPath=str(tmp_path))
    browser.point_and_click("#csv")
    wait_until((path := tmp_path / "sketchwatch.csv").exists, "the download")
    assert path.read_bytes().startswith(b"\xef\xbb\xbfstart,end,timezone,dst_addr,bytes,")
    lines = list(csv.DictReader(path.read_text("utf-8-sig").splitlines()))
    assert [line["dst_addr"] for line in lines] == names
    for line, row in zip(lines, rows, strict=True):
        truth = week.figures(rows_of(week, line["dst_addr"], names))
        assert (line["start"], line["end"]) == ("2026-01-01 00:00:00", "2026-01-08 00:00:00")
        assert float(line["average_bps"]) == pytest.approx(amounts(row["value"])[0], rel=ROUNDING)
        for name, value in truth.items():
            column = name if name == "bytes" else f"{name}_bps"
            assert bool(line[column]) == (row.get(name) != "–")
            if line[column]:
                assert (
                    float(line[f"{column}_lower"]) - 1
                    <= value
                    <= float(line[f"{column}_upper"]) + 1
                )


def check_ranking_and_the_overlay(browser, worker, week):
    show(browser, worker, "by=dst_addr&top=5&rank=peak")
    assert browser.texts("#table .narrow")[0] == SPIKED
    day = f"start={iso_time(START_MS + DAY)}&end={iso_time(START_MS + 2 * DAY)}"
    show(browser, worker, f"{day}&against=1d")
    first_day = week.bps(slice(None))[:288].reshape(144, 2).mean(axis=1)
    assert browser.value(f"{PLOT}.data.at(-1)")[:-1] == pytest.approx(first_day, rel=1e-6)


def check_the_sankey(browser, worker, week):
    show(browser, worker, "by=dst_port,dst_addr&top=5&view=sankey")
    titles = browser.value("[...document.querySelectorAll('.node title')].map(n => n.textContent)")
    assert len(titles) >= 8
    for field, value, text in (re.fullmatch(r"(\w+) (\S+): (.*)", t).groups() for t in titles):
        if value != "Other":
            rows = week.ports == int(value) if field == "dst_port" else week.hosts == value
            assert holds(text, week.bps(rows).mean()), (value, text)
    assert all(any(twin in text for text in browser.texts(".node text")) for twin in TWINS)
    browser.point_and_click(".node text", "443")
    assert asked(browser, "where=")["where"] == "dst_port = 443"
    assert len(browser.texts(".sankey .heading")) == 2


def check_what_changed(browser, worker):
    spike_ms = START_MS + SPIKE * STEP_MS
    start_ms = spike_ms // HOUR * HOUR - HOUR
    show(browser, worker, f"start={iso_time(start_ms)}&end={iso_time(start_ms + 3 * HOUR)}")
    browser.point_and_click("#explain")
    first = asked(browser, "changed=")["changed"]
    browser.drag(".u-over", *((spike_ms - start_ms + ms) / (3 * HOUR) for ms in (0, 2 * STEP_MS)))
    wait_until(lambda: asked(browser)["changed"] != first, "the new choice")
    assert browser.wait_for_text("#changes .narrow") == [f"dst_addr = {SPIKED}"]
    assert amounts(browser.texts("#changes .after")[0])[0] == pytest.approx(3e9, rel=0.05)
    browser.point_and_click("#changes .narrow")
    assert "changed" not in asked(browser, f"where=dst_addr+=+{SPIKED}")


def check_typing(browser, worker):
    show(browser, worker)
    for typed, offered, wanted in (
        ("dst_port =", "!=", "dst_port = "),
        ("dst_port = 53", "5353", "dst_port = 53 "),
        ("proto = icmp", "ipv6-icmp", "proto = icmp "),
        ("dst_network = acme", "acme-labs", "dst_network = acme "),
        ("dst_network = acme-l", "acme-labs", 'dst_network = "acme-labs" '),
    ):
        browser.type("#where", typed)
        browser.wait_for_text("#completions li", offered)
        browser.press("Tab")
        assert browser.value("document.getElementById('where').value") == wanted
    browser.type("#where", "proto = 'tcp' or proto = 'udp'")
    browser.press("Escape")
    browser.point_and_click("#table .narrow", BURSTY)
    assert (
        asked(browser, BURSTY)["where"]
        == f"(proto = 'tcp' or proto = 'udp') and dst_addr = {BURSTY}"
    )


def check_times(browser, worker):
    show(browser, worker, zone="America/New_York")
    assert browser.value("document.getElementById('start').value") == "2025-12-31 19:00:00"
    browser.type("#start", "2026-01-02 22:00")
    browser.type("#end", "6:00")
    browser.press("Enter")
    assert asked(browser, "01-03T03")["end"] == "2026-01-03T11:00:00Z"
    browser.value("zone.value = 'UTC'; zone.dispatchEvent(new Event('change'))")
    browser.wait_for("document.getElementById('start')?.value === '2026-01-03 03:00:00'")
    browser.value("localStorage.clear()")

    browser.point_and_click("#presets button", "15 min")
    wait_until(lambda: epoch_ms(asked(browser)["start"]) > END_MS, "the last minutes")
    pinned = asked(browser)
    assert abs(datetime.fromisoformat(pinned["end"]) - datetime.now(UTC)) < timedelta(minutes=5)
    assert browser.texts("#presets [aria-pressed=true]") == ["15 min"]


def check_small_screens(browser, worker):
    show(browser, worker, "by=src_addr,dst_addr")
    cut = "[...document.querySelectorAll('.narrow')].filter(n => n.scrollWidth > n.clientWidth + 1)"
    assert browser.value(f"{cut}.length") == 0
    show(browser, worker, width=360, height=700)
    browser.swipe(".u-over", 0.25, 0.5)
    zoomed = wait_until(
        lambda: (own := asked(browser))["end"] < iso_time(END_MS) and own, "the zoom"
    )
    assert abs(epoch_ms(zoomed["start"]) - (START_MS + 1.75 * DAY)) < 4 * HOUR
    show(browser, worker, "view=rows", width=360, height=700)
    cells = "[...document.querySelectorAll('.record .address')]"
    rights = f"{cells}.map(n => n.getBoundingClientRect().right)"
    assert 0 < max(browser.value(rights)) <= 360


def test_a_week_on_the_screen(browser, worker, week, tmp_path):
    """One test, so that one process loads the week."""
    check_the_week(browser, worker, week, tmp_path)
    check_ranking_and_the_overlay(browser, worker, week)
    check_the_sankey(browser, worker, week)
    check_what_changed(browser, worker)
    check_typing(browser, worker)
    check_times(browser, worker)
    check_small_screens(browser, worker)
    assert browser.complaints() == []
