"""Answers against the exact ones, over minutes, hours and days."""

from functools import cache

import numpy as np
import pytest

from consumers.core.store import ARCHIVED_BYTES
from consumers.core.units import DAY, HOUR, iso_time
from consumers.demo.traffic import address
from consumers.events.explorer.question import Expired
from consumers.events.explorer.sums import GroupSums, Matches, Steps
from sketches.extension import priorities
from tests.support.explorer import ask, config, deal, flow, shares_within
from tests.support.pipeline import Pipeline
from tests.support.traffic import START_MS, flows


def run(lines, keys="", partitions=1):
    pipeline = Pipeline(config(keys), partitions)
    deal(pipeline, lines)
    pipeline.run(16)
    return pipeline


@cache
def three_days():
    """Two busy minutes in every sixth hour."""
    starts = range(START_MS, START_MS + 3 * DAY + 1, 6 * HOUR)
    made = flows(0, 1)
    for seed, start_ms in enumerate(starts):
        made = made.mixed_with(flows(500, 120, start_ms, seed))
    keys = 'size = 64\nkeep_minutes = "7h"\nkeep_hours = "1d"'
    return made, run(made.to_json(), keys, 2)


def test_a_range_that_was_kept_whole_is_exact_to_the_millisecond(monkeypatch):
    made = flows(2000, 170)
    rows = slice(333, 1777)
    monkeypatch.setattr(type(made), "duration_ms", 0)
    pipeline = run(made.to_json(), partitions=3)
    start_ms, end_ms = made.time_ms[[rows.start, rows.stop]] - START_MS
    inside = (made.time_ms >= START_MS + start_ms) & (made.time_ms < START_MS + end_ms)
    inside &= made.dst_port == 443
    sources, which = np.unique(made.src[inside], return_inverse=True)
    sums = np.bincount(which, made.size[inside])
    answer = ask(pipeline, start_ms / 1000, end_ms / 1000, by="src_addr", where="dst_port = 443")
    assert [(item.key["src_addr"], item.lower, item.upper) for item in answer.items] == [
        (address(int(sources[n])), sums[n], sums[n]) for n in np.argsort(-sums)[:10]
    ]
    assert answer.other.estimate + sum(item.estimate for item in answer.items) == sums.sum()
    assert (answer.total.estimate, answer.rows, answer.warnings) == (sums.sum(), inside.sum(), [])


@pytest.mark.parametrize("budget", [1, 20_000, 2_000_000], ids=["days", "hours", "minutes"])
def test_every_tier_has_exact_totals_and_bounds_that_hold(budget):
    made, pipeline = three_days()
    span = {"start_s": -3600, "end_s": 4 * 86_400, "budget": budget}
    assert ask(pipeline, **span).total.lower == made.size.sum()
    answer = ask(pipeline, **span, by="dst_port", measure="flows", step="1d")
    assert answer.total.estimate == len(made) > answer.rows
    for item in answer.items:
        own = made.dst_port == item.key["dst_port"]
        assert item.lower <= own.sum() <= item.upper
    assert sum(point[1] for point in answer.total.series) == pytest.approx(len(made), rel=0.15)


def test_the_finest_blocks_that_are_kept_and_affordable_are_read():
    _, pipeline = three_days()
    hours = [ask(pipeline, h * 3600, h * 3600 + 3600).rows for h in (0, 54, 66, 72)]
    assert hours[0] < 64 < hours[1] < 2 * 64 < min(hours[2:])  # A day, an hour, two minutes.
    assert ask(pipeline, 0, 4 * 86_400, budget=1).rows < ask(pipeline, 0, 4 * 86_400).rows


def test_state_stops_growing_and_what_has_expired_is_said_to_have():
    pipeline = Pipeline(config('keep_minutes = "2h"\nkeep_hours = "1d"\nretention = "3d"'))
    sizes = []
    for day in range(8):
        pipeline.append([flow(day * 86_400 + hour * 3600, 100) for hour in range(0, 24, 3)])
        pipeline.append([flow(day * 86_400 + 80_000, 100)] * 5)
        pipeline.run(2)
        pipeline.checkpoint()
        sizes.append(len(pipeline.table))
    assert sizes[0] < max(sizes[5:]) <= sizes[4], sizes
    answer = ask(pipeline, 0, 8 * 86_400)
    assert (answer.expired, answer.window_start) == (True, iso_time(START_MS + 4 * DAY))
    assert answer.total.estimate == 4 * 13 * 100
    with pytest.raises(Expired, match="nothing is kept before 2026-01-05"):
        ask(pipeline, 0, 86_400)


def test_what_expires_does_not_depend_on_how_the_log_was_read():
    """After a gap, only a live reader passes the hour before the next minute has closed."""
    bursts = [flows(500, 120, START_MS + hours * HOUR, hours).to_json() for hours in (0, 1, 5)]
    keys = 'size = 64\nkeep_minutes = "2h"'
    live = Pipeline(config(keys))
    for lines in (bursts[0], bursts[1], bursts[2][:200], bursts[2][200:]):
        live.append(lines)
        live.run(2)
    live.run(16)
    at_once = run([line for burst in bursts for line in burst], keys)
    assert ask(live, 0, 6 * 3600, by="dst_port") == ask(at_once, 0, 6 * 3600, by="dst_port")


def test_too_few_rows_are_never_a_confident_zero():
    made, pipeline = three_days()
    answer = ask(pipeline, 0, 4 * 86_400, where="dst_port = 9", step="1d")
    assert answer.total.estimate == answer.total.lower == 0 < answer.total.upper < made.size.sum()
    assert all(point[3] > 0 for point in answer.total.series)
    assert "no sampled row matched" in answer.warnings[0]
    assert ask(pipeline, -7200, -3600).warnings == [
        "no records were seen in that range",
        "the records begin at 2026-01-01T00:00:00Z",
    ]
    assert "the records begin at 2026-01-01T00:00:00Z" in ask(pipeline, -7200, 86_400).warnings


def test_a_long_record_is_no_spike_even_from_after_the_range():
    pipeline = run([flow(second, 6000, 60) for second in range(5, 7400, 60)])
    for start_s in (130, 3510, 3600, 7200):
        answer = ask(pipeline, start_s, start_s + 90, step="10s")
        assert [point[1:] for point in answer.total.series] == [(1000, 1000, 1000)] * 9


@pytest.mark.parametrize("step_s", [25, 120])
def test_a_record_is_placed_where_it_flowed(step_s):
    rng = np.random.default_rng(0)
    seconds, lengths = np.sort(rng.integers(0, 3000, 200)), rng.choice([0, 1, 7, 90, 4000], 200)
    pipeline = run([flow(int(s), 900, int(d)) for s, d in zip(seconds, lengths, strict=True)])
    total = ask(pipeline, -1200, 2400, step=step_s).total
    times = START_MS + 1000 * seconds, 1000 * lengths
    wanted = [900 * shares_within(*times, p[0], p[0] + 1000 * step_s).sum() for p in total.series]
    assert [point[1] for point in total.series] == pytest.approx(wanted, abs=0.001)
    assert total.estimate == pytest.approx(sum(wanted))


@pytest.mark.parametrize(("start_s", "end_s"), [(120, 420), (130.5, 407), (200, 230)])
def test_a_total_is_exact_in_whole_minutes_and_bounded_in_their_parts(start_s, end_s):
    rng = np.random.default_rng(0)
    seconds, lengths = np.sort(rng.integers(0, 600, 3000)), rng.choice([0, 7, 90], 3000)
    lines = [flow(int(s), 900, int(d)) for s, d in zip(seconds, lengths, strict=True)]
    total = ask(run(lines, "size = 32", 2), start_s, end_s).total
    span = START_MS + 1000 * start_s, START_MS + 1000 * end_s
    truth = 900 * shares_within(START_MS + 1000 * seconds, 1000 * lengths, *span).sum()
    assert total.lower - 0.01 <= truth <= total.upper + 0.01
    assert (total.lower == total.upper) == (start_s == 120)


def test_lost_records_and_lost_history_make_an_answer_incomplete():
    pipeline = run(flows(50, 50).to_json())
    pipeline.append([b"never read"] * 3 + flows(50, 50, START_MS + 2 * HOUR).to_json())
    pipeline.ingesters[0].reader.skip_to(53)
    pipeline.run(16)
    assert ask(pipeline, 0, 7200).incomplete
    assert not ask(pipeline, 0, 60).incomplete
    pipeline.checkpoint()
    pipeline.table.write((key, None) for key in list(pipeline.table) if ARCHIVED_BYTES in key)
    answer = ask(pipeline, 0, 60)
    assert answer.incomplete and "could not be read" in answer.warnings[0]


def test_bounds_cover_over_samples_of_very_different_thresholds():
    """A calm block, one with an attack in it, and a coarse one. A top list holds as a whole."""
    rng, trials = np.random.default_rng(1), 300
    sizes = [
        np.ceil(40 * rng.pareto(1.1, n) + 40) * scale
        for n, scale in ((1500, 1), (1500, 60), (6000, 1))
    ]
    groups = [np.minimum(rng.zipf(1.3, len(own)) - 1, 199).astype(np.int32) for own in sizes]
    truth = sum(np.bincount(g, own, 200) for g, own in zip(groups, sizes, strict=True))
    covered, estimates, lists = np.zeros(200), [], 0
    for _ in range(trials):
        tally = GroupSums(np.arange(200, dtype=np.int32), 199, Steps.one(0, 1))
        for own, group in zip(sizes, groups, strict=True):
            weights, ids = (
                np.stack((own, np.ones(len(own)))),
                rng.integers(0, 2**64, len(own), "u8"),
            )
            rows, thresholds = priorities.thin(ids, weights, np.zeros(2), 64, np.uint64(1))
            adjusted = own[rows] / priorities.chances(weights[:, rows], thresholds)
            dropped = own.sum() - own[rows].sum()
            kept = own[rows], adjusted, group[rows]
            tally.add([Matches(0, 1, thresholds[0], dropped, *kept)])
        alone, picked = tally.lines(), tally.lines(tally.total().upper[0, 0])
        covered += (alone.lower[:, 0] <= truth) & (truth <= alone.upper[:, 0])
        top = np.argsort(-picked.estimate[:, 0])[:20]
        lists += ((picked.lower[top, 0] <= truth[top]) & (truth[top] <= picked.upper[top, 0])).all()
        estimates.append(alone.estimate[:20, 0])
    assert covered.min() >= 0.95 * trials and lists >= 0.95 * trials
    errors = (np.mean(estimates, axis=0) - truth[:20]) / np.std(estimates, axis=0) * trials**0.5
    assert np.abs(errors).max() < 4
