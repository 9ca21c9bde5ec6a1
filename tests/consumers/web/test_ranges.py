"""Questions about the past, against exact answers."""

import threading
from collections import Counter
from concurrent.futures import ThreadPoolExecutor, as_completed

import numpy as np
import pytest

from consumers.core.units import epoch_ms, now_ms
from consumers.demo import traffic
from tests.support.served import EVENTS, at, event
from tests.support.traffic import START_MS, flow_config, flows

TOP = "/api/v1/monitors/top"


def between(start, end):
    return f"start={at(start)}&end={at(end)}"


@pytest.mark.parametrize("step", ["", 'step = "1s"'])
def test_a_range_matches_the_exact_answer(serve, step):
    made = flows(12_000, 200)
    worker = serve(flow_config("2s", 'grace = "0s"', step))
    worker.feed(made.to_json())
    # More panes than are copied in one piece.
    rows = slice(*np.searchsorted(made.time_ms, (START_MS + 10_000, START_MS + 190_000)))
    sources, pairs = Counter(), Counter()
    for src, dst, size in zip(
        made.src[rows], made.dst[rows], made.size[rows].tolist(), strict=True
    ):
        sources[traffic.address(int(src))] += size
        pairs[src, dst] += size

    top, distinct, f2 = (
        worker.get(f"/api/v1/monitors/{name}/range?{between(10.5, 189.5)}")
        for name in ("top", "distinct", "f2")
    )
    for result in (top, distinct, f2):
        assert (result["window_start"], result["window_end"]) == (at(10), at(190))
        assert (result["final"], result["expired"], result["incomplete"]) == (True, False, False)
        assert result["records"] == rows.stop - rows.start
    assert top["total"] == sources.total()
    assert top["items"][0]["key"] == {"src_addr": sources.most_common(1)[0][0]}
    for item in top["items"]:
        assert item["lower"] <= sources[item["key"]["src_addr"]] <= item["upper"]
    assert distinct["estimate"] == pytest.approx(len(sources), rel=0.03)
    assert f2["lower"] <= sum(size**2 for size in pairs.values()) <= f2["upper"]


def test_a_range_that_reaches_an_open_window_is_not_final(serve):
    worker = serve()
    worker.feed([event(1, "a", 5), event(11, "a", 7)])
    worker.advance(11)
    result = worker.get(f"{TOP}/range?{between(0, 20)}")
    assert (result["final"], result["total"]) == (False, 12)
    assert worker.get(f"{TOP}/range?{between(0, 10)}")["final"]


def test_a_range_stops_at_the_present(serve):
    worker, now_s = serve(), now_ms() // 1000
    result = worker.get(f"{TOP}/range?start=-1m&end={now_s + 86_400}")
    assert now_s * 1000 <= epoch_ms(result["window_end"]) <= now_ms() + 10_000
    assert (result["records"], result["items"], result["final"]) == (0, [], False)
    assert "future" in worker.error(f"{TOP}/range?start={now_s + 3600}&end={now_s + 7200}", 400)


def test_what_has_expired_is_said(serve):
    worker = serve()
    worker.feed([event(second, "a") for second in range(0, 901, 10)])
    worker.advance(900)
    result = worker.get(f"{TOP}/range?{between(0, 400)}")
    assert (result["expired"], result["window_start"], result["records"]) == (True, at(300), 10)
    assert f"nothing before {at(300)}" in worker.error(f"{TOP}/range?{between(0, 300)}", 410)
    assert worker.get(f"{TOP}/results?{between(0, 400)}")["expired"]
    assert not worker.get(f"{TOP}/range?{between(300, 400)}")["expired"]


def test_a_range_over_lost_partials_is_incomplete(serve):
    worker = serve()
    worker.feed([event(1, "a"), event(11, "a"), event(21, "a")])
    worker.advance(21)
    shard = worker.worker_state.shards[0]
    shard.skip_to(shard.next_offset + 5)
    worker.feed([event(31, "a"), event(41, "a")])
    assert worker.get(f"{TOP}/range?{between(0, 40)}")["incomplete"]
    assert not worker.get(f"{TOP}/range?{between(0, 20)}")["incomplete"]


def test_top_sets_the_number_of_items(serve):
    worker = serve()
    worker.feed([event(1, f"user-{n}", n) for n in range(1, 9)])
    items = worker.get(f"{TOP}/range?{between(0, 10)}&top=6")["items"]
    assert [item["estimate"] for item in items] == [8, 7, 6, 5, 4, 3]
    assert len(worker.get(f"{TOP}/range?{between(0, 10)}")["items"]) == 3
    assert "distinct" in worker.error(f"/api/v1/monitors/users/range?{between(0, 10)}&top=6", 400)


def test_pages_of_results_are_those_that_were_published(serve):
    worker = serve()
    worker.feed([event(second, "a", second) for second in range(0, 501, 5)])
    worker.advance(500)
    published = [o.message for o in worker.outputs if o.key.startswith("top/")]
    pages, start = [], at(0)
    while start:
        page = worker.get(f"{TOP}/results?start={start}&end={at(600)}&limit=20")
        pages.append(page["results"])
        start = page["next"]
    assert list(map(len, pages)) == [20, 20, 10]
    assert [result for page in pages for result in page] == published
    assert worker.get(TOP)["latest"] == published[-1]


@pytest.mark.parametrize(
    "start", ["2026-01-01T01:00:10+01:00", "2026-01-01T00:00:10", str(START_MS // 1000 + 10)]
)
def test_ways_to_write_a_time(serve, start):
    assert serve().get(f"{TOP}/range?start={start}&end={at(20)}")["window_start"] == at(10)


def test_a_time_of_day_ends_on_the_day_of_a_dated_start(serve):
    assert serve().get(f"{TOP}/range?start={at(10)}&end=00:01")["window_end"] == at(60)


def test_bad_questions_are_told_why(serve):
    worker = serve()
    for query, cause in {
        "": '"start" is required',
        "start=yesterday": '"start" must be a time',
        "start=-1h&end=9999-12-31T23:59:59Z": '"end" must be a time',
        f"start={'9' * 5000}": '"start" must be a time',
        "start=-99999999w": '"start" must be a time',
        "start=now&end=-1h": "must be before end",
        "start=-8d": "longer than 7d",
        "start=-1h&top=0": "from 1 to 1000",
        "start=-1h&top=1001": "from 1 to 1000",
        "start=-1h&ned=now": 'Did you mean "end"?',
        "start=-1h&start=-2h": "given twice",
    }.items():
        assert cause in worker.error(f"{TOP}/range?{query}", 400)
    assert 'Did you mean "top"?' in worker.error("/api/v1/monitors/tpo/range?start=-1h", 404)


def test_a_query_that_runs_too_long_is_stopped(serve):
    config = EVENTS.replace('"10s"', '"100ms"') + '[http]\nquery_timeout = "1ms"'
    worker = serve(config)
    worker.feed([event(1, "a")])
    assert "query_timeout" in worker.error(f"{TOP}/range?{between(0, 6 * 86_400)}", 504)


def test_queries_beyond_the_limit_are_refused_and_probes_still_answer(serve):
    worker, path = serve(), f"{TOP}/range?{between(0, 10)}"
    with ThreadPoolExecutor(17) as pool:
        with worker.worker_state.shards[0].reading(worker.worker_state.plan.monitors["top"]):
            asked = [pool.submit(worker.request, path) for _ in range(17)]
            assert next(as_completed(asked)).result()[0] == 429
            assert worker.request("/healthz")[0] == 200
        assert sorted(future.result()[0] for future in asked) == [200] * 16 + [429]


def test_the_shard_goes_on_while_a_range_is_merged(serve, monkeypatch):
    worker = serve()
    worker.feed([event(1, "a"), event(11, "a")])
    monitor, merging, fed = (
        worker.worker_state.plan.monitors["top"],
        threading.Event(),
        threading.Event(),
    )
    load = monitor.load_summary

    def slow_load(data):
        if not merging.is_set():
            merging.set()
            assert fed.wait(30)
        return load(data)

    monkeypatch.setattr(monitor, "load_summary", slow_load)
    with ThreadPoolExecutor(1) as pool:
        asked = pool.submit(worker.get, f"{TOP}/range?{between(0, 10)}")
        assert merging.wait(30)
        worker.feed([event(21, "a")])
        fed.set()
        assert asked.result()["records"] == 1
