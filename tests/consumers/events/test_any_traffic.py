"""No traffic stops a monitor, or any of the ways in which its results are shown."""

import json
from contextlib import closing

import numpy as np
import pytest

from consumers.terminal.client import Client
from consumers.terminal.drawing import draw
from tests.support.monitors import KINDS, rendered
from tests.support.served import Served, at

TABLES = {**KINDS, "sparsifier": 'kind = "sparsifier"\nweight = "bytes"\nmax_edges = 300'}
PARTITIONS = 4


def flow(source, size=100, **more):
    address = f"10.{source >> 16 & 255}.{source >> 8 & 255}.{source & 255}"
    fields = {"dst_addr": f"192.0.2.{source % 7}", "proto": source % 5, "in_if": source % 11}
    return {"src_addr": address, "bytes": size, **fields, **more}


def traffic(shape, rng):
    first = int(rng.integers(2**23))
    if shape == "flood":  # Equal sizes, so that an eviction takes every key at once.
        return [flow(first + n) for n in range(int(rng.choice([4000, 16_000])))]
    if shape == "missing":
        whole = (flow(first + n) for n in range(60))
        return [{k: v for k, v in each.items() if rng.random() < 0.4} for each in whole]
    sizes = {"empty": [], "single": [100], "zero": [0] * 9, "huge": [2**53, 2**53, 1] * 700}[shape]
    return [flow(first + n % 3, size) for n, size in enumerate(sizes)]


def config(kind, grouped):
    table = TABLES[kind] + ('\ngroup_by = ["in_if"]\nmax_groups = 3' if grouped else "")
    rules = ("above = 50", "share_above = 0.3", "deviation = 1\nlearn = 2", 'silent_for = "10s"')
    return (
        '[[streams]]\nname = "flows"\nformat = "goflow2"\ngrace = "0s"\n'
        f'[[monitors]]\nname = "m"\nwindow = "10s"\n{table}\n'
        + "".join(f'[[alerts]]\nname = "r{n}"\nmonitor = "m"\n{r}\n' for n, r in enumerate(rules))
    )


def show_everywhere(served, seconds):
    span = f"start={at(0)}&end={at(seconds + 10)}"
    for path in ("", f"/range?{span}", f"/results?{span}"):
        assert '"error"' not in json.dumps(served.get(f"/api/v1/monitors/m{path}"))
    assert "Unavailable" not in str(served.get(f"/live.json?{span}"))
    for open_windows in (False, True):
        assert draw(Client(served.url, None).screen(open_windows), 80, 24)
    status, _, metrics = served.request("/metrics")
    assert status == 200 and "sketchwatch_records_total" in metrics
    assert all(
        line.endswith(" 0.0") for line in metrics.splitlines() if "monitor_errors_total{" in line
    )


@pytest.mark.parametrize(
    ("kind", "grouped"),
    [
        (kind, grouped)
        for kind in TABLES
        for grouped in (False, True)
        if kind in KINDS or not grouped
    ],
)
def test_every_window_is_counted_and_shown(kind, grouped, tmp_path):
    rng = np.random.default_rng([list(TABLES).index(kind), grouped])
    shapes = ["flood", "flood", *rng.permutation(["empty", "single", "zero", "huge", "missing"])]
    expected = []
    with closing(Served(tmp_path, config(kind, grouped), partitions=PARTITIONS)) as served:
        for number, shape in enumerate(shapes):
            records = traffic(shape, rng)
            served.feed(
                [json.dumps({**r, "time_received": at(number * 10)}).encode() for r in records]
            )
            expected += [len(records)] if records else []
            show_everywhere(served, number * 10)
        served.finish()
    results = [output.message for output in served.outputs if "records" in output.message]
    assert [result["records"] for result in results] == expected
    for result in results:
        assert not result.get("incomplete")
        assert f"{result['records']:,} records" in rendered(result)


def test_a_failure_marks_one_monitor_and_stops_nothing_else(serve, caplog):
    served = serve()
    served.worker_state.plan.monitors["users"].report = lambda window: 1 / 0
    served.advance(0)
    served.advance(20)
    broken, sound = (served.get(f"/api/v1/monitors/{name}")["latest"] for name in ("users", "skew"))
    assert (broken["records"], broken["incomplete"]) == (5, True)
    assert "ZeroDivisionError" in broken["error"] and '"users" cannot make a result' in caplog.text
    assert sound["records"] == 5 and "incomplete" not in sound
    assert served.request("/metrics")[0] == served.request("/live.json")[0] == 200


def test_a_reader_of_views_that_stops_half_way_holds_no_lock(serve):
    served = serve()
    served.advance(0)
    views = served.worker_state.views()
    next(views)
    assert served.get("/api/v1/monitors/top")["current"]["records"] == 5  # From another thread.
