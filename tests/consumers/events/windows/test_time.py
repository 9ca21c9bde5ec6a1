"""When windows close, and what counts as late, idle or incomplete."""

import numpy as np
import pytest

from consumers.core.input import Messages
from consumers.core.units import DAY, HOUR, MINUTE, iso_time
from consumers.events.windows import partials
from consumers.events.windows.clock import ClockState, EventClock
from consumers.formats.batch import Batch
from consumers.runtime import pieces
from sketches.extension import Column
from tests.support.pipeline import NOW_MS, Pipeline, make_plan
from tests.support.traffic import START_MS


def config(stream='idle = "5s"', monitor="", extra=""):
    return f"""
[[streams]]
name = "events"
format = "json"
time = "t"
grace = "2s"
{stream}

[[monitors]]
name = "top"
kind = "heavy_hitters"
key = ["k"]
window = "10s"
{monitor}
{extra}
"""


def records(first_s, last_s, base_ms=START_MS):
    """One record a second."""
    return [{"t": base_ms + second * 1000, "k": "a"} for second in range(first_s, last_s)]


def counts(pipeline, monitor="top"):
    return [result["records"] for result in pipeline.finals(monitor)]


def test_a_window_waits_for_every_partition():
    pipeline = Pipeline(config('idle = "1h"'), 2)
    pipeline.append(records(0, 40), 0)
    pipeline.append(records(0, 11), 1)
    pipeline.run(10)
    assert counts(pipeline) == []
    pipeline.append(records(11, 15), 1)
    pipeline.run()
    assert counts(pipeline) == [20]


def test_a_quiet_topic_closes_its_last_window_and_an_empty_partition_holds_nothing_up():
    pipeline = Pipeline(config(), 2)
    pipeline.append(records(0, 15))
    pipeline.run(10)
    assert counts(pipeline) == [10, 5]


def test_a_quiet_topic_keeps_the_present_window_open():
    pipeline = Pipeline(config(monitor="").replace("10s", "1h"), now_ms=START_MS + MINUTE)
    pipeline.append(records(0, 5))
    pipeline.run(30)
    pipeline.append(records(80, 85))
    pipeline.run(30)
    assert counts(pipeline) == []
    pipeline.now_ms = START_MS + HOUR + 2000
    pipeline.run(2)
    assert counts(pipeline) == [10]


def test_old_records_sent_to_a_topic_that_was_idle_are_not_late():
    pipeline = Pipeline(config(), 2)
    pipeline.run(20)
    pipeline.append(records(0, 100), 0)
    pipeline.append(records(0, 100), 1)
    pipeline.run(1, only=[0])
    pipeline.run(10)
    assert counts(pipeline) == [20] * 10


def test_an_idle_partition_whose_worker_has_died_is_waited_for():
    pipeline = Pipeline(config(), 2)
    pipeline.run(20)
    pipeline.append(records(0, 30), 0)
    pipeline.append(records(0, 30), 1)
    pipeline.run(60, only=[0])
    assert counts(pipeline) == []
    pipeline.restart_ingest(1)
    pipeline.run(10)
    assert counts(pipeline) == [20] * 3


def test_late_records_are_counted_once_through_a_restart():
    pipeline = Pipeline(config('idle = "1h"'))
    pipeline.append([*records(0, 25), *records(3, 5), *records(25, 27)])
    pipeline.run()
    pipeline.restart()
    pipeline.append(records(27, 36))
    pipeline.run()
    assert (counts(pipeline), pipeline.late()) == ([10, 10, 10], 2)


def test_records_on_a_partition_that_was_passed_over_are_counted_as_late():
    pipeline = Pipeline(config(), 2)
    pipeline.append(records(0, 20), 0)
    pipeline.run(10)
    pipeline.append(records(0, 3), 1)
    pipeline.run(3)
    pipeline.restart_ingest(1)
    pipeline.append(records(3, 4), 1)
    pipeline.run(10)
    assert (counts(pipeline), pipeline.late()) == ([10, 10], 4)


@pytest.mark.parametrize("position", [0, 12])
def test_a_record_dated_2128_moves_nothing(position):
    pipeline, log = Pipeline(config()), records(0, 30)
    log.insert(position, {"t": 5008454549467889664, "k": "a"})
    pipeline.append(log)
    pipeline.run(10)
    assert (counts(pipeline), pipeline.late()) == ([10, 10, 10], 0)
    ((_, offset, reason),) = pipeline.rejects
    assert offset == position
    assert "dated in the future: 2128" in reason


def test_two_stray_but_plausible_dates_make_nothing_late():
    pipeline = Pipeline(config())
    pipeline.append([*records(0, 5), *records(0, 2, START_MS + 30 * DAY), *records(5, 30)])
    pipeline.run(10)
    assert (counts(pipeline), pipeline.late()) == ([10, 10, 10, 2], 0)


def test_a_burst_from_a_fast_clock_makes_nothing_late():
    pipeline = Pipeline(config(), now_ms=START_MS + 6000)
    pipeline.append([*records(0, 5), *records(300, 330), *records(5, 6)])
    pipeline.run(20)
    assert (counts(pipeline), pipeline.late()) == ([6], 0)


def test_local_time_read_as_utc_is_refused_with_the_remedy():
    pipeline = Pipeline(config())
    pipeline.append(records(0, 1, NOW_MS + HOUR))
    pipeline.run()
    assert "1h ahead" in pipeline.rejects[0][2]
    assert '"timezone"' in pipeline.rejects[0][2]


def test_a_partition_of_nothing_but_garbage_holds_nothing_up():
    pipeline = Pipeline(config(), 2)
    pipeline.append(records(0, 30), 0)
    for _ in range(10):
        pipeline.append([b"garbage"], 1)
        pipeline.run()
    assert counts(pipeline) == [10, 10, 10]


def test_scattered_dates_keep_a_bounded_number_of_panes_open():
    pipeline = Pipeline(config('idle = "1h"\nmax_future = "10s"'))
    for day in range(1, 101):
        pipeline.append([*records(0, 1) * 4, *records(0, 1, START_MS + day * DAY)])
        pipeline.run()
    assert len(counts(pipeline)) == 101 - 65


def test_deleted_records_mark_only_their_windows():
    pipeline = Pipeline(config())
    pipeline.append(records(0, 25))
    pipeline.run()
    pipeline.append(records(25, 70))
    pipeline.ingesters[0].reader.skip_to(45)
    pipeline.run()
    pipeline.restart()
    pipeline.run(10)
    marks = {r["window_start"]: r.get("incomplete", False) for r in pipeline.finals()}
    expected = {0: False, 10: False, 20: True, 40: True, 50: False, 60: False}
    assert marks == {iso_time(START_MS + second * 1000): mark for second, mark in expected.items()}


def test_deleted_partials_mark_the_open_windows():
    pipeline = Pipeline(config(), now_ms=START_MS + 15_000)
    pipeline.append(records(0, 15))
    pipeline.run()
    pipeline.append(records(15, 16))
    pipeline.ingesters[0].read()
    pipeline.ingesters[0].cycle()
    pipeline.shard.skip_to(len(pipeline.partials))
    pipeline.run(10)
    assert [result.get("incomplete", False) for result in pipeline.finals()] == [False, True]


def test_stored_state_stops_growing_at_the_retention():
    pipeline, sizes = Pipeline(config(monitor='retention = "1m"')), []
    for minute in range(6):
        pipeline.append(records(minute * 60, minute * 60 + 60))
        pipeline.run(2)
        pipeline.checkpoint()
        sizes.append(len(pipeline.table))
    assert sizes[0] < sizes[2] == sizes[5]


LONGER = '[[monitors]]\nname = "long"\nkind = "distinct"\nkey = ["k"]\nwindow = "1m"'


def test_a_changed_monitor_starts_afresh_and_rebuilds_its_open_window():
    pipeline = Pipeline(config('idle = "1h"'))
    pipeline.append(records(0, 25))
    pipeline.run(3)
    pipeline.restart(config(monitor="epsilon = 0.1"))
    pipeline.append(records(25, 40))
    pipeline.run(10)
    assert counts(pipeline) == [10] * 4
    assert not any("incomplete" in result for result in pipeline.finals())


def test_an_added_monitor_says_which_window_it_saw_only_part_of():
    pipeline = Pipeline(config('idle = "1h"'))
    pipeline.append(records(0, 25))
    pipeline.run(3)
    pipeline.restart(config(extra=LONGER))
    pipeline.append(records(25, 120))
    pipeline.run(10)
    assert counts(pipeline) == [10] * 12
    seen = [(r["records"], r.get("incomplete", False)) for r in pipeline.finals("long")]
    assert seen == [(40, True), (60, False)]


def test_a_removed_monitor_is_dropped_from_the_table_after_its_retention():
    pipeline = Pipeline(config(extra=LONGER))
    monitor = pipeline.plan.monitors["long"]
    removed, kept_ms = monitor.id, monitor.retention_ms
    pipeline.append(records(0, 70))
    pipeline.run(10)
    pipeline.restart(config())
    pipeline.now_ms += kept_ms - HOUR
    pipeline.run(2)
    pipeline.checkpoint()
    assert any(removed in key for key in pipeline.table)
    pipeline.now_ms += HOUR
    pipeline.run(2)
    pipeline.checkpoint()
    assert not any(removed in key for key in pipeline.table)


def test_a_rolling_restart_publishes_only_whole_or_marked_windows():
    pipeline, changed = Pipeline(config(), 2), make_plan(config(monitor="epsilon = 0.1"))
    for stage in range(3):
        if stage:  # The merge stage keeps the old config throughout.
            pipeline.restart_ingest(stage - 1, changed)
        for partition in range(2):
            pipeline.append(records(stage * 35, stage * 35 + 35), partition)
        pipeline.run(3)
    pipeline.run(10)
    seen = [(result["records"], result.get("incomplete", False)) for result in pipeline.finals()]
    assert seen == [(20, False)] * 3 + [(10, True)] * 3 + [(20, False)] * 4 + [(10, False)]


@pytest.mark.parametrize("waited_s", [0, 10])
def test_a_backlog_sends_open_panes_only_once_it_is_read_or_has_stalled(waited_s):
    pipeline = Pipeline(config())
    pipeline.append(records(0, 60))
    (ingester,) = pipeline.ingesters

    def sent():
        bodies = (body for value in pipeline.partials for body in pieces.decode(value).bodies)
        found = (own for own in map(partials.decode, bodies) if isinstance(own, partials.Partial))
        return [((own.pane_ms - START_MS) // 1000, own.live) for own in found]

    ingester.read(36)
    ingester.cycle()
    assert sent() == [(0, False), (10, False), (20, False)]
    pipeline.now_ms += waited_s * 1000 + 2000
    if not waited_s:
        ingester.read()
    ingester.cycle()
    assert sent()[-1] == (30 if waited_s else 50, True)


@pytest.mark.parametrize("seed", range(20))
def test_the_clock_is_the_same_for_long_batches_as_for_single_records(seed):
    rng, count = np.random.default_rng(seed), 3000
    times = START_MS + np.arange(count) * rng.choice((1, 5)) + rng.integers(-300, 300, count)
    stamps = times + rng.choice((400, 400, DAY))
    times[rng.integers(0, count, 4)] += rng.choice((-9000, 1500, 3000, 9000, HOUR), 4)
    routers = Column.of_integers(rng.integers(0, 3, count))
    messages = Messages.of([b""] * count, np.arange(count), stamps)
    batch = Batch({"sampler_address": routers}, times, np.arange(count))

    def observe(size):
        clock = EventClock(ClockState(), 2000, 10 * MINUTE, "sampler_address")
        parts = (batch.take(slice(at, at + size)) for at in range(0, count, size))
        timings = [clock.observe(part, messages, 0, 2000, START_MS + 2 * DAY) for part in parts]
        return clock.state, np.concatenate(timings, axis=1).tolist()

    assert observe(1024) == observe(1)
