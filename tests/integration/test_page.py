"""The live page in headless Chromium."""

import pytest

from tests.support.browser import Browser
from tests.support.served import EVENTS, at, event

MARKUP = [
    "<script>window.ran = 1</script>",
    "<img src=x onerror='window.ran = 1'>",
    "</th></table><b id=made>&amp;",
]
TOP = "[data-monitor=top]"


@pytest.fixture(scope="module")
def browser(tmp_path_factory):
    with Browser(tmp_path_factory.mktemp("chromium")) as made:
        yield made


def test_keys_stay_text_and_nothing_comes_from_outside(browser, serve):
    worker = serve()
    worker.feed([event(1, key, (3 - n) * 1_250_000) for n, key in enumerate(MARKUP)])
    worker.advance(11)
    browser.open(worker.url)
    assert browser.wait_for_text(f"{TOP} .key") == MARKUP
    assert browser.texts(f"{TOP} .value") == ["3 Mbps", "2 Mbps", "1 Mbps"]
    assert browser.wait_for_text(".alert .summary", MARKUP[0])
    assert MARKUP[0] in browser.texts(f"{TOP} tr.firing .key")
    assert "firing" in browser.value("document.title")
    assert browser.value("document.querySelectorAll('main script, main img, #made').length") == 0
    assert browser.value("window.ran") is None
    assert browser.complaints() == []
    assert all(url.startswith(f"{worker.url}/") for url in browser.requests())
    # Even a mistake in the page's own code could not turn a key into markup.
    attempt = "try { document.body.innerHTML = '<b>'; 'done' } catch (error) { error.name }"
    assert browser.value(attempt) == "TypeError"


def test_error_bars_and_bands_are_drawn_to_scale(browser, serve):
    worker = serve(EVENTS.replace("top = 3", "top = 3\nepsilon = 0.1"))
    for second in (1, 11, 21, 41, 51, 61):  # One window has no records.
        crowd = [event(second, f"user-{n}", 100) for n in range(500)]
        worker.feed([*crowd, event(second, "big", 40_000), *crowd])
    item = worker.get("/api/v1/monitors/top")["latest"]["items"][0]
    assert item["lower"] < item["upper"]
    browser.open(worker.url)
    browser.wait_for_text(f"{TOP} .error", "±")

    def boxes(selector):
        nodes = f"[...document.querySelectorAll('{selector}')]"
        return browser.value(f"{nodes}.map(node => node.getBoundingClientRect().toJSON())")

    bar, whisker = boxes(f"{TOP} .bar")[0], boxes(f"{TOP} .whisker")[0]
    start = (whisker["left"] - bar["left"]) / bar["width"]
    assert start == pytest.approx(item["lower"] / item["upper"], abs=0.01)
    assert whisker["right"] == pytest.approx(bar["right"], abs=1)
    size = boxes(f"{TOP} .size")[0]
    assert size["left"] == bar["left"]
    assert size["width"] / bar["width"] == pytest.approx(item["estimate"] / item["upper"], abs=0.01)
    for name in ("users", "skew"):
        bands = boxes(f"[data-monitor={name}] .band")
        assert len(bands) == 2
        assert all(band["height"] > 0 and band["width"] > 0 for band in bands)
    browser.resize(360, 700)
    assert browser.value("document.documentElement.scrollWidth") <= 360


def test_the_page_follows_the_worker_and_shows_the_past(browser, serve):
    worker = serve()
    browser.open(worker.url)
    browser.wait_for_text(f"{TOP} .note", "No records yet")
    worker.feed([event(1, "early", 6000)])
    browser.wait_for_text(f"{TOP} .tag", "so far")
    worker.feed([event(11, "middle", 3000), event(61, "late", 1000)])
    worker.advance(61)
    browser.wait_for_text(f"{TOP} .key", "middle")
    browser.click("[data-query='open=1']")
    browser.wait_for_text(f"{TOP} .key", "late")

    browser.type("#start", at(0))
    browser.type("#end", "00:01")
    browser.click("#range button")
    browser.wait_for_text(f"{TOP} .key", "early")
    assert browser.texts(f"{TOP} .value") == ["800 bps", "400 bps"]
    assert browser.texts("[data-monitor=users] .reading b") == ["2"]
    browser.type("#start", "teatime")
    browser.click("#range button")
    browser.wait_for_text("#range-note", '"start" must be a time')

    worker.server.stop()
    browser.wait_for_text("#offline", "does not answer")
    assert browser.texts("#state") == ["offline"]


def test_the_page_asks_for_the_token(browser, serve, monkeypatch):
    monkeypatch.setenv("SKETCHWATCH_HTTP_TOKEN", "open-sesame")
    worker = serve()
    worker.feed([event(1, "private")])
    browser.open(worker.url)
    browser.wait_for_text("#login")
    browser.type("#token", "guess")
    browser.click("#login button")
    browser.wait_for_text("#login-error", "wrong")
    assert "private" not in browser.value("document.body.textContent")
    browser.type("#token", "open-sesame")
    browser.click("#login button")
    assert browser.wait_for_text(f"{TOP} .key") == ["private"]
    assert not any("sesame" in url for url in browser.requests())
