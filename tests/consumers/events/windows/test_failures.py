"""Faults in monitors, decoders and logs stay small, and are flagged."""

from dataclasses import replace

import pytest

from consumers.core.errors import ConfigError
from consumers.core.metrics import by_label
from consumers.core.reader import Checkpoint
from consumers.events.windows.partials import Progress
from consumers.events.windows.summary import Summary
from consumers.events.windows.watermarks import Watermarks
from tests.consumers.events.windows.test_time import config, records
from tests.support.pipeline import Pipeline, make_plan
from tests.support.traffic import START_MS


def monitors(count):
    table = '[[monitors]]\nname = "m{}"\nkind = "majority"\nkey = ["k"]\nwindow = "10s"\n'
    return "".join(map(table.format, range(count)))


def flags(pipeline, monitor="top"):
    return [(r["records"], r.get("incomplete", False)) for r in pipeline.finals(monitor)]


def fail(*_):
    raise ZeroDivisionError


@pytest.mark.parametrize("step", ["add", "serialise"])
def test_a_monitor_that_raises_flags_its_own_window_and_stops_nothing(step, monkeypatch, caplog):
    pipeline = Pipeline(config(extra=monitors(1)))
    top, to_bytes = pipeline.plan.monitors["top"], Summary.to_bytes
    kind = type(top.new_sketch())
    with monkeypatch.context() as patch:
        if step == "add":
            patch.setattr(top, "add", fail)
        else:
            patch.setattr(
                Summary,
                "to_bytes",
                lambda s: fail() if s.records and isinstance(s.sketch, kind) else to_bytes(s),
            )
        pipeline.append(records(0, 5))
        pipeline.run()
    pipeline.restart()
    pipeline.append(records(5, 20))
    pipeline.run(10)
    assert [flag for _, flag in flags(pipeline)] == [True, False]
    assert flags(pipeline, "m0") == [(10, False)] * 2
    errors = pipeline.metrics.counter("monitor_errors", "", "monitor")
    assert by_label(errors, "monitor") == {"top": 1}


def test_a_decoder_that_raises_costs_only_the_message(monkeypatch):
    pipeline = Pipeline(config())
    source = pipeline.plan.stream(None).format
    decode = source.decoder(["k"])
    monkeypatch.setattr(
        source, "decoder", lambda _: lambda run: fail() if 7 in run.offsets else decode(run)
    )
    pipeline.restart_ingest(0)
    pipeline.append(records(0, 20))
    pipeline.run(10)
    assert flags(pipeline) == [(9, False), (10, False)]
    assert pipeline.rejects == [(0, 7, "sketchwatch failed on it: ZeroDivisionError()")]


def test_commit_metadata_fits_with_many_monitors_and_still_tells_a_new_one():
    pipeline = Pipeline(config(extra=monitors(400)))
    pipeline.append(records(0, 15))
    pipeline.run()
    assert len(pipeline.committed[0].metadata) < 1000
    pipeline.restart()
    assert not any(pipeline.ingesters[0].reader._metadata.monitors.values())
    pipeline.restart(config(extra=monitors(401)))
    assert all(pipeline.ingesters[0].reader._metadata.monitors.values())


def test_records_after_a_truncation_count_though_their_offsets_are_lower():
    pipeline = Pipeline(config())
    pipeline.append(records(0, 7))
    pipeline.run()
    del pipeline.logs[0][2:]
    pipeline.ingesters[0].reader.rewind_to(2)
    pipeline.append(records(7, 10))
    pipeline.run(10)
    assert flags(pipeline) == [(10, True)]


def test_windows_close_when_the_topic_is_replaced_by_one_that_stays_empty():
    pipeline = Pipeline(config(), 2)

    def name_topic(topic_id):
        for ingester in pipeline.ingesters:
            ingester.reader.context = replace(ingester.reader.context, topic_id=topic_id)

    name_topic("old")
    pipeline.append(records(0, 5))
    pipeline.run()
    pipeline.logs, pipeline.committed = [[]], [Checkpoint(0)]
    del pipeline.ingesters[1]
    pipeline.restart_ingest(0)
    name_topic("new")
    pipeline.run(10)
    assert flags(pipeline) == [(5, True)]


def test_a_worker_that_still_speaks_of_a_deleted_topic_is_ignored():
    watermarks = Watermarks()
    assert watermarks.follow("old", 0)
    watermarks.hear(Progress(3, 4, START_MS, None, 0, [], 0, "old"), 0)
    assert watermarks.follow("new", 1000)
    watermarks.hear(Progress(0, 1, START_MS, None, 0, [], 0, "new"), 1000)
    assert not watermarks.follow("old", 2000)
    assert watermarks.watermark_ms == START_MS


def test_start_is_checked_and_is_no_part_of_a_monitors_id():
    ids = {make_plan(config(line)).monitors["top"].id for line in ("", 'start = "15m"')}
    assert len(ids) == 1
    with pytest.raises(ConfigError, match='use "earliest", "latest" or an age'):
        make_plan(config('start = "newest"'))
