"""Peaks and 95th percentiles, and the end of a range that is still going on."""

import numpy as np
import pytest

from benchmarks.common.panes import plan_of
from benchmarks.explorer import sampled
from consumers.core.units import HOUR, MINUTE, epoch_ms
from consumers.events.explorer.query import Query
from consumers.events.explorer.question import AUTO, QueryError, Question
from consumers.terminal.query import lines
from tests.support.explorer import ask, config, flow, shares_within
from tests.support.pipeline import Pipeline
from tests.support.traffic import START_MS

MBPS_100 = 12_500_000


def test_levels_from_samples_hold_or_are_left_out():
    monitor = plan_of(config("size = 1024")).monitors["explorer"]
    flows = sampled.skewed(300_000, START_MS, 3 * HOUR, 1)
    flows["bytes"] = flows["bytes"] * (1 + 3 * (flows["time_ms"] // (5 * MINUTE) % 9 == 0))
    question = Question(
        by=("src_port",), start_ms=START_MS, end_ms=START_MS + 3 * HOUR, step_ms=HOUR
    )
    given = []
    for rows in (1, 2_000_000):  # The day's sample, and the minutes'.
        answer = Query(monitor, question).run(sampled.looking(monitor, flows), rows)
        for line in (*answer.items, answer.total):
            own = flows["src_port"] == line.key["src_port"] if line is not answer.total else ...
            times = flows["time_ms"][own], flows["duration_ms"][own]
            starts = range(START_MS, START_MS + 3 * HOUR, 5 * MINUTE)
            sums = [
                flows["bytes"][own] @ shares_within(*times, at, at + 5 * MINUTE) for at in starts
            ]
            for level, truth in zip((line.p95, line.peak), np.sort(sums)[-2:] / 300, strict=True):
                given.append(level is not None)
                assert not level or level.lower - 0.01 <= truth <= level.upper + 0.01
                assert not level or level.estimate < 1.5 * truth
        assert answer.total.peak.lower == answer.total.peak.upper
    assert 6 <= sum(given) < len(given)


@pytest.fixture
def steady():
    """100 Mbps in sixty flows of a minute each, of which one is exported each second."""
    pipeline = Pipeline(config(stream='format = "goflow2"\ngrace = "5s"\nidle = "1h"'))
    for first in range(0, 905, 5):
        pipeline.append([flow(second, MBPS_100, 60) for second in range(first, first + 5)])
        if first % 60 == 0:
            pipeline.run(1)
    pipeline.run(3)
    return pipeline


@pytest.mark.parametrize("step", ["auto", "1m", "10m"])
def test_a_range_that_ends_now_has_no_false_peak_and_no_exact_zero(steady, step):
    answer = ask(steady, 60, 1300, step=step)
    assert answer.total.peak.estimate == pytest.approx(MBPS_100, rel=0.01)
    assert epoch_ms(answer.window_end) == START_MS + 905_000 and not answer.final
    assert START_MS + 780_000 <= epoch_ms(answer.complete_until) <= START_MS + 845_000
    last = list(lines(answer))[-1]
    assert "so far" in last and "exact" not in last


def test_time_that_merge_has_not_reached_is_unknown(steady):
    answer = ask(steady, 1000, 1010, step="1s")
    assert answer.incomplete and answer.total.series == [] and answer.total.peak is None
    assert "merge has reached 2026-01-01T00:15:04" in answer.warnings[0]
    assert "unknown" in list(lines(answer))[-1]
    assert ask(steady, 60, 600).final


def test_a_night_is_the_one_under_way_or_else_the_last():
    def night(now):
        asked = {"start": "22:00", "end": "6:00", "timezone": "Europe/Berlin"}
        question = Question.read(asked, epoch_ms(now))
        return question.start_ms, question.end_ms

    # The clocks go forward in this night.
    wanted = epoch_ms("2026-03-28T21:00Z"), epoch_ms("2026-03-29T04:00Z")
    for now in ("2026-03-28T21:30Z", "2026-03-29T02:00Z", "2026-03-29T19:00Z"):
        assert night(now) == wanted
    assert Question.read(Question(step_ms=AUTO).parameters(), 0) == Question(step_ms=AUTO)


@pytest.mark.parametrize(
    ("start", "end", "wanted"),
    [
        ("2026-01-01T22:00", "06:00", "2026-01-02T05:00Z"),
        ("2026-01-01T22:00", "23:30", "2026-01-01T22:30Z"),
        ("2026-01-01T22:00", "22:00", "2026-01-02T21:00Z"),
        ("2026-03-28T22:00", "06:00", "2026-03-29T04:00Z"),
        ("-7d", "06:00", "2026-06-01T04:00Z"),
    ],
)
def test_a_time_of_day_ends_a_dated_range_as_soon_as_it_can(start, end, wanted):
    asked = {"start": start, "end": end, "timezone": "Europe/Berlin"}
    assert Question.read(asked, epoch_ms("2026-06-01T12:00Z")).end_ms == epoch_ms(wanted)


def test_a_wrong_time_of_day_is_shown_a_right_one():
    with pytest.raises(QueryError, match=r'22:00, .* not "25:00"'):
        Question.read({"start": "25:00"}, 0)
