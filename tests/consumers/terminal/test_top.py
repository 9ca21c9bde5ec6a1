"""The screen, and `sketchwatch top`, which draws it."""

import json
import os
import pty
import select
import signal
import subprocess
import termios

import pytest
from rich.cells import cell_len

from consumers.demo import documents, matrices
from consumers.terminal.client import Client
from consumers.terminal.drawing import draw
from tests.support.served import EVENTS, at, event
from tests.support.tools import SKETCHWATCH, cli, wait_until
from tests.support.traffic import START_MS

AWKWARD = ["\x1b[2J\x1b]0;title\x07", "[bold red]x[/]", "宽" * 90]


@pytest.fixture
def worker(serve):
    worker = serve()
    sizes = (5_000_000, 2_500_000, 2_500_000 - 1)
    worker.feed([event(1, *pair) for pair in zip(AWKWARD, sizes, strict=True)] + [event(2, "d")])
    worker.feed([event(11, "next", 1500)])
    worker.advance(11)
    return worker


def test_final_windows_have_rates_and_open_ones_amounts(worker):
    top, users, _ = Client(worker.url, None).screen(open_windows=False).cards
    assert (top.value, top.rows[0].value, top.rows[0].share) == ("8 Mbps", "4 Mbps", "50%")
    assert (top.rows[0].bar, top.rows[1].bar) == ((1, 1, 1), (0.5, 0.5, 0.5))
    assert [point[1] for point in top.trend] == [8e6]
    assert users.value == "4"
    assert [label.text.split()[-1] for label in top.labels] == ["old"]
    top = Client(worker.url, None).screen(open_windows=True).cards[0]
    assert (top.rows[0].key, top.rows[0].value, top.labels[0].text) == ("next", "1.5 kB", "so far")


def test_an_alert_in_the_open_window_brings_that_window_up(serve):
    worker = serve()
    worker.feed([event(1, "usual")])
    worker.advance(11)
    assert Client(worker.url, None).screen(False).cards[0].rows[0].key == "usual"
    worker.feed([event(12, "culprit", 3_000_000)])
    row = Client(worker.url, None).screen(False).cards[0].rows[0]
    assert (row.key, row.value, row.firing) == ("culprit", "3 MB", True)


def test_the_trend_follows_new_windows_and_forgets_old_ones(serve):
    worker = serve()
    for first in (0, 400):
        worker.feed([event(s, "a", s * 10) for s in range(first, first + 400, 10)])
        worker.advance(first + 390)
        trend = Client(worker.url, None).screen(False).cards[0].trend
    assert [point[1] for point in trend] == pytest.approx([s * 8 for s in range(190, 790, 10)])


def test_every_windowed_kind_has_a_card_now_and_for_a_range(serve):
    kinds = {
        "changes": 'key = ["user"]\nweight = "bytes"',
        "l2_heavy_hitters": 'key = ["user"]\nweight = "bytes"',
        "majority": 'key = ["user"]',
        "spread": 'key = ["user"]\nof = ["bytes"]',
        "count": "",
        "sample": 'fields = ["user"]\nweight = "bytes"',
        "distinct": 'key = ["bytes"]\ngroup_by = ["user"]',
    }
    tables = (
        f'[[monitors]]\nname = "{kind}"\nkind = "{kind}"\nwindow = "10s"\n{keys}\n'
        for kind, keys in kinds.items()
    )
    worker = serve(EVENTS + "".join(tables))
    worker.feed([event(1, "a", 4000), event(11, "a", 1000), event(12, "a", 500)])
    worker.advance(20)
    for query in ("", f"?start={at(10)}&end={at(20)}"):
        cards = {card["name"]: card for card in worker.get(f"/live.json{query}")["cards"]}
        rows = {name: [(r["key"], r["value"]) for r in cards[name]["rows"]] for name in kinds}
        assert rows["changes"] == [("a", "-2 kbps")]
        assert rows["l2_heavy_hitters"] == [("a", "1.2 kbps")]
        assert rows["majority"] == [("a", "0.2/s")]
        assert rows["spread"] == rows["distinct"] == [("a", "2")]
        assert cards["count"]["value"] == "0.2/s"
        assert cards["sample"]["events"][0]["title"].startswith("user=a")
    lines = [line.plain for line in draw(Client(worker.url, None).screen(False), 80)]
    assert all(any(kind in line for line in lines) for kind in kinds)


@pytest.mark.parametrize(
    ("feed", "title", "detail"),
    [(documents, ".example/", "resemblance 0."), (matrices, "(300 × 80)", "")],
)
def test_duplicates_and_matrices_are_listed(serve, feed, title, detail):
    tables = [("streams", {**feed.STREAM, "topic": "t"}), ("monitors", feed.MONITORS[-1])]
    config = "".join(
        f"[[{name}]]\n" + "".join(f"{key} = {json.dumps(value)}\n" for key, value in table.items())
        for name, table in tables
    )
    worker, source = serve(config), feed.FEED()
    for second in range(14):
        worker.feed(source.messages(second, START_MS + second * 1000))
    screen = Client(worker.url, None).screen(False)
    (card,) = screen.cards
    assert title in card.events[0].title
    assert card.events[0].detail.startswith(detail) and card.events[0].tone == "plain"
    assert any(card.events[0].title in line.plain for line in draw(screen, 200, 4))
    assert len(worker.get(f"/api/v1/monitors/{card.name}")["recent"]) >= len(card.events)
    assert "no windows" in worker.error(f"/api/v1/monitors/{card.name}/range?start=-1h", 400)


def test_unreadable_records_show_in_the_health(worker):
    wait_until(
        lambda: worker.get("/api/v1/status")["workers"][0]["records_per_second"] is not None,
        "a rate",
    )
    worker.worker_state.metrics.rejected.labels("events").inc(3)
    screen = Client(worker.url, None).screen(False)
    assert screen.state.tone == "warning"
    assert screen.problems[0].text.startswith("3 unreadable records in the last minute")


@pytest.mark.parametrize("width", [1, 20, 40, 80, 133, 300])
def test_lines_fit_and_keys_stay_text(worker, width):
    lines = [line.plain for line in draw(Client(worker.url, None).screen(False), width, 24)]
    assert max(map(cell_len, lines)) <= width
    assert "".join(lines).isprintable()
    if width >= 80:
        assert any(line.startswith("[bold red]x[/]") for line in lines)


def test_once_prints_the_chosen_monitors(worker):
    done = cli("top", "--once", "--url", worker.url, "top")
    assert done.returncode == 0, done.stderr
    assert "ALERT hog" in done.stdout
    assert "4 Mbps" in done.stdout
    assert "\x1b" not in done.stdout
    assert "skew" not in done.stdout


def test_errors_name_the_remedy(serve, monkeypatch):
    monkeypatch.setenv("SKETCHWATCH_HTTP_TOKEN", "right")
    worker = serve()
    assert 'Did you mean "users"?' in cli("top", "--url", worker.url, "usres").stderr
    monkeypatch.delenv("SKETCHWATCH_HTTP_TOKEN")
    assert "set SKETCHWATCH_HTTP_TOKEN" in cli("top", "--url", worker.url).stderr
    worker.server.stop()
    done = cli("top", "--url", worker.url)
    assert (done.returncode, done.stdout) == (1, "")
    assert f"cannot reach {worker.url}" in done.stderr


@pytest.mark.parametrize("ending", [b"q", signal.SIGINT, signal.SIGTERM])
def test_in_a_terminal(worker, ending):
    ours, theirs = pty.openpty()
    termios.tcsetwinsize(ours, (24, 100))
    before, shown = termios.tcgetattr(theirs), bytearray()
    # Opening a terminal by name makes it the new session's controlling one.
    command = ["sh", "-c", 'exec "$@" <>"$0" >&0', os.ttyname(theirs), *SKETCHWATCH]
    process = subprocess.Popen(
        [*command, "top", "--url", worker.url],
        env={**os.environ, "TERM": "xterm"},
        start_new_session=True,
    )

    def shows(text):
        while select.select([ours], [], [], 0)[0]:
            shown.extend(os.read(ours, 65536))
        return text in shown

    try:
        wait_until(lambda: shows(b"4 Mbps"), "the final window", 60)
        os.write(ours, b"o")
        wait_until(lambda: shows(b"1.5 kB"), "the open window", 60)
        if ending == b"q":
            worker.server.stop()
            wait_until(lambda: shows(b"cannot reach"), "the warning", 60)
            os.write(ours, ending)
        else:
            process.send_signal(ending)
        wait_until(lambda: shows(b"\x1b[?1049l"), "the normal screen", 60)
        assert process.wait(60) == 0
        assert termios.tcgetattr(ours) == before
        assert b"]0;title\x07" not in shown
    finally:
        process.kill()
        os.close(ours)
        os.close(theirs)
