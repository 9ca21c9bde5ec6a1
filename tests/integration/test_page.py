"""The live page in headless Chromium."""

import pytest

from tests.support.browser import Browser
from tests.support.served import EVENTS, at, event
from tests.support.tools import wait_until

MARKUP = [
    "<script>window.ran = 1</script>",
    "<img src=x onerror='window.ran = 1'>",
    "</th></table><b id=made>&amp;",
]
TOP = "[data-monitor=top]"
BAND_ALPHA = 50  # Out of 255. The area under the line is fainter.


@pytest.fixture(scope="module")
def browser(tmp_path_factory):
    with Browser(tmp_path_factory.mktemp("chromium")) as made:
        yield made


def painted(browser, card, across):
    """The RGBA of each pixel of a card's plot, from the bottom up, at this share of its width."""
    data = browser.value(f"""{{
        const canvas = document.querySelector("{card} canvas");
        const {{ left, top, width, height }} = canvas.closest("time-plot").plot.bbox;
        // Chromium warns if one canvas is read again and again.
        const copy = new OffscreenCanvas(canvas.width, canvas.height).getContext("2d");
        copy.drawImage(canvas, 0, 0);
        [...copy.getImageData(left + {across} * width, top, 1, height).data]
    }}""")
    return [data[start : start + 4] for start in range(0, len(data), 4)][::-1]


def inked(pixels, alpha):
    """The heights, as shares, that are blue and at least this solid. The grid is grey."""
    return [
        (row + 0.5) / len(pixels)
        for row, (red, _, blue, opacity) in enumerate(pixels)
        if blue > red + 60 and opacity >= alpha
    ]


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
    cards = {card["name"]: card for card in worker.get("/live.json")["cards"]}
    for name in ("users", "skew"):
        card = f"[data-monitor={name}]"
        _, _, lower, upper = cards[name]["trend"][0]  # Every window has the same records.
        top = browser.value(f"document.querySelector('{card} time-plot').plot.scales.y.max")
        for across in (0.1, 0.9):
            band = inked(painted(browser, card, across), BAND_ALPHA)
            assert (band[0], band[-1]) == pytest.approx((lower / top, upper / top), abs=0.025)
        assert inked(painted(browser, card, 0.6), 1) == []
    browser.resize(360, 700)
    browser.wait_for("document.documentElement.scrollWidth <= 360")


def test_a_trend_follows_the_pointer_the_theme_the_width_and_new_windows(browser, serve):
    worker = serve()
    for second, users in ((1, 2), (11, 3), (21, 3), (41, 5), (51, 4)):
        worker.feed([event(second, f"user-{n % users}") for n in range(60)])
    worker.advance(61)
    card = "[data-monitor=users]"
    browser.open(worker.url)
    browser.use_theme("light")
    # 0.6 is the window without records, which is never the nearest.
    tips = {0.05: "00:00:10  2 (2 to 3)", 0.55: "00:00:30  3 (", 0.65: "00:00:50  5 ("}
    for across, tip in tips.items():
        browser.hover(f"{card} .plot", across)
        browser.wait_for_text(f"{card} .tip", tip)
    browser.hover("h1", 0.5)
    assert browser.texts(".tip") == []
    assert "00:01:00  4 (" in browser.value(f"document.querySelector('{card} .tip').textContent")
    picture = f"document.querySelector('{card} [role=img]')"
    assert browser.value(f"{picture}.ariaLabel") == "users from 00:00:10 to 00:01:00"

    def line_colour():
        pixels = painted(browser, card, 0.9)  # Here the line is clear of the grid.
        return max((p for p in pixels if inked([p], BAND_ALPHA)), key=lambda p: p[3])[:3]

    for theme, accent in (("light", [0x2F, 0x6F, 0xED]), ("dark", [0x5B, 0x9B, 0xFF])):
        browser.use_theme(theme)
        wait_until(lambda rgb=accent: line_colour() == pytest.approx(rgb, abs=4), theme, 60)

    browser.resize(360, 700)
    browser.wait_for(f"{picture}.plot.width < 360 && {picture}.plot.width > 200")
    browser.value(f"void (window.replaced = {picture})")
    worker.feed([event(61, "late")] * 5)
    worker.advance(71)
    browser.wait_for(f"{picture}.ariaLabel.endsWith('00:01:10')")
    assert browser.value("replaced.plot === undefined && !replaced.firstChild")
    assert browser.complaints() == []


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
