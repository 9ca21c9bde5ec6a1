"""The view of each router, and a clock that no one router can run away with."""

import json
import logging
from collections import Counter
from ipaddress import ip_address

import numpy as np
import pytest

from consumers.core.messages.routers import RouterList
from consumers.core.units import HOUR, MINUTE
from consumers.flows.routers import reports, tally
from consumers.flows.routers.collector import RouterViews
from sketches.extension import Column
from tests.support.pipeline import NOW_MS, Pipeline
from tests.support.tools import cli
from tests.support.traffic import START_MS

A, B, C = "198.51.100.1", "198.51.100.2", "2001:db8::1"


def config(stream="", monitor=""):
    return f"""
[[streams]]
name = "flows"
format = "goflow2"
{stream}

[[monitors]]
name = "top"
kind = "heavy_hitters"
key = ["src_addr"]
weight = "bytes"
window = "10s"
{monitor}
"""


def flow(router, time_ms, **fields):
    usual = {"src_addr": "203.0.113.9", "bytes": 100, "sampling_rate": 512}
    return {"sampler_address": router, "time_received_ns": time_ms * 10**6, **usual, **fields}


def listing(pipeline) -> RouterList:
    return pipeline.metrics.collector(RouterViews).by_stream["flows"].listing(pipeline.now_ms)


def problems(pipeline):
    return {r.address: [w.problem for w in r.warnings] for r in listing(pipeline).routers}


def test_each_router_has_its_rate_sampling_and_clock_and_is_counted_once_through_a_restart():
    pipeline = Pipeline(config(f'override_sampling_rate = {{ "{C}" = 64 }}'), 2)
    for second in range(100):
        now_ms = pipeline.now_ms
        pipeline.append([flow(A, now_ms)] * 3 + [flow(C, now_ms + 30_000)], second % 2)
        if second < 10:
            pipeline.append([flow(B, now_ms)])
        pipeline.run()
        if second == 55:
            pipeline.restart()
    seen = [
        (r.address, r.flows, r.flows_per_second, r.sampling_rate, r.clock_offset_seconds)
        for r in listing(pipeline).routers
    ]
    assert seen == [(A, 300, 3, 512, 0), (C, 100, 1, 64, 30), (B, 10, 0, 512, 0)]
    labels = {"stream": "flows", "router": B, "name": ""}
    sample = pipeline.metrics.registry.get_sample_value
    assert sample("sketchwatch_router_last_seen_timestamp_seconds", labels) == NOW_MS / 1000 + 9


def test_warnings_are_logged_once_and_end_when_the_router_is_mended(caplog):
    pipeline = Pipeline(config('default_sampling_rate = { "198.51.100.4" = 1 }'))
    for _ in range(3):
        now_ms = pipeline.now_ms
        pipeline.append([flow(A, now_ms, sampling_rate=0), flow(B, now_ms, bytes=0)])
        pipeline.append([flow(C, now_ms + HOUR), flow("198.51.100.4", now_ms, sampling_rate=0)])
        with caplog.at_level(logging.WARNING):
            pipeline.run(6)
    expected = {A: ["no_sampling_rate"], B: ["no_bytes"], C: ["clock_ahead"], "198.51.100.4": []}
    assert problems(pipeline) == expected
    assert len(caplog.records) == 3
    assert f'default_sampling_rate = {{ "{A}" = N }}' in caplog.text
    pipeline.now_ms += 6 * MINUTE
    pipeline.append([flow(router, pipeline.now_ms) for router in (A, B, C)])
    pipeline.run()
    assert not any(problems(pipeline).values())


def test_a_field_that_is_always_zero_is_not_missing_but_an_absent_one_is():
    pipeline = Pipeline(config(monitor='where = "src_as = 0 and dst_as = 0"'))
    pipeline.append([flow(A, NOW_MS, src_as=0)])
    pipeline.run()
    assert listing(pipeline).warnings == ['no record has a value for "dst_as"']
    pipeline.append([flow(A, NOW_MS, dst_as=64500)])
    pipeline.run()
    assert listing(pipeline).warnings == []


def test_a_stream_whose_filter_passes_nothing_names_the_absent_field():
    pipeline = Pipeline(config('where = "bytes > 0 and in_if = 7"'))
    pipeline.append([flow(A, NOW_MS)])
    pipeline.run()
    assert listing(pipeline).warnings == ['no record has a value for "in_if"']


@pytest.mark.parametrize("count", [2, 300])
def test_a_router_that_is_no_address_costs_no_flow(count):
    pipeline = Pipeline(config())
    for _ in range(2):
        pipeline.append([flow("edge-1", START_MS)] * count + [flow(A, START_MS), b"{"])
        pipeline.run()
    pipeline.run(15)
    assert [result["records"] for result in pipeline.finals()] == [2 * count + 2]
    assert len(pipeline.rejects) == 2


def test_the_table_is_fixed_exact_and_makes_room_for_new_routers():
    table, rng = tally.RouterTally(), np.random.default_rng(0)

    def add(numbers, arrival_ms):
        routers = Column.of(ip_address(int(n) << 70 | 1) for n in numbers)
        ones, arrivals = np.ones(len(routers), np.uint64), np.full(len(routers), arrival_ms)
        table.add(tally.Exported(routers, ones, ones, arrivals, arrivals))

    def counts():
        return {int(own.address) >> 70: own.flows for own in table.counts()}

    numbers = rng.integers(1, 1500, 6000).tolist()
    add(numbers, NOW_MS)
    assert counts() == dict(list(Counter(numbers).items())[: tally.MAX_ROUTERS])
    assert table.unlisted == 6000 - sum(counts().values())
    kept = {number: flows + 2 for number, flows in list(counts().items())[::3]}
    add(kept, NOW_MS + HOUR)
    table.make_room(NOW_MS + 1)
    add([*kept, 9999], NOW_MS + HOUR)
    assert counts() == kept | {9999: 1}


def test_lists_of_workers_add_up_and_one_that_cannot_be_read_is_left_out():
    parts = []
    for routers in ([A, B], [B, B]):
        pipeline = Pipeline(config())
        pipeline.append([flow(router, NOW_MS) for router in routers])
        pipeline.run()
        parts.append(reports.unpack(reports.pack(listing(pipeline))))
    assert [(r.address, r.flows) for r in reports.combine(parts).routers] == [(B, 3), (A, 1)]
    assert reports.unpack(b"\x02later") is reports.unpack(b"\x01damaged") is None


def test_a_router_that_flushes_seldom_may_be_quiet_for_two_of_its_periods():
    pipeline = Pipeline(config())
    for second in range(0, 310, 10):
        pipeline.append(
            [flow(A, pipeline.now_ms)] + [flow(B, pipeline.now_ms)] * (second % 300 == 0)
        )
        pipeline.run()
        pipeline.now_ms += 9000
    assert {r.address: r.silent_after_seconds for r in listing(pipeline).routers} == {
        A: 120,
        B: 600,
    }


def test_replay_warns_of_each_router_and_of_a_missing_field(tmp_path):
    records = [flow(A, START_MS, sampling_rate=0), flow(B, START_MS, bytes=0), flow(C, START_MS)]
    (tmp_path / "a.jsonl").write_text("\n".join(map(json.dumps, records)))
    (tmp_path / "c.toml").write_text(config(monitor='where = "tcp_flags has SYN"'))
    done = cli("replay", "-c", tmp_path / "c.toml", tmp_path / "a.jsonl")
    missing, unrated, empty = done.stderr.splitlines()[1:]
    assert missing == 'warning: no record has a value for "tcp_flags"'
    assert unrated.startswith(f"warning: router {A}: it states no sampling rate")
    assert empty.startswith(f"warning: router {B}: its flows have no bytes")


def counted(pipeline):
    return sum(result["records"] for result in pipeline.finals())


@pytest.mark.parametrize("restarts", [False, True])
def test_a_fast_router_makes_no_flow_late_that_is_merely_slow_to_arrive(restarts):
    pipeline = Pipeline(config('idle = "20s"'))
    for _ in range(90):
        pipeline.append([flow(A, pipeline.now_ms - 45_000)])
        pipeline.append([flow(B, pipeline.now_ms + 2 * MINUTE)] * 6)
        pipeline.run()
        if restarts:
            pipeline.restart()
    assert (counted(pipeline), pipeline.late()) == (75, 0)  # And time goes on with the other.
    pipeline.run(160)
    assert (counted(pipeline), pipeline.late()) == (90 * 7, 0)


def test_fast_routers_in_a_backlog_make_no_flow_late():
    pipeline = Pipeline(config())
    for second in range(100):
        for router, lead_ms in ((A, 0), (B, 25_000), (C, 3 * HOUR)):
            pipeline.append([flow(router, START_MS + second * 1000 + lead_ms)] * 4)
    pipeline.run(15)
    assert (counted(pipeline), pipeline.late()) == (1200, 0)


def test_time_goes_on_when_only_the_fast_router_is_left():
    pipeline = Pipeline(config('idle = "1h"'))
    pipeline.append([flow(A, pipeline.now_ms)])
    for _ in range(80):
        pipeline.append([flow(B, pipeline.now_ms + 20_000)])
        pipeline.run()
    assert counted(pipeline) == 1 + 40


def test_a_slow_router_does_not_hold_up_the_present():
    pipeline = Pipeline(config('idle = "1h"'))
    for _ in range(40):
        pipeline.append([flow(A, pipeline.now_ms - HOUR), *[flow(B, pipeline.now_ms)] * 4])
        pipeline.run()
    assert [result["records"] for result in pipeline.finals()] == [1, 40, 40]
